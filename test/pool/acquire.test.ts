import {
  ConnectionConfig,
  Sandbox,
  SandboxApiException,
  SandboxException,
  SandboxReadyTimeoutException,
} from '@alibaba-group/opensandbox';
import t from 'tap';
import {
  AcquirePolicy,
  PoolAcquireFailedException,
  PoolEmptyException,
  PoolNotRunningException,
} from '../../pool/index.ts';
import { eventually } from '../support/eventually.ts';
import { failureOf, filled, NAME, setUp } from './support/setup.ts';

t.jobs = 6;

t.test(
  "hands out the oldest idle sandbox as the SDK's own, with the timeout applied",
  async (t) => {
    const { server, startFull, idleIds } = await setUp(t);
    const pool = await startFull({
      creationSpec: { image: 'app', entrypoint: ['run'], metadata: { team: 'a' } },
    });
    const [oldest] = await idleIds();
    const askedAt = Date.now();
    const sandbox = await pool.acquire({ sandboxTimeoutSeconds: 90 });
    t.type(sandbox, Sandbox);
    t.equal(sandbox.id, oldest);
    const stored = server.sandboxes.get(oldest)!;
    t.has(stored, { timeout: 86_400, entrypoint: ['run'], metadata: { team: 'a' } });
    const renewedAt = Date.parse(stored.expiresAt!) - 90_000;
    t.ok(renewedAt >= askedAt && renewedAt <= Date.now());
    await filled(pool);
    t.equal(server.sandboxes.size, 3);
  },
);

t.test('an empty pool creates directly by default, or follows emptyBehavior', async (t) => {
  const { server, start } = await setUp(t);
  const sandbox = await (await start({ maxIdle: 0 })).acquire();
  t.has(server.sandboxes.get(sandbox.id), { timeout: 86_400 });
  t.equal(server.calls.renew, 0);

  const strict = await start({ maxIdle: 0, emptyBehavior: 'FAIL_FAST' });
  for (const policy of [undefined, AcquirePolicy.RETRY_NEXT_IDLE]) {
    const error = await failureOf(strict.acquire({ policy }));
    t.ok(error instanceof PoolEmptyException && error instanceof SandboxException);
    t.equal(error.error.code, 'POOL_EMPTY');
  }
  t.ok(await strict.acquire({ policy: AcquirePolicy.DIRECT_CREATE }));
});

for (const [policy, stale, outcome, idleLeft] of [
  ['FAIL_FAST', 1, PoolEmptyException, 3],
  ['DIRECT_CREATE', 1, 'sb-5', 3],
  ['RETRY_NEXT_IDLE', 2, 'sb-3', 1],
  ['RETRY_NEXT_IDLE', 3, PoolAcquireFailedException, 1],
  ['RETRY_NEXT_IDLE_THEN_CREATE', 2, 'sb-3', 1],
  ['RETRY_NEXT_IDLE_THEN_CREATE', 3, 'sb-5', 1],
] as const) {
  t.test(`${policy} with ${stale} stale ids in front`, async (t) => {
    const { server, startFull, takeLock, idleIds } = await setUp(t);
    const pool = await startFull({ maxIdle: 4 });
    await takeLock();
    for (const id of (await idleIds()).slice(0, stale)) server.sandboxes.delete(id);
    const result = await pool.acquire({ policy }).catch((error) => error);
    if (typeof outcome === 'string') t.equal(result.id, outcome);
    else t.ok(result instanceof outcome && result.cause instanceof SandboxApiException);
    t.equal((await idleIds()).length, idleLeft);
  });
}

t.test('an idle sandbox that fails its health check, or hangs it, is killed', async (t) => {
  const { startFull, gone } = await setUp(t);
  const pool = await startFull({
    maxIdle: 3,
    acquireReadyTimeoutSeconds: 0.3,
    acquireHealthCheckPollingIntervalMillis: 10,
    acquireHealthCheck: ({ id }) => (id === 'sb-2' ? new Promise(() => {}) : id === 'sb-3'),
  });
  t.equal((await pool.acquire({ policy: 'RETRY_NEXT_IDLE' })).id, 'sb-3');
  await Promise.all([gone('sb-1'), gone('sb-2')]);
});

t.test('health checks can be skipped by the pool or by the call', async (t) => {
  const { server, startFull } = await setUp(t);
  const pool = await startFull({ warmupSkipHealthCheck: true, acquireSkipHealthCheck: true });
  await pool.acquire();
  t.equal(server.calls.ping, 0);
  await pool.acquire({ skipHealthCheck: false });
  t.equal(server.calls.ping, 1);
});

