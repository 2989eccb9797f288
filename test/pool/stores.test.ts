import t from 'tap';
import { complianceChecks } from '../../pool/compliance.ts';
import { InMemoryPoolStateStore } from '../../pool/index.ts';
import { RedisPoolStateStore } from '../../pool/redis.ts';
import { requireProgram } from '../support/components.ts';
import { eventually } from '../support/eventually.ts';
import { startRedis } from '../support/redis.ts';
import { startRedisCluster } from './support/redis-cluster.ts';

requireProgram('redis-server');
const [redis, cluster] = await Promise.all([startRedis(t), startRedisCluster(t)]);
t.jobs = 4;

const life = (ttlSeconds: number) => ({ ttlSeconds, writeId: crypto.randomUUID() });

for (const [kind, store] of Object.entries({
  memory: new InMemoryPoolStateStore(),
  Redis: new RedisPoolStateStore({ client: redis.client }),
  'Redis Cluster': new RedisPoolStateStore({ client: cluster.client }),
})) {
  t.test(kind, async (t) => {
    t.jobs = 16;
    for (const { name, run } of complianceChecks(store)) t.test(name, (t) => t.resolves(run()));

    t.test('entries near expiry are reported by the take or reap that removes them', async (t) => {
      for (const ttl of [10, 100, 1000, 10_000])
        await store.putIdle('ttl', `s${ttl}`, undefined, life(ttl));
      t.same(await store.tryTakeIdleWithMinTtl('ttl', 50), {
        sandboxId: 's100',
        discardedAliveSandboxIds: ['s10'],
      });
      t.same(await store.reapExpiredIdleWithMinTtl('ttl', new Date(), 5000), {
        discardedAliveSandboxIds: ['s1000'],
      });
      t.has(await store.snapshotIdleEntries('ttl'), [{ sandboxId: 's10000' }]);
    });

    t.test('entries live 24 hours, and keep their order when put in a burst', async (t) => {
      const ids = ['z', 'y', 'x', 'w', 'v'];
      for (const id of ids) await store.putIdle('day', id);
      const entries = await store.snapshotIdleEntries('day');
      t.same(
        entries.map(({ sandboxId }) => sandboxId),
        ids,
      );
      const hours = (count: number) => new Date(Date.now() + count * 3_600_000);
      await store.reapExpiredIdle('day', hours(23.9));
      t.same(await store.snapshotCounters('day'), { idleCount: 5 });
      await store.reapExpiredIdle('day', hours(24.1));
      t.same(await store.snapshotCounters('day'), { idleCount: 0 });
    });

    t.test('a repeated write does not bring back an entry that was taken', async (t) => {
      const write = life(60);
      await store.putIdle('replay', 'a', undefined, write);
      await store.tryTakeIdle('replay');
      t.equal(await store.putIdle('replay', 'a', 'no longer the leader', write), true);
      t.equal(await store.tryTakeIdle('replay'), undefined);
    });

    t.test('a destroyed pool refuses everything until its tombstone expires', async (t) => {
      await store.setMaxIdle('doomed', 0);
      t.equal(await store.getMaxIdle('doomed'), 0);
      await store.tryAcquirePrimaryLock('doomed', 'me', 60);
      await store.putIdle('doomed', 'a', 'me');
      await store.beginDestroy('doomed', 'admin');
      t.equal(await store.getDestroyState('doomed'), 'DESTROYING');
      t.notOk(await store.tryTakeIdle('doomed'));
      t.notOk(await store.putIdle('doomed', 'b', 'me'));
      t.notOk(await store.renewPrimaryLock('doomed', 'me', 60));
      await t.rejects(store.setMaxIdle('doomed', 1), { code: 'POOL_DESTROYED' });
      await store.clearPoolState('doomed');
      await store.markDestroyed('doomed', 'admin', null);
      await store.beginDestroy('doomed', 'admin');
      t.equal(await store.getDestroyState('doomed'), 'DESTROYED');
      t.notOk(await store.tryAcquirePrimaryLock('doomed', 'me', 60));
      await store.markDestroyed('doomed', 'admin', 0.05);
      await eventually('the name', () => store.tryAcquirePrimaryLock('doomed', 'other', 60));
      t.equal(await store.getMaxIdle('doomed'), undefined);
      t.same(await store.snapshotIdleEntries('doomed'), []);
    });

    t.test('any text is a pool name or an id', async (t) => {
      const names = ['}', '{}', 'a}:idle', 'a', 'a%7D', 'a}', '__proto__', 'ü "/\\\n*'];
      for (const name of names) await store.putIdle(name, name);
      for (const name of names) t.equal(await store.tryTakeIdle(name), name);
    });
  });
}

t.test('pools spread over the nodes of a cluster', async (t) => {
  const store = new RedisPoolStateStore({ client: cluster.client, keyPrefix: 'spread' });
  for (let n = 0; n < 12; n++) await store.putIdle(`pool-${n}`, 'a');
  for (const { client } of cluster.nodes) t.notSame(await client.keys('spread:*'), []);
});
