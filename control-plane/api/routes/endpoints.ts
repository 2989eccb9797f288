import type { IncomingHttpHeaders } from 'node:http';
import { Type } from '@sinclair/typebox';
import { invalidParameter } from '../../errors.ts';
import type { Sandbox } from '../../lifecycle/sandbox.ts';
import { whenGone } from '../client-gone.ts';
import {
  gatewayEndpoint,
  parseExpires,
  parsePort,
  withTokens,
  type Endpoint,
} from '../endpoint.ts';
import { apiError } from '../errors.ts';
import { defaulted, mapOf } from '../fields.ts';
import type { Api, ApiParts } from '../parts.ts';
import { proxyPrefix } from '../proxy/address.ts';
import { LASTING } from '../proxy/passes.ts';
import { proxiesWithoutKey } from '../sdk-quirks.ts';

const schema = {
  tags: ['Traffic'],
  summary: 'Where to reach a port of a sandbox',
  params: Type.Object({ sandboxId: Type.String(), port: Type.String() }),
  querystring: Type.Object({
    use_server_proxy: defaulted(
      Type.Boolean({ description: "Point at this server's proxy route." }),
      false,
    ),
    expires: Type.Optional(
      Type.String({ description: 'Sign the endpoint until this Unix second.' }),
    ),
  }),
  response: {
    200: Type.Object(
      {
        endpoint: Type.String(),
        headers: Type.Optional(mapOf(Type.String(), 'To send with each request.')),
      },
      { description: 'The address, without a scheme.' },
    ),
  },
};

export function addEndpointRoutes(
  api: Api,
  { config, sandboxes, backend, passes }: ApiParts,
): void {
  const { ingress, server } = config;

  function checkSignable(useServerProxy: boolean): void {
    if (useServerProxy) throw invalidParameter('expires cannot be combined with use_server_proxy.');
    if (ingress.mode === 'gateway') return;
    const message = 'expires needs ingress.mode = "gateway" in the server\'s config.';
    throw backend.runtime.dialect === 'DOCKER'
      ? apiError('SANDBOX::API_NOT_SUPPORTED', message)
      : invalidParameter(message);
  }

  function locate(sandbox: Sandbox, port: number, expires?: bigint): Endpoint {
    if (ingress.mode === 'gateway') return gatewayEndpoint(ingress, sandbox, port, expires);
    return { endpoint: backend.runtime.endpoint(sandbox, port) };
  }

  async function proxyPath(id: string, port: number, caller: IncomingHttpHeaders): Promise<string> {
    const needsKey = server.proxy_requires_api_key && server.api_key !== '';
    if (!needsKey || !proxiesWithoutKey(caller)) return proxyPrefix(id, port);
    return proxyPrefix(id, port, await passes.issue(id, port, LASTING));
  }

  api.get(
    '/sandboxes/:sandboxId/endpoints/:port',
    { schema },
    async ({ params, query, host, headers }, reply) => {
      const port = parsePort(params.port);
      const expires =
        query.expires === undefined ? undefined : parseExpires(query.expires, Date.now());
      if (expires !== undefined) checkSignable(query.use_server_proxy);

      const sandbox = await sandboxes.getStarted(params.sandboxId, whenGone(reply.raw));
      const base = server.eip?.replace(/^https?:\/\/|(?<!\/)\/+$/g, '') ?? host;
      const endpoint = query.use_server_proxy
        ? { endpoint: base + (await proxyPath(sandbox.id, port, headers)) }
        : locate(sandbox, port, expires);
      return withTokens(endpoint, sandbox, port, expires !== undefined);
    },
  );
}
