import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { AcquirePolicy, SandboxPool } from '../../pool/index.ts';
import { RedisPoolStateStore, type RedisScriptClient } from '../../pool/redis.ts';
import { requireProgram } from '../support/components.ts';
import { startServer } from '../support/control-plane.ts';
import { eventually } from '../support/eventually.ts';
import { startRedis } from '../support/redis.ts';
import { RELAY_FAULTS, startFaultyRelay } from './support/faulty-relay.ts';
import { idsOn, processPoolOptions } from './support/real-server.ts';

requireProgram('redis-server');

const SEED = process.env.SOAK_SEED ?? '1';
const STEPS = Number(process.env.SOAK_STEPS ?? 240);

/** A seeded stream of choices. Each kind has its own, so that timing does not shift the others. */
function dice(kind: string) {
  let rolls = 0;
  const roll = () =>
    createHash('sha256').update(`${SEED}/${kind}/${rolls++}`).digest().readUInt32BE() / 2 ** 32;
  return {
    chance: (odds: number) => roll() < odds,
    pick: <T>(items: readonly T[]) => items[Math.floor(roll() * items.length)],
  };
}

t.test(`after faults, every sandbox is idle or was handed out (seed ${SEED})`, async (t) => {
  const [redis, server] = await Promise.all([startRedis(t), startServer(t)]);
  const injected = new Set<string>();
  let stormy = true;

  const [creates, calls, storeCalls, steps] = ['creates', 'calls', 'store', 'steps'].map(dice);
  const port = await startFaultyRelay(t, server.url, (method, path) => {
    const isCreate = method === 'POST' && path === '/v1/sandboxes';
    const { chance, pick } = isCreate ? creates : calls;
    if (!stormy || !chance(isCreate ? 0.25 : 0.08)) return undefined;
    const fault = pick(RELAY_FAULTS);
    injected.add(isCreate ? `create ${fault}` : fault);
    return fault;
  });
  const flakyClient: RedisScriptClient = {
    eval: (...args) => redis.client.eval(...args),
    async evalsha(...args) {
      if (!stormy || !storeCalls.chance(0.04)) return redis.client.evalsha(...args);
      if (storeCalls.chance(0.5)) await redis.client.evalsha(...args);
      throw new Error('Connection is closed');
    },
  };
  const pools = [1, 2, 3].map(() =>
    SandboxPool.create({
      ...processPoolOptions(port),
      poolName: 'soak',
      maxIdle: 8,
      warmupConcurrency: 4,
      primaryLockTtlSeconds: 2,
      degradedThreshold: 10,
      stateStore: new RedisPoolStateStore({ client: flakyClient }),
    }),
  );
  t.teardown(() => Promise.all(pools.map((pool) => pool.shutdown(false))));
  await Promise.all(pools.map((pool) => pool.start()));

  const store = new RedisPoolStateStore(redis);
  const idleIds = async () => (await store.snapshotIdleEntries('soak')).map((e) => e.sandboxId);
  const handedOut: string[] = [];
  const killedOutside = new Set<string>();
  async function acquire(pool: SandboxPool, signal?: AbortSignal) {
    const policy = steps.pick(Object.values(AcquirePolicy));
    const sandboxTimeoutSeconds = steps.pick([600, undefined]);
    const sandbox = await pool.acquire({ policy, sandboxTimeoutSeconds, signal });
    handedOut.push(sandbox.id);
    await sandbox.close();
  }
  const mishaps: ((pool: SandboxPool) => Promise<unknown>)[] = [
    (pool) => acquire(pool, AbortSignal.timeout(steps.pick([1, 5, 20]))),
    (pool) => pool.resize(steps.pick([2, 8, 12])),
    (pool) => pool.shutdown(false).then(() => pool.start()),
    (pool) => pool.shutdown().then(() => pool.start()),
    (pool) => pool.acquire({ policy: 'FAIL_FAST', minRemainingTtlSeconds: 86_400 }),
    () => redis.client.del('opensandbox-edge:pool:{soak}:lock'),
    async () => redis.client.disconnect(true),
    async () => {
      const [id] = await idleIds();
      killedOutside.add(id);
      await server.call('DELETE', `/v1/sandboxes/${id}`);
    },
  ];

  let taken = 0;
  async function act() {
    while (taken++ < STEPS) {
      const action = steps.chance(0.25) ? steps.pick(mishaps) : acquire;
      await action(steps.pick(pools)).catch(() => sleep(50));
    }
  }
  await Promise.all([act(), act(), act(), act()]);
  stormy = false;

  let onServer: string[] = [];
  let accountedFor: string[] = [];
  await eventually(
    'the clean-up',
    async () => {
      const snapshots = await Promise.all(pools.map((pool) => pool.snapshot()));
      onServer = await idsOn(server);
      accountedFor = [...handedOut, ...(await idleIds())]
        .filter((id) => !killedOutside.has(id))
        .sort();
      const isFull = snapshots.every(({ idleCount, maxIdle }) => idleCount === maxIdle);
      return isFull && `${onServer}` === `${accountedFor}`;
    },
    60_000,
  ).catch((error) => t.fail(error.message));
  t.strictSame(onServer, accountedFor, 'none leaked, and none that was handed out was killed');
  t.equal(new Set(handedOut).size, handedOut.length, 'none was handed out twice');
  t.ok(handedOut.length > STEPS / 8, `${handedOut.length} were handed out`);
  t.ok(injected.has('create lose-reply') && injected.has('create time-out'));
});
