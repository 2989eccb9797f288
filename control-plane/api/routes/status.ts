import { Type } from '@sinclair/typebox';
import { Histogram } from 'prom-client';
import { apiError, RETRY_SOON } from '../errors.ts';
import { NoContent, oneOf } from '../fields.ts';
import type { Api, ApiParts } from '../parts.ts';
import { VERSION } from '../version.ts';

const tags = ['Status'];
const config = { access: 'public' } as const;
const open = { tags, security: [] };

const Status = Type.Object({ status: Type.String() }, { description: 'All is well.' });

const SdkEvent = Type.Object({
  eventType: oneOf('sandbox.create'),
  createDurationMs: Type.Number({
    minimum: 0,
    maximum: 86_400_000,
    'x-expected': 'a number of milliseconds, up to a day',
  }),
  success: Type.Boolean(),
  sandboxId: Type.Optional(Type.String()),
  image: Type.Optional(Type.String()),
});

export function addStatusRoutes(api: Api, { registry, problems }: ApiParts): void {
  api.get(
    '/health',
    {
      config,
      schema: { ...open, summary: 'Whether the process is alive', response: { 200: Status } },
    },
    () => ({ status: 'healthy' }),
  );

  api.get(
    '/readyz',
    {
      config,
      schema: { ...open, summary: 'Whether the server can do its work', response: { 200: Status } },
    },
    () => {
      const found = problems();
      if (found.length > 0) throw apiError('GENERAL::NOT_READY', found.join('; '), RETRY_SOON);
      return { status: 'ready' };
    },
  );

  const Version = Type.Object({ version: Type.String() }, { description: 'The version.' });
  api.get(
    '/version',
    {
      config,
      schema: { ...open, summary: 'The version of this server', response: { 200: Version } },
    },
    () => ({ version: VERSION }),
  );

  api.get(
    '/metrics',
    {
      config: { access: 'gateway', bearer: true },
      schema: { tags, summary: 'Prometheus metrics' },
    },
    async (_request, reply) => reply.type(registry.contentType).send(await registry.metrics()),
  );

  const createSeconds = new Histogram({
    name: 'opensandbox_server_sdk_create_duration_seconds',
    help: 'Time from a create call to a usable sandbox, as SDKs report it.',
    labelNames: ['success'],
    buckets: [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60],
    registers: [registry],
  });
  for (const prefix of ['/v1', '']) {
    api.post(
      `${prefix}/metrics/events`,
      {
        schema: {
          tags,
          summary: "Take an SDK's timing of a create",
          body: SdkEvent,
          response: { 204: NoContent },
        },
      },
      ({ body }, reply) => {
        createSeconds.observe({ success: String(body.success) }, body.createDurationMs / 1000);
        void reply.code(204).send(null);
      },
    );
  }
}
