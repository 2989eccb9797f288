import t from 'tap';
import { PoolStateStoreContentionException } from '../../pool/index.ts';
import { CORE_METHODS } from '../../pool/stores/store.ts';
import { eventually } from '../support/eventually.ts';
import { failureOf, filled, NAME, setUp } from './support/setup.ts';

t.jobs = 16;

const down = () => Promise.reject(new Error('store is down'));

t.test('a sandbox whose create reply was lost is found and killed, and no other', async (t) => {
  const { server, start, gone } = await setUp(t);
  const pool = await start({ maxIdle: 0 });
  const kept = await pool.acquire();
  server.before.create = () => 'lose-reply';
  t.equal((await failureOf(pool.acquire())).message, 'fetch failed');
  await gone('sb-2');
  t.same(server.ids(), [kept.id]);
});

t.test('a sandbox that appears only after its create timed out is killed', async (t) => {
  const { server, start, emptied } = await setUp(t);
  const pool = await start({
    maxIdle: 0,
    connectionConfig: { domain: server.domain, requestTimeoutSeconds: 2 },
  });
  const release = server.hold('create');
  t.match((await failureOf(pool.acquire())).message, /timed out/);
  await eventually('searches in vain', () => server.calls.list >= 2);
  release();
  await eventually('the kill', () => server.calls.kill > 0);
  await emptied();
});

t.test("a sandbox is killed when the SDK's own clean-up after a create fails", async (t) => {
  const { server, start, emptied } = await setUp(t);
  const pool = await start({ maxIdle: 0 });
  server.before.endpoint = () => ({ status: 404, code: 'POD_IP_NOT_AVAILABLE' });
  server.before.kill = () => (server.calls.kill === 1 ? { status: 500, code: 'X' } : undefined);
  t.equal((await failureOf(pool.acquire())).error.code, 'POD_IP_NOT_AVAILABLE');
  await emptied();
});

t.test('kills outlast an outage, even one that answers without a body', async (t) => {
  const { server, startFull, emptied } = await setUp(t);
  const pool = await startFull({ maxIdle: 1 });
  server.before.kill = () => (server.calls.kill <= 5 ? { status: 503 } : undefined);
  await pool.resize(0);
  await emptied();
  t.equal(server.calls.kill, 6);
});

t.test('contention is retried', async (t) => {
  const { store, startFull } = await setUp(t);
  const pool = await startFull();
  const take = store.tryTakeIdleWithMinTtl.bind(store);
  let calls = 0;
  store.tryTakeIdleWithMinTtl = (...args) =>
    ++calls < 3 ? Promise.reject(new PoolStateStoreContentionException()) : take(...args);
  t.equal((await pool.acquire({ policy: 'FAIL_FAST' })).id, 'sb-1');
});

t.test('without its store a pool starts, follows the policy, and fills later', async (t) => {
  const { store, start } = await setUp(t);
  let isDown = true;
  const stateStore = new Proxy(store, {
    get: (target, name) => (isDown ? down : Reflect.get(target, name).bind(target)),
  });
  const pool = await start({ stateStore });
  t.equal((await pool.acquire()).id, 'sb-1');
  const unavailable = { error: { code: 'POOL_STATE_STORE_UNAVAILABLE' }, message: /store is down/ };
  await t.rejects(pool.acquire({ policy: 'FAIL_FAST' }), unavailable);
  await t.rejects(pool.resize(9), unavailable);
  t.match(await pool.snapshot(), { lifecycleState: 'RUNNING', lastError: /store is down/ });
  isDown = false;
  await filled(pool);
  t.equal(await store.getMaxIdle(NAME), 2);
  t.equal((await pool.snapshot()).lastError, undefined);
});

t.test('a take that answers after its acquire has moved on is killed', async (t) => {
  const { store, startFull, takeLock, gone } = await setUp(t);
  const pool = await startFull({ maxIdle: 1 });
  await takeLock();
  const take = store.tryTakeIdleWithMinTtl.bind(store);
  let answer!: (value?: unknown) => void;
  store.tryTakeIdleWithMinTtl = (...args) =>
    new Promise((resolve) => (answer = resolve)).then(() => take(...args));
  t.equal((await pool.acquire()).id, 'sb-2');
  answer();
  await gone('sb-1');
});

t.test('a sandbox that cannot be stored is killed', async (t) => {
  const { server, store, start, gone } = await setUp(t);
  store.putIdle = down;
  const pool = await start({ maxIdle: 1 });
  await eventually('the create', () => server.calls.ping > 0);
  await gone('sb-1');
  t.ok((await pool.snapshot()).failureCount > 0);
});

t.test('a put that is retried after its sandbox was taken does not bring it back', async (t) => {
  const { store, start, idleIds } = await setUp(t);
  const put = store.putIdle.bind(store);
  let taken: string | undefined;
  store.putIdle = async (...args) => {
    const accepted = await put(...args);
    if (taken) return accepted;
    taken = await store.tryTakeIdle(NAME);
    throw new Error('reply lost');
  };
  await filled(await start({ maxIdle: 1 }));
  t.equal(taken, 'sb-1');
  t.same(await idleIds(), ['sb-2']);
});

t.test('a store with only the eight required methods will do', async (t) => {
  const { store, startFull } = await setUp(t);
  const stateStore = Object.fromEntries(
    CORE_METHODS.map((name) => [name, store[name].bind(store)]),
  );
  const pool = await startFull({ stateStore: stateStore as never });
  t.equal((await pool.acquire()).id, 'sb-1');
  await pool.resize(3);
  await filled(pool);
  t.equal(await pool.releaseAllIdle(), 3);
});
