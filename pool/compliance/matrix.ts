import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { DEFAULT_IDLE_TTL_SECONDS } from '../stores/store.ts';
import { pause } from '../waiting.ts';
import { LEADER, type Trial } from './trial.ts';

function names(prefix: string, count: number): string[] {
  return Array.from({ length: count }, (_, index) => `${prefix}-${index}`);
}

/** A store may refuse by its answer or by throwing. What counts is that nothing changes. */
function refusal(call: Promise<unknown>): Promise<unknown> {
  return call.catch(() => false);
}

/** The contract of a store, one row for each area. */
export const MATRIX: Record<string, (trial: Trial) => Promise<void>> = {
  async 'Atomic idle take'(trial) {
    await trial.lock();
    for (const [way, take] of trial.takers().entries()) {
      for (const sandboxId of names(`only-${way}`, 10)) {
        await trial.put([sandboxId]);
        const taken = await Promise.all(Array.from({ length: 8 }, take));
        assert.deepEqual(taken.filter(Boolean), [sandboxId], 'exactly one taker must get an entry');
      }
    }
  },

  async 'Idempotent put'(trial) {
    await trial.lock();
    await trial.put(['a', 'a']);
    await Promise.all([trial.put(['a']), trial.put(['a'])]);
    await trial.expectCount(1);
    assert.deepEqual(await trial.takeAll(), ['a'], 'repeated puts must leave one entry');
  },

  async 'Idempotent remove'(trial) {
    await trial.lock();
    await trial.put(['a', 'b']);
    for (const sandboxId of ['a', 'a', 'never-put']) {
      await trial.store.removeIdle(trial.pool, sandboxId);
    }
    assert.deepEqual(await trial.takeAll(), ['b'], 'a remove must remove its entry and no other');
  },

  async 'FIFO preference'(trial) {
    await trial.lock();
    for (const [way, take] of trial.takers().entries()) {
      // Neither rising nor falling, so that an order by id does not pass.
      const order = ['m', 'z', 'a', 'q', 'c'].map((letter) => `${letter}-${way}`);
      for (const sandboxId of order) {
        await trial.put([sandboxId]);
        await pause(10);
      }
      for (const oldest of order) assert.equal(await take(), oldest, 'the oldest must go first');
    }
  },

  async 'Primary lock acquire'(trial) {
    const owners = names('owner', 8);
    const granted = await Promise.all(owners.map((owner) => trial.tryLock(owner)));
    assert.equal(granted.filter(Boolean).length, 1, 'exactly one contender must get the lock');
    assert.ok(!(await trial.tryLock('latecomer')), 'a held lock was given away');
    for (const winner of owners.filter((_, index) => granted[index])) {
      await trial.store.releasePrimaryLock(trial.pool, winner);
    }
    assert.ok(await trial.tryLock('latecomer'), 'a released lock was refused');
  },

  async 'Primary lock renew'(trial) {
    const { store, pool } = trial;
    const renew = (ownerId: string): Promise<unknown> =>
      refusal(store.renewPrimaryLock(pool, ownerId, trial.longTtlSeconds));
    await trial.lock(LEADER, pool, trial.shortTtlSeconds);
    assert.ok(await renew(LEADER), 'the owner could not renew');
    assert.ok(!(await renew('other')), 'a non-owner renewed the lock');
    await refusal(store.releasePrimaryLock(pool, 'other'));
    await trial.outlastShortTtl();
    assert.ok(await renew(LEADER), 'the owner lost a lock that it had renewed');
  },

  async 'Primary lock failover'(trial) {
    await trial.lock('crashed', trial.pool, trial.shortTtlSeconds);
    await trial.outlastShortTtl();
    await trial.eventually(() => trial.tryLock(LEADER), 'the lock did not expire');
    await trial.put(['a']);
    assert.deepEqual(await trial.takeAll(), ['a'], 'the new leader could not replenish');
  },

  async 'Idle TTL expiry'(trial) {
    const { store, pool } = trial;
    await trial.lock();
    await trial.put(['young']);
    await store.reapExpiredIdle(pool, new Date());
    assert.deepEqual(await trial.takeAll(), ['young'], 'an entry was reaped before its time');

    if (store.setIdleEntryTtl) {
      await store.setIdleEntryTtl(pool, trial.shortTtlSeconds);
      for (const [way, take] of trial.takers().entries()) {
        await trial.put([`taken-${way}`, `left-${way}`]);
        await trial.outlastShortTtl();
        assert.equal(await take(), undefined, 'an expired entry was handed out');
      }
      await store.reapExpiredIdle(pool, new Date());
    } else {
      // Either will do: a backend that expires entries by itself need not reap, and one with a
      // fixed TTL can be shown the future only through the reap's `now`.
      await trial.put(['old'], pool, { ttlSeconds: trial.shortTtlSeconds, writeId: randomUUID() });
      await trial.outlastShortTtl();
      await store.reapExpiredIdle(pool, new Date(Date.now() + DEFAULT_IDLE_TTL_SECONDS * 1000));
    }
    assert.deepEqual(await trial.takeAll(), [], 'an expired entry was handed out');
    await trial.expectCount(0);
  },

  async 'Reconcile write ownership'(trial) {
    const { store, pool } = trial;
    await refusal(store.putIdle(pool, 'without-any-leader', 'follower'));
    await trial.lock('former');
    await store.releasePrimaryLock(pool, 'former');
    await trial.lock();
    for (const ownerId of ['follower', 'former']) {
      const answer = await refusal(store.putIdle(pool, `from-${ownerId}`, ownerId));
      assert.equal(answer, false, `a ${ownerId}'s put must give false or throw`);
    }
    await trial.put(['from-leader']);
    assert.deepEqual(await trial.takeAll(), ['from-leader'], "only the leader's put may apply");
  },

  async 'Pool isolation'(trial) {
    const { store, pool, otherPool } = trial;
    await trial.lock();
    assert.ok(await trial.tryLock('neighbour', otherPool), 'two pools share a lock');
    await store.releasePrimaryLock(otherPool, 'neighbour');
    await trial.lock(LEADER, otherPool);
    await trial.put(['a', 'b', 'c']);
    await trial.put(['a', 'b'], otherPool);
    await store.removeIdle(otherPool, 'a');
    assert.deepEqual(await trial.takeAll(otherPool), ['b'], "a pool gave out another's entries");
    const left = await trial.takeAll(pool);
    assert.deepEqual(left.sort(), ['a', 'b', 'c'], 'a pool lost entries to another');
  },

  async 'Eventual counters'(trial) {
    const { store, pool } = trial;
    await trial.lock();
    const added = names('sandbox', 60);
    const gone = new Set<unknown>();
    await Promise.all(
      added.map(async (sandboxId, index) => {
        await trial.put([sandboxId]);
        if (index % 3 === 0) gone.add(await store.tryTakeIdle(pool));
        if (index % 5 === 0)
          await store.removeIdle(pool, sandboxId).then(() => gone.add(sandboxId));
        if (index % 7 === 0) {
          const stray = `stray-${index}`;
          if ((await refusal(store.putIdle(pool, stray, 'follower'))) !== false) added.push(stray);
        }
      }),
    );
    const members = added.filter((sandboxId) => !gone.has(sandboxId));
    await trial.expectCount(members.length);
    assert.equal((await trial.takeAll()).length, members.length, 'idleCount was not the truth');
    await trial.expectCount(0);
  },
};
