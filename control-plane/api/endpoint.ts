import {
  EGRESS_AUTH_HEADER,
  INGRESS_TO_HEADER,
  SECURE_ACCESS_HEADER,
} from '../../shared/header-names.ts';
import { MAX_EXPIRES_SECONDS, signRoute } from '../../shared/signature.ts';
import type { Config } from '../config/schema.ts';
import { invalidParameter } from '../errors.ts';
import type { Sandbox } from '../lifecycle/sandbox.ts';
import { EGRESS_PORT } from '../runtimes/egress-env.ts';
import { apiError } from './errors.ts';

/** An address without a scheme, and the headers that a client must send to it. */
export interface Endpoint {
  endpoint: string;
  headers?: Record<string, string>;
}

export function parsePort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) >= 1 && Number(text) <= 65_535) return Number(text);
  throw apiError('DOCKER::INVALID_PORT', 'port must be a whole number from 1 to 65535.');
}

export function parseExpires(text: string, now: number): bigint {
  const seconds = /^\d{1,20}$/.test(text) ? BigInt(text) : 0n;
  if (seconds * 1000n > now && seconds <= MAX_EXPIRES_SECONDS) return seconds;
  throw invalidParameter('expires must be a time in the future, in Unix seconds.');
}

/** The gateway's address for one port, signed if `expires` is given. */
export function gatewayEndpoint(
  { gateway, secure_access: signing }: Config['ingress'],
  sandbox: Sandbox,
  port: number,
  expires?: bigint,
): Endpoint {
  const { address = '', route } = gateway;
  const parts = [sandbox.id, String(port)];
  if (expires !== undefined) {
    const key = signing?.keys.find(({ key_id: id }) => id === signing.active_key);
    if (key === undefined) {
      throw invalidParameter("expires needs ingress.secure_access in the server's config.");
    }
    const secret = Buffer.from(key.key, 'base64');
    const signed = signRoute({ keyId: key.key_id, secret }, sandbox.id, port, expires);
    // A gateway leaves the signature in the path of a sandbox that needs none.
    if (route.mode !== 'uri' || sandbox.secureAccessToken !== undefined) {
      parts.push(signed.expires, signed.signature);
    }
  }
  if (route.mode === 'uri')
    return { endpoint: [address.replace(/(?<!\/)\/+$/, ''), ...parts].join('/') };
  if (route.mode === 'wildcard') return { endpoint: parts.join('-') + address.slice(1) };
  return { endpoint: address, headers: { [INGRESS_TO_HEADER]: parts.join('-') } };
}

/** A signed endpoint is for handing on, so it never comes with the token that outlasts it. */
export function withTokens(
  { endpoint, headers }: Endpoint,
  sandbox: Sandbox,
  port: number,
  isSigned: boolean,
): Endpoint {
  const { secureAccessToken, egressToken } = sandbox;
  const all = {
    ...headers,
    ...(secureAccessToken && !isSigned && { [SECURE_ACCESS_HEADER]: secureAccessToken }),
    ...(egressToken && port === EGRESS_PORT && { [EGRESS_AUTH_HEADER]: egressToken }),
  };
  return Object.keys(all).length === 0 ? { endpoint } : { endpoint, headers: all };
}
