import {
  API_KEY_HEADER,
  DEPRECATED_INGRESS_HEADER,
  INGRESS_TO_HEADER,
  SECURE_ACCESS_HEADER,
  SKIP_ACTIVITY_HEADER,
  SKIP_RENEW_HEADER,
  WAKE_HEADER,
} from '../header-names.ts';
import { fieldValue, isNamed, NameSet, pairsOf, tokensOf } from './fields.ts';
import type { Framing } from './framing.ts';
import type { Request } from './request.ts';
import type { ResponseHead } from './response.ts';
import { TrustedProxies } from './trusted-proxies.ts';

/** `Expect` counts as one because we answer it ourselves. */
const HOP_BY_HOP = [
  'Connection',
  'Expect',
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
  'Host',
];

/** Only we may say that a request was never forwarded: SDKs repeat it on our word. */
const NOT_FROM_SANDBOX = new NameSet([...HOP_BY_HOP, WAKE_HEADER]);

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
  readonly notToSandbox: NameSet;
  readonly added: readonly string[];
}

export function headerPolicy(options: HeaderOptions): HeaderPolicy {
  return {
    trusted: new TrustedProxies(options.trustedProxies),
    notToSandbox: new NameSet([...HOP_BY_HOP, ...OURS, ...(options.stripRequestHeaders ?? [])]),
    added: options.addResponseHeaders ?? [],
  };
}

/** What the sandbox is sent, but for `Connection`, `Upgrade` and `Transfer-Encoding`. */
export function requestHeaders(
  { head, framing }: Request,
  policy: HeaderPolicy,
  targetAuthority: string,
): string[] {
  const { rawHeaders, peer } = head;
  const trusted = policy.trusted.has(peer);
  const dropped = droppedByName(rawHeaders);
  const fields = ['Host', targetAuthority];
  let chain = '';
  let host: string | undefined;
  let proto: string | undefined = head.tls ? 'https' : 'http';
  let hostForwarded = false;

  for (let i = 0; i < rawHeaders.length; i += 2) {
    const name = rawHeaders[i] ?? '';
    const value = rawHeaders[i + 1] ?? '';
    if (isNamed(name, 'host')) host = value;
    if (policy.notToSandbox.has(name) || dropped?.has(name)) continue;
    if (isNamed(name, 'trailer') && framing.body !== 'chunked') continue;
    if (isForwardingClaim(name)) {
      if (!trusted) continue;
      if (isNamed(name, 'x-forwarded-proto')) proto = undefined;
      if (isNamed(name, 'x-forwarded-host')) hostForwarded = true;
      if (isNamed(name, 'x-forwarded-for')) {
        if (value !== '') chain += `${value}, `;
        continue;
      }
    }
    fields.push(name, value);
  }

  fields.push('X-Forwarded-For', chain + peer);
  if (host !== undefined && !hostForwarded) fields.push('X-Forwarded-Host', host);
  if (proto !== undefined) fields.push('X-Forwarded-Proto', proto);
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
    // A 426 says nothing without the protocol that it asks for.
    const required = status === 426 && isNamed(name, 'upgrade');
    if (!required && (NOT_FROM_SANDBOX.has(name) || dropped?.has(name))) continue;
    if (isNamed(name, 'trailer') && framing.body !== 'chunked') continue;
    // Some clients would wait for the body that these can never have.
    if ((status < 200 || status === 204) && isNamed(name, 'content-length') && value !== '0')
      continue;
    fields.push(name, value);
  }
  if (status >= 200) for (const text of policy.added) fields.push(text);
  return fields;
}

export function requestTrailers(rawTrailers: readonly string[], policy: HeaderPolicy): string[] {
  return trailers(rawTrailers, (name) => policy.notToSandbox.has(name) || isForwardingClaim(name));
}

export function responseTrailers(rawTrailers: readonly string[]): string[] {
  return trailers(rawTrailers, (name) => NOT_FROM_SANDBOX.has(name));
}

/** Some servers merge trailers into the headers, so a trailer may not do what a header may not. */
function trailers(rawTrailers: readonly string[], isBarred: (name: string) => boolean): string[] {
  return pairsOf(rawTrailers)
    .filter(([name]) => !isNamed(name, 'content-length') && !isBarred(name))
    .flat();
}

function isForwardingClaim(name: string): boolean {
  const prefix = 'x-forwarded-';
  return name.length > prefix.length
    ? isNamed(name.slice(0, prefix.length), prefix)
    : isNamed(name, 'forwarded');
}

/** The fields that `Connection` names. Never the length: the body would pass for a new message. */
function droppedByName(fields: readonly string[]): Pick<NameSet, 'has'> | undefined {
  const connection = fieldValue(fields, 'connection');
  if (connection === undefined || isNamed(connection, 'keep-alive')) return undefined;
  const named = new Set(tokensOf(connection));
  named.delete('content-length');
  return { has: (name) => named.has(name.toLowerCase()) };
}
