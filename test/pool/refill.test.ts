import { setTimeout as sleep } from 'node:timers/promises';
import { Sandbox } from '@alibaba-group/opensandbox';
import t from 'tap';
import { afterFailure, HEALTHY } from '../../pool/reconcile/health.ts';
import { eventually } from '../support/eventually.ts';
import { filled, NAME, setUp } from './support/setup.ts';

t.jobs = 16;

for (const [warmupConcurrency, expected] of [
  [undefined, 3],
  [5, 5],
]) {
  t.test(`fills to maxIdle, ${expected} at a time`, async (t) => {
    const { server, start } = await setUp(t);
    const release = server.hold('create');
    const pool = await start({ maxIdle: 11, warmupConcurrency });
    await eventually('the first creates', () => server.calls.create === expected);
    await sleep(1200);
    t.equal(server.calls.create, expected, 'a tick adds none');
    release();
    await filled(pool);
    t.equal(server.calls.create, 11);
  });
}

t.test('processes that share a pool create no more than it needs', async (t) => {
  const { server, start } = await setUp(t);
  const pools = await Promise.all([1, 2, 3].map(() => start({ maxIdle: 8 })));
  await Promise.all(pools.map(filled));
  await Promise.all(pools.map((pool) => pool.acquire({ policy: 'FAIL_FAST' })));
  await Promise.all(pools.map(filled));
  t.equal(server.calls.create, 11);
  t.equal(server.calls.kill, 0);
});

t.test('a follower serves acquires but does not refill', async (t) => {
  const { server, startFull, takeLock } = await setUp(t);
  const pool = await startFull();
  await takeLock();
  await pool.acquire({ policy: 'FAIL_FAST' });
  await sleep(1200);
  t.equal(server.calls.create, 2);
});

t.test('a resize by any process holds for all, and shrinking kills the surplus', async (t) => {
  const { server, startFull, idleIds } = await setUp(t);
  const [first, second] = [await startFull(), await startFull()];
  await second.resize(5);
  await eventually('the new size', async () => (await first.snapshot()).maxIdle === 5);
  await filled(first);
  await first.resize(1);
  await eventually('the surplus to go', () => server.sandboxes.size === 1);
  t.same(server.ids(), await idleIds());
});

t.test('shrinking with creates in flight leaves no surplus', async (t) => {
  const { server, start, emptied } = await setUp(t);
  const release = server.hold('create');
  const pool = await start({ maxIdle: 3, warmupConcurrency: 3 });
  await eventually('creates', () => server.calls.create === 3);
  await pool.resize(0);
  release();
  await eventually('kills', () => server.calls.kill === 3);
  await emptied();
  t.equal((await pool.snapshot()).idleCount, 0);
});

for (const noticedBy of ['the check before publishing', 'the store']) {
  t.test(`a lost lock, noticed by ${noticedBy}, kills the sandbox and counts`, async (t) => {
    const { server, store, start, takeLock, emptied } = await setUp(t);
    const release = server.hold('create');
    const pool = await start({ maxIdle: 1, ownerId: 'first' });
    await eventually('the create', () => server.calls.create === 1);
    await store.releasePrimaryLock(NAME, 'first');
    await takeLock();
    if (noticedBy === 'the store') store.renewPrimaryLock = async () => true;
    else store.putIdle = async () => t.fail('published without the lock');
    release();
    await eventually('the kill', () => server.calls.kill === 1);
    await emptied();
    t.has(await pool.snapshot(), {
      idleCount: 0,
      failureCount: 1,
      lastError: 'The primary lock was lost',
    });
  });
}

t.test('a leader that cannot renew gives up its warm-ups when the lock runs out', async (t) => {
  const { server, store, start, gone } = await setUp(t);
  await start({
    maxIdle: 1,
    primaryLockTtlSeconds: 1,
    warmupSandboxPreparer: () => new Promise(() => {}),
  });
  await eventually('the warm-up', () => server.calls.ping === 1);
  store.renewPrimaryLock = () => Promise.reject(new Error('down'));
  t.ok(await gone('sb-1'));
});

t.test('failures past the threshold degrade the pool, which serves on and recovers', async (t) => {
  const { server, logs, startFull } = await setUp(t);
  const pool = await startFull({ maxIdle: 1, warmupConcurrency: 10 });
  const release = server.hold('create', { status: 403, code: 'QUOTA' });
  await pool.resize(11);
  await eventually('creates', () => server.calls.create === 11);
  release();
  const held = server.hold('create');
  await eventually('failures', async () => (await pool.snapshot()).failureCount === 10);
  t.has(await pool.snapshot(), {
    state: 'DEGRADED',
    lastError: 'scripted',
    metrics: { create_failure_total: 10 },
  });
  t.equal((await pool.acquire({ policy: 'FAIL_FAST' })).id, 'sb-1');
  held();
  await filled(pool);
  t.has(await pool.snapshot(), { state: 'HEALTHY', failureCount: 0, backoffActive: false });
  const states = logs.filter(({ message }) => message === 'state changed').map(({ to }) => to);
  t.same(states, ['HEALTHY', 'DEGRADED', 'HEALTHY']);
});

