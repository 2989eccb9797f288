import t from 'tap';
import { SandboxPool, SandboxPoolManager } from '../../pool/index.ts';
import { RedisPoolStateStore } from '../../pool/redis.ts';
import { failureOf, filled, NAME, setUp } from './support/setup.ts';

t.test('bad options are refused by name', async (t) => {
  const { create } = await setUp(t);
  for (const [name, values] of Object.entries({
    poolName: [undefined, ' ', 7],
    maxIdle: [undefined, -1, 1.5, NaN, '2'],
    creationSpec: [undefined, {}, { image: 'a', snapshotId: 'b' }],
    stateStore: [{}, 'redis://:secret@host'],
    emptyBehavior: ['fail_fast', 'toString'],
    warmupConcurrency: [0],
    warmupCreateQps: [0],
    primaryLockTtlSeconds: [0, Infinity],
    drainTimeoutSeconds: [-1, 1e9],
    acquireMinRemainingTtlSeconds: [86_400],
    acquireSkipHealthCheck: ['false'],
    warmupSandboxPreparer: [true],
  })) {
    for (const value of values) {
      const expected = { code: 'INVALID_ARGUMENT', message: new RegExp(`^${name} (?!.*secret)`) };
      t.throws(() => create({ [name]: value }), expected, `${name}: ${value}`);
    }
  }
  t.throws(() => SandboxPool.create(undefined as never), /options must be an object/);
  t.throws(() => SandboxPoolManager.create({ stateStore: {} as never }), /lacks.*beginDestroy/);
  t.throws(() => new RedisPoolStateStore({ client: {} as never }), /ioredis/);
});

t.test('bad arguments are refused before a sandbox is taken', async (t) => {
  const { startFull, idleIds } = await setUp(t);
  const pool = await startFull();
  for (const options of [
    { sandboxTimeoutSeconds: 0 },
    { sandboxTimeoutSeconds: 1e300 },
    { minRemainingTtlSeconds: -1 },
    { policy: 'WAIT' },
    { signal: {} },
  ]) {
    await t.rejects(pool.acquire(options as never), new RegExp(`^${Object.keys(options)} must`));
  }
  await t.rejects(pool.resize(-1), /maxIdle must be an integer, 0 or more, not -1/);
  t.same(await idleIds(), ['sb-1', 'sb-2']);
});

t.test('an unknown option is logged', async (t) => {
  const { create, logs } = await setUp(t);
  create({ warmupConcurency: 2 } as never);
  t.has(logs, [{ option: 'warmupConcurency' }]);
});

t.test('metrics reach the snapshot and the hook, and logs carry their fields', async (t) => {
  const { server, logs, metrics, startFull, takeLock } = await setUp(t);
  const pool = await startFull({ maxIdle: 1 });
  await takeLock();
  await pool.acquire();
  await pool.acquire();
  await failureOf(pool.acquire({ policy: 'FAIL_FAST' }));
  server.before.create = () => ({ status: 429, code: 'BUSY' });
  await failureOf(pool.acquire());

  t.has((await pool.snapshot()).metrics, {
    pool_idle: 0,
    acquire_latency_ms: { count: 2 },
    create_latency_ms: { count: 2 },
    pool_exhausted_total: 3,
    create_failure_total: 0,
    direct_create_total: 2,
    direct_create_failure_total: 1,
  });
  t.same(
    metrics.find(({ name }) => name === 'direct_create_failure_total'),
    {
      name: 'direct_create_failure_total',
      type: 'counter',
      value: 1,
      tags: { pool_name: NAME, policy: 'DIRECT_CREATE', code: 'BUSY' },
    },
  );
  t.has(
    logs.find(({ message }) => message === 'sandbox acquired'),
    {
      pool_name: NAME,
      sandbox_id: 'sb-1',
      policy: 'DIRECT_CREATE',
      source: 'idle',
    },
  );
});

t.test('a logger or hook that fails does no harm', async (t) => {
  const fail = () => {
    throw new Error('broken');
  };
  const { startFull } = await setUp(t);
  const pool = await startFull({
    logger: { debug: fail, info: fail },
    onMetric: async () => fail(),
  });
  t.equal((await pool.acquire()).id, 'sb-1');
  await filled(pool);
});
