import cors from '@fastify/cors';
import type { TypeBoxTypeProvider } from '@fastify/type-provider-typebox';
import { fastify, type FastifyInstance } from 'fastify';
import { addAccessCheck, addConcurrencyLimit } from './access.ts';
import { addErrorReplies, refuseUrl } from './error-replies.ts';
import { compileValidator } from './input.ts';
import { Listener, REQUEST_ID_HEADER } from './listener.ts';
import { addOpenApi } from './openapi.ts';
import type { Api, ApiParts } from './parts.ts';
import { Passes } from './proxy/passes.ts';
import { addCreateRoute } from './routes/create.ts';
import { addDiagnosticRoutes } from './routes/diagnostics.ts';
import { addEndpointRoutes } from './routes/endpoints.ts';
import { addGatewayRoutes } from './routes/gateways.ts';
import { addLinkRoutes } from './routes/links.ts';
import { addPages } from './routes/pages.ts';
import { addPoolRoutes } from './routes/pools.ts';
import { addSandboxRoutes } from './routes/sandboxes.ts';
import { addSidecarRoutes } from './routes/sidecar.ts';
import { addSnapshotRoutes } from './routes/snapshots.ts';
import { addStatusRoutes } from './routes/status.ts';

export type { ApiParts };

/** Each of these exists under /v1, and bare. */
const VERSIONED_ROUTES = [
  addCreateRoute,
  addSandboxRoutes,
  addEndpointRoutes,
  addLinkRoutes,
  addSnapshotRoutes,
  addPoolRoutes,
  addSidecarRoutes,
  addDiagnosticRoutes,
];

/**
 * The HTTP side of the control plane. An API call passes CORS, the key check, the concurrency
 * limit and its schema, in that order. Proxied traffic leaves before all that, in the listener.
 */
export async function buildApi(given: Omit<ApiParts, 'passes'>): Promise<FastifyInstance> {
  const { config } = given;
  const parts = { ...given, passes: new Passes(config.server.api_key) };
  const listener = new Listener(parts);
  const api: Api = fastify({
    serverFactory: (handleApi) => listener.serve(handleApi),
    clientErrorHandler: (error, socket) => listener.refuseMalformed(error, socket),
    frameworkErrors: refuseUrl,
    requestIdHeader: REQUEST_ID_HEADER,
    bodyLimit: config.limits.request_body_bytes,
    routerOptions: { ignoreTrailingSlash: true, maxParamLength: config.limits.head_bytes },
    // Calls that arrive while the server drains are still served.
    return503OnClosing: false,
  }).withTypeProvider<TypeBoxTypeProvider>();

  api.addHook('preClose', (done) => {
    listener.drain();
    done();
  });
  api.addHook('onClose', () => listener.close());

  api.removeAllContentTypeParsers();
  api.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, done) => done(null, body));
  api.setValidatorCompiler(compileValidator);
  // Views build exactly what is shown, so compiling a serialiser for each would only slow the start.
  api.setSerializerCompiler(() => (view) => JSON.stringify(view));
  addErrorReplies(api, parts);

  await api.register(cors, {
    origin: true,
    credentials: true,
    strictPreflight: false,
    maxAge: 600,
    methods: ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'],
    exposedHeaders: [REQUEST_ID_HEADER, 'Location', 'Retry-After'],
  });
  addAccessCheck(api, config);
  addConcurrencyLimit(api, config.server.limit_concurrency);

  await addOpenApi(api);
  for (const prefix of ['/v1', '']) {
    await api.register(
      (scope: Api, _options, done) => {
        for (const addRoutes of VERSIONED_ROUTES) addRoutes(scope, parts);
        done();
      },
      { prefix },
    );
  }
  addGatewayRoutes(api, parts);
  addStatusRoutes(api, parts);
  addPages(api, parts);
  return api;
}