t.test('no create starts within a backoff window, however many acquires ask', async (t) => {
  const { server, start } = await setUp(t);
  const times: number[] = [];
  server.before.create = () => (times.push(performance.now()), { status: 403, code: 'QUOTA' });
  const pool = await start({ maxIdle: 1, degradedThreshold: 0, emptyBehavior: 'FAIL_FAST' });
  await eventually('three tries', () => pool.acquire().catch(() => times.length >= 3));
  t.ok(times[1] - times[0] >= 1000 && times[2] - times[1] >= 2000, `${times}`);
});

t.test(
  'the backoff starts past the threshold and doubles once a window, to a minute',
  async (t) => {
    let health = HEALTHY;
    for (let n = 0; n < 3; n++) health = afterFailure(health, 'no', 3, 0);
    t.has(health, { degraded: false, backoffUntil: 0 });
    const windows = [];
    for (let round = 0; round < 8; round++) {
      const now = health.backoffUntil;
      for (let n = 0; n < 10; n++) health = afterFailure(health, 'no', 3, now + n);
      windows.push((health.backoffUntil - now) / 1000);
    }
    t.same(windows, [1, 2, 4, 8, 16, 32, 60, 60]);
  },
);

t.test('entries are replaced before they expire, with nobody acquiring', async (t) => {
  const { server, startFull, gone } = await setUp(t);
  const pool = await startFull({
    maxIdle: 1,
    idleTimeoutSeconds: 600,
    acquireMinRemainingTtlSeconds: 598,
  });
  const [entry] = await pool.snapshotIdleEntries();
  const { createdAt } = server.sandboxes.get(entry.sandboxId)!;
  t.ok(Math.abs(+entry.expiresAt - Date.parse(createdAt) - 600_000) < 2000);
  await gone(entry.sandboxId);
  t.ok(await filled(pool));
});

t.test('a warm-up checks, prepares and checks again; a failed step kills', async (t) => {
  const { server, startFull, gone } = await setUp(t);
  const steps: string[] = [];
  await startFull({
    maxIdle: 1,
    warmupHealthCheckPollingIntervalMillis: 10,
    warmupPostPrepareHealthCheckTimeoutSeconds: 0.2,
    warmupHealthCheck: ({ id }) => steps.push(`check ${id}`) > 0,
    warmupSandboxPreparer: ({ id }) => {
      steps.push(`prepare ${id}`);
      if (id === 'sb-1') throw new Error('no');
    },
    warmupPostPrepareHealthCheck: ({ id }) => steps.push(`recheck ${id}`) > 0 && id === 'sb-3',
  });
  t.same(
    [...new Set(steps)].join(),
    'check sb-1,prepare sb-1,check sb-2,prepare sb-2,recheck sb-2,check sb-3,prepare sb-3,recheck sb-3',
  );
  await Promise.all([gone('sb-1'), gone('sb-2')]);
  t.same(server.ids(), ['sb-3']);
});

t.test('warm-ups keep to warmupCreateQps and the initial delay', async (t) => {
  const { server, startFull } = await setUp(t);
  let lastPingAt = 0;
  server.before.ping = () => void (lastPingAt = performance.now());
  const startedAt = performance.now();
  await startFull({
    maxIdle: 4,
    warmupConcurrency: 4,
    warmupCreateQps: 2,
    warmupHealthCheckInitialDelayMillis: 1000,
  });
  t.ok(lastPingAt - startedAt >= 2490);
});

t.test('a sandboxCreator makes both warm and direct sandboxes', async (t) => {
  const { server, startFull, takeLock } = await setUp(t);
  const pool = await startFull({
    maxIdle: 1,
    creationSpec: undefined,
    sandboxCreator: ({ creationSpec, connectionConfig, reason, idleTimeoutSeconds }) =>
      Sandbox.create({
        ...creationSpec,
        connectionConfig,
        image: reason,
        timeoutSeconds: idleTimeoutSeconds,
      }),
  });
  await takeLock();
  for (const uri of ['WARMUP', 'DIRECT_CREATE']) {
    t.has(server.sandboxes.get((await pool.acquire()).id), { image: { uri } });
  }
});
