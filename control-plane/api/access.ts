import type { IncomingHttpHeaders } from 'node:http';
import { API_KEY_HEADER } from '../../shared/header-names.ts';
import { matchesSecret } from '../../shared/signature.ts';
import type { Config } from '../config/schema.ts';
import type { ApiError } from '../errors.ts';
import { apiError, RETRY_SOON } from './errors.ts';
import type { Api } from './parts.ts';

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Who may call besides holders of the API key: anyone, or holders of the gateway token. */
    access?: 'public' | 'gateway';
    /** Takes the secret as `Authorization: Bearer` too, which is what Prometheus sends. */
    bearer?: boolean;
  }
}

const KEY_HEADER = API_KEY_HEADER.toLowerCase();

/** Every request needs the key, unless its route says otherwise: unknown paths need it too. */
export function addAccessCheck(api: Api, { server, ingress }: Config): void {
  api.addHook('onRequest', (request, _reply, done) => {
    const { config, url } = request.routeOptions;
    // The router forgives escapes and a trailing slash. An exemption does not.
    if (config.access === 'public' && request.url.split('?', 1)[0] === url) return done();
    const token = config.access === 'gateway' ? ingress.gateway.token : undefined;
    const bearer = config.bearer && /^bearer +(.+)/i.exec(request.headers.authorization ?? '')?.[1];
    done(refusalOf(presentedKey(request.headers) || bearer || '', server.api_key, token));
  });
}

/** Probes and gateways are not counted: an overloaded server must stay routable. */
export function addConcurrencyLimit(api: Api, limit: number): void {
  if (limit === 0) return;
  let inProgress = 0;
  api.addHook('onRequest', (request, reply, done) => {
    if (request.routeOptions.config.access !== undefined) return done();
    if (inProgress >= limit) {
      const message = `${limit} calls are in progress (server.limit_concurrency). Try again.`;
      return done(apiError('GENERAL::OVERLOADED', message, RETRY_SOON));
    }
    inProgress++;
    reply.raw.once('close', () => inProgress--);
    done();
  });
}

export function presentedKey(headers: IncomingHttpHeaders): string {
  return String(headers[KEY_HEADER] ?? '');
}

export function refusalOf(presented: string, apiKey: string, token?: string): ApiError | undefined {
  if (apiKey === '') return undefined;
  if (presented === '') {
    return apiError('MISSING_API_KEY', `Send the API key in the ${API_KEY_HEADER} header.`);
  }
  if (matchesSecret(presented, apiKey)) return undefined;
  if (token !== undefined && matchesSecret(presented, token)) return undefined;
  return apiError('INVALID_API_KEY', `The key in the ${API_KEY_HEADER} header is not valid here.`);
}
