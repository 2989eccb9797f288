import type { IncomingMessage } from 'node:http';
import { SECURE_ACCESS_HEADER } from '../../../shared/header-names.ts';
import { headerOf } from '../../../shared/request-headers.ts';
import type { Route } from '../../../shared/route.ts';
import { matchesSecret } from '../../../shared/signature.ts';
import type { Config } from '../../config/schema.ts';
import { presentedKey, refusalOf } from '../access.ts';
import { apiError } from '../errors.ts';
import { climbs, type ProxyAddress } from './address.ts';

/** A pass, or a route that is open to all, is for one port: a path that may leave it needs the key. */
export function checkKey(
  request: IncomingMessage,
  { pass, path }: ProxyAddress,
  server: Config['server'],
): void {
  const isExempt = (pass !== undefined || !server.proxy_requires_api_key) && !climbs(path);
  const refusal = isExempt ? undefined : refusalOf(presentedKey(request.headers), server.api_key);
  if (refusal !== undefined) throw refusal;
}

export function checkSecureAccess(request: IncomingMessage, { secureAccessToken }: Route): void {
  if (secureAccessToken === undefined) return;
  if (matchesSecret(headerOf(request, SECURE_ACCESS_HEADER) ?? '', secureAccessToken)) return;
  const message = `This sandbox needs the ${SECURE_ACCESS_HEADER} header that its endpoint came with.`;
  throw apiError('MISSING_OR_INVALID_SECURE_ACCESS', message);
}
