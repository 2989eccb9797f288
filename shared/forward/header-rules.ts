import {
  API_KEY_HEADER,
  DEPRECATED_INGRESS_HEADER,
  INGRESS_TO_HEADER,
  SECURE_ACCESS_HEADER,
  SKIP_ACTIVITY_HEADER,
  SKIP_RENEW_HEADER,
  WAKE_HEADER,
} from '../header-names.ts';
import { authority } from '../route.ts';
import type { Exchange } from './exchange.ts';
import { fieldValue, pairsOf, tokensOf } from './fields.ts';
import type { Framing } from './framing.ts';
import type { Request } from './request.ts';
import type { ResponseHead } from './response.ts';
import { TrustedProxies } from './trusted-proxies.ts';

const HOP_BY_HOP = [
  'Connection',
  'HTTP2-Settings',
  'Keep-Alive',
  'Proxy-Authenticate',
  'Proxy-Authorization',
  'Proxy-Connection',
  'TE',
  'Transfer-Encoding',
  'Upgrade',
];

/** Meant for us. A sandbox is untrusted, and would learn secrets from some. */
const OURS = [
  API_KEY_HEADER,
  SECURE_ACCESS_HEADER,
  INGRESS_TO_HEADER,
  DEPRECATED_INGRESS_HEADER,
  SKIP_ACTIVITY_HEADER,
  SKIP_RENEW_HEADER,
  'Expect',
  'Host',
];

/** Only we may say that a request was never forwarded: SDKs repeat it on our word. */
const NOT_FROM_SANDBOX = lowerCasedSet([...HOP_BY_HOP, WAKE_HEADER]);

const NOTHING: readonly string[] = [];

export interface HeaderOptions {
  /** Addresses and CIDR ranges whose `X-Forwarded-*` headers are believed. */
  trustedProxies?: readonly string[] | undefined;
  /** Names that sandboxes must not see, beyond those that none ever does. */
  stripRequestHeaders?: readonly string[];
  /** Name, value, name, value: added to every final response of a sandbox. */
  addResponseHeaders?: readonly string[];
}

export interface HeaderPolicy {
  readonly trusted: TrustedProxies;
  readonly notToSandbox: ReadonlySet<string>;
  readonly added: readonly string[];
}

export function headerPolicy(options: HeaderOptions): HeaderPolicy {
  return {
    trusted: new TrustedProxies(options.trustedProxies),
    notToSandbox: lowerCasedSet([...HOP_BY_HOP, ...OURS, ...(options.stripRequestHeaders ?? [])]),
    added: options.addResponseHeaders ?? [],
  };
}

/** What the sandbox is sent, but for `Connection`, `Upgrade` and `Transfer-Encoding`. */
export function requestHeaders(
  { head, framing }: Request,
  { target, requestHeaders: extra }: Exchange,
  policy: HeaderPolicy,
): string[] {
  const { rawHeaders, peer } = head;
  const trusted = policy.trusted.has(peer);
  const dropped = droppedByName(rawHeaders);
  const replaced = extra ? pairsOf(extra).map(([name]) => name.toLowerCase()) : NOTHING;
  const fields = ['Host', authority(target.host, target.port)];
  let chain = '';
  let host: string | undefined;
  let proto: string | undefined = head.tls ? 'https' : 'http';
  let hostForwarded = false;

  for (let i = 0; i < rawHeaders.length; i += 2) {
    const name = rawHeaders[i] ?? '';
    const value = rawHeaders[i + 1] ?? '';
    const key = name.toLowerCase();
    if (key === 'host') host = value;
    if (policy.notToSandbox.has(key) || dropped.includes(key) || replaced.includes(key)) continue;
    if (key === 'trailer' && framing.body !== 'chunked') continue;
    if (isForwardingClaim(key)) {
      if (!trusted) continue;
      if (key === 'x-forwarded-proto') proto = undefined;
      if (key === 'x-forwarded-host') hostForwarded = true;
      if (key === 'x-forwarded-for') {
        if (value !== '') chain += `${value}, `;
        continue;
      }
    }
    fields.push(name, value);
  }

  fields.push('X-Forwarded-For', chain + peer);
  if (host !== undefined && !hostForwarded) fields.push('X-Forwarded-Host', host);
  if (proto !== undefined) fields.push('X-Forwarded-Proto', proto);
  if (extra) fields.push(...extra);
  return fields;
}

/** What the client is sent, but for `Connection`, `Upgrade` and `Transfer-Encoding`. */
export function responseHeaders(
  { status, rawHeaders }: ResponseHead,
  framing: Framing,
  policy: HeaderPolicy,
): string[] {
  const dropped = droppedByName(rawHeaders);
  const fields: string[] = [];
  for (let i = 0; i < rawHeaders.length; i += 2) {
    const name = rawHeaders[i] ?? '';
    const value = rawHeaders[i + 1] ?? '';
    const key = name.toLowerCase();
    if (NOT_FROM_SANDBOX.has(key) || dropped.includes(key)) continue;
    if (key === 'trailer' && framing.body !== 'chunked') continue;
    // Some clients would wait for the body that these can never have.
    if (key === 'content-length' && (status < 200 || status === 204) && value !== '0') continue;
    fields.push(name, value);
  }
  if (status >= 200) for (const text of policy.added) fields.push(text);
  return fields;
}

export function requestTrailers(rawTrailers: readonly string[], policy: HeaderPolicy): string[] {
  return trailers(rawTrailers, (key) => policy.notToSandbox.has(key) || isForwardingClaim(key));
}

export function responseTrailers(rawTrailers: readonly string[]): string[] {
  return trailers(rawTrailers, (key) => NOT_FROM_SANDBOX.has(key));
}

/** Some servers merge trailers into the headers, so a trailer may not do what a header may not. */
function trailers(rawTrailers: readonly string[], isBarred: (key: string) => boolean): string[] {
  return pairsOf(rawTrailers)
    .filter(([name]) => !/^content-length$/i.test(name) && !isBarred(name.toLowerCase()))
    .flat();
}

function isForwardingClaim(key: string): boolean {
  return key.startsWith('x-forwarded-') || key === 'forwarded';
}

/** The fields that `Connection` names. Never the length: the body would pass for a new message. */
function droppedByName(fields: readonly string[]): readonly string[] {
  const connection = fieldValue(fields, 'connection');
  if (connection === undefined || connection === 'keep-alive') return NOTHING;
  return tokensOf(connection).filter((token) => token !== 'content-length');
}

function lowerCasedSet(names: readonly string[]): Set<string> {
  return new Set(names.map((name) => name.toLowerCase()));
}
