import { Type } from '@sinclair/typebox';
import { invalidParameter } from '../../errors.ts';
import type { PoolCapacity, Pools } from '../../runtimes/backend.ts';
import { apiError } from '../errors.ts';
import { closed, dnsLabel, mapOf, NoContent, Time } from '../fields.ts';
import type { Api, ApiParts } from '../parts.ts';

const tags = ['Pools'];
const params = Type.Object({ poolName: Type.String({ minLength: 1 }) });

/** The resource keeps these in 32 bits. */
const Count = Type.Integer({ minimum: 0, maximum: 2 ** 31 - 1 });
const capacitySpec = closed({ bufferMax: Count, bufferMin: Count, poolMax: Count, poolMin: Count });

const PoolView = Type.Object(
  {
    name: Type.String(),
    capacitySpec,
    status: Type.Optional(
      Type.Object({ total: Count, allocated: Count, available: Count, revision: Type.String() }),
    ),
    createdAt: Type.Optional(Time),
  },
  { description: 'The pool.' },
);

const PoolBody = Type.Object({
  name: dnsLabel(253),
  template: mapOf(Type.Unknown(), 'A Kubernetes pod template.'),
  capacitySpec,
});

/** Pools of warm pods, which BatchSandbox's controller keeps. */
export function addPoolRoutes(api: Api, { backend }: ApiParts): void {
  function pools(): Pools {
    if (backend.pools !== undefined) return backend.pools;
    const message = 'Pools need the kubernetes runtime with the batchsandbox provider.';
    throw apiError('KUBERNETES::POOL_NOT_SUPPORTED', message);
  }

  api.post(
    '/pools',
    { schema: { tags, summary: 'Create a pool', body: PoolBody, response: { 201: PoolView } } },
    async ({ body }, reply) => {
      const pool = await pools().create(body.name, body.template, checked(body.capacitySpec));
      reply.code(201).header('Location', `/v1/pools/${pool.name}`);
      return pool;
    },
  );

  const PoolList = Type.Object({ items: Type.Array(PoolView) }, { description: 'Every pool.' });
  api.get(
    '/pools',
    { schema: { tags, summary: 'List pools', response: { 200: PoolList } } },
    async () => ({ items: await pools().list() }),
  );

  api.get(
    '/pools/:poolName',
    { schema: { tags, summary: 'Read a pool', params, response: { 200: PoolView } } },
    (request) => pools().get(request.params.poolName),
  );

  api.put(
    '/pools/:poolName',
    {
      schema: {
        tags,
        summary: 'Resize a pool',
        params,
        body: Type.Object({ capacitySpec }),
        response: { 200: PoolView },
      },
    },
    (request) => pools().resize(request.params.poolName, checked(request.body.capacitySpec)),
  );

  api.delete(
    '/pools/:poolName',
    { schema: { tags, summary: 'Delete a pool', params, response: { 204: NoContent } } },
    async (request, reply) => {
      await pools().delete(request.params.poolName);
      reply.code(204);
    },
  );
}

function checked(capacity: PoolCapacity): PoolCapacity {
  for (const [min, max] of [
    ['bufferMin', 'bufferMax'],
    ['poolMin', 'poolMax'],
  ] as const) {
    if (capacity[min] <= capacity[max]) continue;
    throw invalidParameter(`capacitySpec.${min} must not be above capacitySpec.${max}.`);
  }
  return capacity;
}
