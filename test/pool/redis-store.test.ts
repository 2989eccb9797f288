import { Redis } from 'ioredis';
import t from 'tap';
import { RedisPoolStateStore, type RedisScriptClient } from '../../pool/redis.ts';
import { requireProgram } from '../support/components.ts';
import { eventually } from '../support/eventually.ts';
import { startRedis } from '../support/redis.ts';
import { filled, NAME, setUp } from './support/setup.ts';

requireProgram('redis-server');
t.jobs = 8;

const BASE = 'opensandbox-edge:pool:{my%20pool}';

// Processes of different releases share these keys. Never change what the next two tests expect.
t.test('writes the stored format', async (t) => {
  const { client } = await startRedis(t);
  const store = new RedisPoolStateStore({ client });
  const about = (actual: unknown, expected: number) =>
    t.ok(Math.abs(Number(actual) - expected) < 20_000, `${actual} is about ${expected}`);
  await store.setMaxIdle('my pool', 4);
  await store.setIdleEntryTtl('my pool', 600);
  await store.tryAcquirePrimaryLock('my pool', 'me', 60);
  await store.putIdle('my pool', 'sb-1', 'me', { ttlSeconds: 900, writeId: 'w1' });
  await store.markDestroyed('my pool', 'admin', 300);

  t.same(
    (await client.keys('*')).sort(),
    ['destroy', 'idle', 'lock', 'receipt:w1', 'settings'].map((name) => `${BASE}:${name}`),
  );
  about(await client.zscore(`${BASE}:idle`, 'sb-1'), Date.now() + 600_000);
  t.equal(await client.get(`${BASE}:lock`), 'me');
  t.same(await client.hgetall(`${BASE}:settings`), { maxIdle: '4', idleTtlMs: '600000' });
  t.same(await client.hgetall(`${BASE}:destroy`), { state: 'DESTROYED', ownerId: 'admin' });
  for (const [name, seconds] of Object.entries({
    idle: 4200,
    lock: 60,
    destroy: 300,
    'receipt:w1': 600,
  })) {
    about(await client.pttl(`${BASE}:${name}`), seconds * 1000);
  }
});

t.test('reads the stored format', async (t) => {
  const { client } = await startRedis(t);
  const store = new RedisPoolStateStore({ client });
  await client.zadd(`${BASE}:idle`, 1000, 'expired', 4_102_444_800_000.5, 'sb-1');
  await client.hset(`${BASE}:settings`, { maxIdle: '4' });
  await client.set(`${BASE}:lock`, 'me');
  t.same(await store.snapshotIdleEntries('my pool'), [
    { sandboxId: 'sb-1', expiresAt: new Date('2100-01-01T00:00:00Z') },
  ]);
  t.equal(await store.getMaxIdle('my pool'), 4);
  t.ok(await store.renewPrimaryLock('my pool', 'me', 1));
  await client.hset(`${BASE}:destroy`, { state: 'DESTROYING' });
  t.equal(await store.getDestroyState('my pool'), 'DESTROYING');
});

t.test("works with the client's own prefix and number options", async (t) => {
  const redis = await startRedis(t);
  const client = new Redis(redis.dsn, { keyPrefix: 'app:', stringNumbers: true });
  t.teardown(() => client.disconnect());
  const store = new RedisPoolStateStore({ client, keyPrefix: 'mine' });
  t.equal(await store.tryAcquirePrimaryLock('p', 'me', 60), true);
  t.strictSame(await store.snapshotCounters('p'), { idleCount: 0 });
  t.same(await redis.client.keys('*'), ['app:mine:{p}:lock']);
  t.throws(() => new RedisPoolStateStore({ client, keyPrefix: 'a{}' }), /keyPrefix/);
});

t.test('a take whose reply was lost loses no id, whoever sends it again', async (t) => {
  const { client } = await startRedis(t);
  let fault: 'lose' | 'resend' | undefined;
  const flaky: RedisScriptClient = {
    evalsha: () => Promise.reject(new Error('NOSCRIPT')),
    async eval(...args) {
      const reply = await client.eval(...args);
      if (fault === 'lose') throw new Error('Connection is closed');
      return fault === 'resend' ? client.eval(...args) : reply;
    },
  };
  const store = new RedisPoolStateStore({ client: flaky });
  for (const id of ['a', 'b', 'c']) await store.putIdle('p', id);
  fault = 'lose';
  await t.rejects(store.tryTakeIdleWithMinTtl('p', 1));
  fault = 'resend';
  for (const id of ['a', 'b', 'c'])
    t.has(await store.tryTakeIdleWithMinTtl('p', 1), { sandboxId: id });
});

t.test('a pool creates directly while Redis is frozen, and leaks nothing', async (t) => {
  const redis = await startRedis(t);
  const { server, startFull } = await setUp(t);
  const pool = await startFull({ stateStore: new RedisPoolStateStore({ client: redis.client }) });
  redis.freeze();
  const handedOut = [await pool.acquire(), await pool.acquire(), await pool.acquire()].map(
    ({ id }) => id,
  );
  t.same(handedOut, ['sb-3', 'sb-4', 'sb-5']);
  redis.thaw();
  await eventually('the late take to be killed', () => !server.sandboxes.has('sb-1'));
  await filled(pool);
  t.same(server.ids(), ['sb-2', ...handedOut, 'sb-6'], 'only the first acquire waited for Redis');
});

t.test('a pool restores its settings and refills after Redis restarts empty', async (t) => {
  const redis = await startRedis(t);
  const store = new RedisPoolStateStore({ client: redis.client });
  const pool = await (await setUp(t)).startFull({ stateStore: store });
  await redis.restart();
  await filled(pool);
  t.equal(await store.getMaxIdle(NAME), 2);
});
