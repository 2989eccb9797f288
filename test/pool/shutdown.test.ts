import t from 'tap';
import { PoolDestroyedException, SandboxPoolManager } from '../../pool/index.ts';
import { eventually } from '../support/eventually.ts';
import { failureOf, filled, NAME, setUp } from './support/setup.ts';

t.jobs = 16;

const notRunning = { code: 'POOL_NOT_RUNNING' };

t.test('a graceful shutdown finishes open acquires and refuses new ones', async (t) => {
  const { server, start } = await setUp(t);
  const pool = await start({ maxIdle: 0 });
  const release = server.hold('create');
  const acquired = pool.acquire();
  await eventually('the create', () => server.calls.create === 1);
  const stopped = pool.shutdown();
  t.has(await pool.snapshot(), { state: 'DRAINING', inFlightOperations: 1 });
  await t.rejects(pool.acquire(), notRunning);
  release();
  await stopped;
  t.same(server.ids(), [(await acquired).id]);
  t.has(await pool.snapshot(), { state: 'STOPPED', lifecycleState: 'STOPPED' });
});

t.test('a graceful shutdown returns only when late arrivals are killed', async (t) => {
  const { server, start } = await setUp(t);
  const release = server.hold('create');
  const pool = await start({ maxIdle: 5, warmupConcurrency: 5 });
  await eventually('creates', () => server.calls.create === 5);
  const stopped = pool.shutdown();
  release();
  await stopped;
  t.has(server.calls, { create: 5, kill: 5 });
  t.same(server.ids(), []);
  t.has(await pool.snapshot(), { idleCount: 0, failureCount: 0 });
});

for (const [how, drainTimeoutSeconds, calls] of [
  ['a forced shutdown', 600, [false]],
  ['the drain timeout', 0.1, [true]],
  ['a forced shutdown during a drain', 600, [true, false]],
] as const) {
  t.test(`${how} rejects open acquires, frees the lock and kills late arrivals`, async (t) => {
    const { server, store, start, emptied } = await setUp(t);
    const release = server.hold('create');
    const pool = await start({ maxIdle: 5, warmupConcurrency: 5, drainTimeoutSeconds });
    const failure = failureOf(pool.acquire());
    await eventually('creates', () => server.calls.create === 6);
    await Promise.all(calls.map((graceful) => pool.shutdown(graceful)));
    t.has(await failure, notRunning);
    t.ok(await store.tryAcquirePrimaryLock(NAME, 'next', 1));
    release();
    await eventually('kills', () => server.calls.kill === 6);
    await emptied();
    t.equal((await pool.snapshot()).idleCount, 0);
  });
}

t.test("idle sandboxes stay in the caller's store, until they are released", async (t) => {
  const { server, startFull } = await setUp(t);
  const pool = await startFull();
  await pool.shutdown();
  t.equal(server.sandboxes.size, 2);
  t.equal(await pool.releaseAllIdle(), 2);
  t.same(server.ids(), []);
  await eventually('no connections', async () => (await server.connections()) === 0);
});

t.test('a pool without a store of the caller kills what is idle at shutdown', async (t) => {
  const { server, startFull } = await setUp(t);
  await (await startFull({ stateStore: undefined })).shutdown();
  t.same(server.ids(), []);
});

t.test('start and shutdown may be repeated, overlapped and followed by a new start', async (t) => {
  const { server, create } = await setUp(t);
  const pool = create();
  t.equal((await pool.snapshot()).lifecycleState, 'NOT_STARTED');
  await Promise.all([pool.start(), pool.start(), pool.shutdown(), pool.shutdown()]);
  t.equal((await pool.snapshot()).lifecycleState, 'STOPPED');
  await pool.start();
  await Promise.all([pool.shutdown(), pool.start()]);
  await filled(pool);
  await pool.acquire({ policy: 'FAIL_FAST' });
  await filled(pool);
  t.ok(await eventually('no strays', () => server.sandboxes.size === 3));
});

t.test('destroy kills what is idle and stops every process of the pool', async (t) => {
  const { server, store, connectionConfig, create, startFull } = await setUp(t);
  const [busy, quiet] = [await startFull(), await startFull()];
  const kept = await busy.acquire();
  await filled(busy);
  const manager = SandboxPoolManager.create({ stateStore: store, connectionConfig });
  t.same(await manager.destroy(NAME), {
    poolName: NAME,
    state: 'DESTROYED',
    drainedIdleCount: 2,
    killedIdleCount: 2,
    persistentStateCleared: true,
  });
  t.type(await failureOf(busy.acquire()), PoolDestroyedException);
  await eventually('a stop', async () => (await quiet.snapshot()).state === 'STOPPED');
  for (const call of [() => quiet.acquire(), () => quiet.resize(1), () => create().start()]) {
    await t.rejects(call(), { code: 'POOL_DESTROYED' });
  }
  t.same(server.ids(), [kept.id]);
  t.has(await manager.destroy(NAME), { killedIdleCount: 0, persistentStateCleared: false });
});

t.test(
  'destroy during a warm-up leaves nothing, and the name is free after the tombstone',
  async (t) => {
    const { server, store, connectionConfig, start, startFull, gone } = await setUp(t);
    const release = server.hold('create');
    await start({ maxIdle: 1 });
    await eventually('the create', () => server.calls.create === 1);
    await SandboxPoolManager.create({ stateStore: store, connectionConfig }).destroy(NAME, {
      tombstoneTtlSeconds: 0.5,
    });
    release();
    await eventually('the kill', () => server.calls.kill === 1);
    await gone('sb-1');
    t.ok(await eventually('a new pool', () => startFull()));
  },
);

t.test('a destroy that cannot kill stays fenced, and a second call finishes it', async (t) => {
  const { server, store, connectionConfig, startFull } = await setUp(t);
  await startFull();
  const manager = SandboxPoolManager.create({ stateStore: store, connectionConfig });
  server.before.kill = (id) => (id === 'sb-2' ? { status: 500, code: 'X' } : undefined);
  await t.rejects(manager.destroy(NAME), { code: 'POOL_DESTROY_INCOMPLETE', message: /1 of its/ });
  await t.rejects(manager.destroy(NAME, { drainTimeoutSeconds: 0.01 }), /not gone after/);
  t.equal(await store.getDestroyState(NAME), 'DESTROYING');
  server.before.kill = undefined;
  t.has(await manager.destroy(NAME), { state: 'DESTROYED' });
  t.same(server.ids(), []);
});