t.test('lifecycle errors pass unwrapped, and leave no sandbox', async (t) => {
  const { server, start } = await setUp(t);
  const pool = await start({ maxIdle: 0, acquireReadyTimeoutSeconds: 0.1 });
  server.before.create = () => ({ status: 403, code: 'KUBERNETES::QUOTA_EXCEEDED' });
  const refused = await failureOf(pool.acquire());
  t.type(refused, SandboxApiException);
  t.has(refused, { statusCode: 403, error: { code: 'KUBERNETES::QUOTA_EXCEEDED' } });

  server.before.create = undefined;
  server.before.ping = () => ({ status: 500, code: 'DOWN' });
  t.type(await failureOf(pool.acquire()), SandboxReadyTimeoutException);
  await pool.shutdown();
  t.same(server.ids(), []);
  t.equal(server.calls.list, 0, 'a plain refusal needs no search');
});

for (const maxIdle of [0, 1]) {
  t.test(`a timeout that cannot be applied kills the sandbox (maxIdle ${maxIdle})`, async (t) => {
    const { server, startFull, takeLock, emptied } = await setUp(t);
    const pool = await startFull({ maxIdle });
    await takeLock();
    server.before.renew = () => ({ status: 409, code: 'NO_RENEW' });
    server.before.kill = () => (server.calls.kill === 1 ? { status: 500, code: 'X' } : undefined);
    const error = await failureOf(pool.acquire({ sandboxTimeoutSeconds: 60 }));
    t.equal(error.error.code, 'NO_RENEW', 'the failed clean-up does not replace the error');
    await emptied();
    t.equal(server.calls.create, 1);
  });
}

t.test('entries with too little life left are skipped, killed and replaced', async (t) => {
  const { store, startFull, takeLock, gone } = await setUp(t);
  const pool = await startFull();
  await takeLock();
  await store.removeIdle(NAME, 'sb-1');
  await store.removeIdle(NAME, 'sb-2');
  await store.putIdle(NAME, 'sb-1', 'outsider', { ttlSeconds: 0.05, writeId: 'short' });
  await store.putIdle(NAME, 'sb-2', 'outsider');
  t.equal((await pool.acquire({ policy: 'FAIL_FAST' })).id, 'sb-2');
  await gone('sb-1');
  await store.releasePrimaryLock(NAME, 'outsider');
  await filled(pool);

  const picky = pool.acquire({ policy: 'FAIL_FAST', minRemainingTtlSeconds: 86_400 });
  t.type(await failureOf(picky), PoolEmptyException);
  await Promise.all([gone('sb-3'), gone('sb-4')]);
});

for (const [call, maxIdle] of [
  ['create', 0],
  ['ping', 0],
  ['endpoint', 1],
  ['ping', 1],
  ['renew', 1],
] as const) {
  t.test(`an abort during ${call} rejects at once and kills (maxIdle ${maxIdle})`, async (t) => {
    const { server, startFull, takeLock, emptied } = await setUp(t);
    const pool = await startFull({ maxIdle });
    await takeLock();
    const seen = server.calls[call];
    const release = server.hold(call);
    const controller = new AbortController();
    const failure = failureOf(
      pool.acquire({ signal: controller.signal, sandboxTimeoutSeconds: 60 }),
    );
    await eventually(call, () => server.calls[call] > seen);
    controller.abort(new Error('enough'));
    t.equal(await failure, controller.signal.reason);
    release();
    await eventually('the kill', () => server.calls.kill > 0);
    await emptied();
    t.equal(server.calls.create, 1);
  });
}

t.test('a signal that has aborted already takes nothing', async (t) => {
  const { startFull, idleIds } = await setUp(t);
  const pool = await startFull();
  await t.rejects(pool.acquire({ signal: AbortSignal.abort() }), { name: 'AbortError' });
  t.same(await idleIds(), ['sb-1', 'sb-2']);
});

t.test('a burst larger than the pool gets different sandboxes', async (t) => {
  const { server, startFull } = await setUp(t);
  const pool = await startFull({ maxIdle: 5 });
  const sandboxes = await Promise.all(Array.from({ length: 20 }, () => pool.acquire()));
  t.equal(new Set(sandboxes.map(({ id }) => id)).size, 20);
  await filled(pool);
  t.equal(server.sandboxes.size, 25);
});

t.test("closing one sandbox closes neither another's connections nor the caller's", async (t) => {
  const { server, startFull } = await setUp(t);
  const connectionConfig = new ConnectionConfig({ domain: server.domain }).withTransportIfMissing();
  const pool = await startFull({ connectionConfig });
  const [first, second] = [await pool.acquire(), await pool.acquire()];
  await first.close();
  await pool.shutdown();
  t.ok(await second.isHealthy());
  t.ok((await connectionConfig.fetch(`http://${server.domain}/`)).ok);
  await Promise.all([second.close(), connectionConfig.closeTransport()]);
  await eventually('no connections', async () => (await server.connections()) === 0);
});

t.test('a pool that has not been started refuses', async (t) => {
  const error = await failureOf((await setUp(t)).create().acquire());
  t.ok(error instanceof PoolNotRunningException && error instanceof SandboxException);
  t.equal(error.error.code, 'POOL_NOT_RUNNING');
});
