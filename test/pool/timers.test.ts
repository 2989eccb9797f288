import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { filled, setUp } from './support/setup.ts';

// These run one at a time: the first replaces a global, and the second needs a free event loop.
t.test('filling, refilling after an acquire and resizing need no tick', async (t) => {
  const { server, create } = await setUp(t);
  const pools = [create({ maxIdle: 4 }), create({ maxIdle: 4 })];
  const ticker = t.capture(globalThis, 'setInterval');
  for (const pool of pools) await pool.start();
  ticker.restore();
  t.same(
    ticker().map(({ args }) => args[1]),
    [1000, 1000],
  );

  for (const pool of pools) {
    await Promise.all(pools.map(filled));
    await pool.acquire({ policy: 'FAIL_FAST' });
  }
  await filled(pools[1]);
  await pools[1].resize(6);
  await filled(pools[1]);
  t.equal(server.calls.create, 8);
});

t.test('the lock is kept through a warm-up that outlasts its TTL', async (t) => {
  const { server, start } = await setUp(t);
  const options = {
    maxIdle: 1,
    primaryLockTtlSeconds: 1,
    warmupSandboxPreparer: () => sleep(3000),
  };
  const pools = [await start(options), await start(options)];
  await Promise.all(pools.map(filled));
  t.has(server.calls, { create: 1, kill: 0 });
});
