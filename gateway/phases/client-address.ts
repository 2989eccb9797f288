import { isIP, SocketAddress } from 'node:net';
import { fieldValue, tokensOf } from '../../shared/forward/fields.ts';
import type { TrustedProxies } from '../../shared/forward/trusted-proxies.ts';
import type { RequestHead } from './verdict.ts';

/** More than any real chain of proxies. Reading the thousands that fit in a head is slow. */
const MAX_HOPS = 16;

/** The nearest address that is not a trusted proxy. What lies beyond it is the client's own word. */
export function clientAddress(head: RequestHead, proxies: TrustedProxies): string {
  let client = head.peer;
  if (!proxies.has(client)) return client;
  const hops = fieldValue(head.rawHeaders, 'x-forwarded-for');
  for (const item of hops === undefined ? [] : tokensOf(hops).slice(-MAX_HOPS).reverse()) {
    const hop = readAddress(item);
    if (hop === undefined) break;
    client = hop;
    if (!proxies.has(client)) break;
  }
  return client;
}

/** What one party controls: an IPv4 address, or the /64 around an IPv6 address. */
export function networkOf(address: string): string {
  if (!address.includes(':')) return address;
  const [front = [], back = []] = address.split('::').map((part) => part.match(/[^:]+/g) ?? []);
  const zeros = Array<string>(Math.max(0, 8 - front.length - back.length)).fill('0');
  return [...front, ...zeros, ...back].slice(0, 4).join(':');
}

/** One spelling for each address. Some load balancers add the port. */
function readAddress(item: string): string | undefined {
  const [, bracketed, withPort] = /^(?:\[(.*)\](?::\d+)?|([\d.]+):\d+)$/.exec(item) ?? [];
  const address = (bracketed ?? withPort ?? item).replace(/%.*/s, '');
  const family = isIP(address);
  if (family !== 6) return family === 4 ? address : undefined;
  return new SocketAddress({ address, family: 'ipv6' }).address.replace(/^::ffff:(?=.*\.)/, '');
}
