import { BlockList, isIP } from 'node:net';

/** Loopback and the private ranges. */
export const DEFAULT_TRUSTED_PROXIES: readonly string[] = [
  '127.0.0.0/8',
  '10.0.0.0/8',
  '172.16.0.0/12',
  '192.168.0.0/16',
  '::1',
  'fc00::/7',
];

const MAX_REMEMBERED = 4096;

/** The peers whose `X-Forwarded-*` headers are believed. */
export class TrustedProxies {
  readonly #ranges = new BlockList();
  /** A `BlockList` check costs as much as a tenth of a relayed request. */
  readonly #remembered = new Map<string, boolean>();

  /** Takes addresses and CIDR ranges. Throws an error that names the first bad one. */
  constructor(ranges: readonly string[] = DEFAULT_TRUSTED_PROXIES) {
    for (const range of ranges) {
      const [, address = '', prefix] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(range) ?? [];
      const bits = isIP(address) === 6 ? 128 : 32;
      if (isIP(address) === 0 || Number(prefix) > bits) {
        throw new Error(`${JSON.stringify(range)} is not an IP address or a CIDR range`);
      }
      this.#ranges.addSubnet(address, Number(prefix ?? bits), familyOf(address));
    }
  }

  has(address: string): boolean {
    let trusted = this.#remembered.get(address);
    if (trusted === undefined) {
      trusted = isIP(address) !== 0 && this.#ranges.check(address, familyOf(address));
      if (this.#remembered.size >= MAX_REMEMBERED) this.#remembered.clear();
      this.#remembered.set(address, trusted);
    }
    return trusted;
  }
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return address.includes(':') ? 'ipv6' : 'ipv4';
}
