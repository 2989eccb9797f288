import swagger from '@fastify/swagger';
import { Type } from '@sinclair/typebox';
import type { FastifySchema } from 'fastify';
import { API_KEY_HEADER } from '../../shared/header-names.ts';
import type { Api } from './parts.ts';
import { VERSION } from './version.ts';

const BARE_TAG = 'Without /v1';

/** In the order in which the reference shows them. */
const TAGS = [
  'Sandboxes',
  'Traffic',
  'Snapshots',
  'Pools',
  'Egress',
  'Diagnostics',
  'Status',
  'Gateways',
  BARE_TAG,
];

const ErrorView = Type.Object(
  { code: Type.String(), message: Type.String() },
  { description: 'The call failed.' },
);

/** The listener serves this route by itself, so Fastify has no schema for it. */
const PROXY_ROUTE = {
  parameters: ['sandboxId', 'port', 'path'].map((name) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' as const },
  })),
  get: {
    tags: ['Traffic'],
    summary: 'Relay a request of any method, or a WebSocket, to a port of a sandbox',
    responses: { default: { description: "The sandbox's own reply." } },
  },
};

interface Operation {
  tags?: string[];
  requestBody?: { required?: boolean; content: Record<string, { schema: { default?: unknown } }> };
}

/** Collects the schemas of the routes that are added after it, and serves them as /openapi.json. */
export async function addOpenApi(api: Api): Promise<void> {
  await api.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: {
        title: 'opensandbox-server',
        version: VERSION,
        description: 'The lifecycle API of opensandbox-edge, compatible with OpenSandbox.',
      },
      components: {
        securitySchemes: { apiKey: { type: 'apiKey', in: 'header', name: API_KEY_HEADER } },
      },
      security: [{ apiKey: [] }],
      tags: TAGS.map((name) => ({ name })),
      paths: { '/v1/sandboxes/{sandboxId}/proxy/{port}/{path}': PROXY_ROUTE },
    },
    transform: ({ schema, url }) => ({ url, schema: withErrors(schema) }),
    transformObject: (document) => {
      if (!('openapiObject' in document)) return document.swaggerObject;
      polish(document.openapiObject.paths as Record<string, Record<string, Operation>>);
      return document.openapiObject;
    },
  });
  api.get('/openapi.json', { config: { access: 'public' }, schema: { hide: true } }, () =>
    api.swagger(),
  );
}

function withErrors(schema: FastifySchema = {}): FastifySchema {
  const successes = schema.response ?? {
    200: Type.Unknown({ description: 'As the summary says.' }),
  };
  return { ...schema, response: { ...successes, default: ErrorView } };
}

/** Keeps the bare twins out of a reader's way, and marks a body that has a default as optional. */
function polish(paths: Record<string, Record<string, Operation>>): void {
  for (const [path, operations] of Object.entries(paths)) {
    for (const operation of Object.values(operations)) {
      if (`/v1${path}` in paths) operation.tags = [BARE_TAG];
      const body = operation.requestBody;
      if (body?.content['application/json']?.schema.default !== undefined) body.required = false;
    }
  }
}
