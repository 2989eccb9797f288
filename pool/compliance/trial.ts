import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import type { PoolStateStore } from '../stores/store.ts';
import { pause } from '../waiting.ts';

export const LEADER = 'leader';
export const LONG_TTL_SECONDS = 60;

export interface Timing {
  shortTtlSeconds: number;
  settleSeconds: number;
}

/** One row's use of a store, under pool names of its own. */
export class Trial {
  readonly store: PoolStateStore;
  readonly timing: Timing;
  readonly pool = `compliance-${randomUUID()}`;
  readonly otherPool = `${this.pool}:other`;

  constructor(store: PoolStateStore, timing: Timing) {
    this.store = store;
    this.timing = timing;
  }

  lock(ownerId: string, ttlSeconds = LONG_TTL_SECONDS, pool = this.pool): Promise<boolean> {
    return this.store.tryAcquirePrimaryLock(pool, ownerId, ttlSeconds);
  }

  async lead(pool = this.pool): Promise<void> {
    assert.ok(await this.lock(LEADER, LONG_TTL_SECONDS, pool), 'a free lock was refused');
  }

  async put(sandboxIds: string[], pool = this.pool): Promise<void> {
    for (const sandboxId of sandboxIds) {
      const accepted = await this.store.putIdle(pool, sandboxId, LEADER);
      assert.notEqual(accepted, false, "the leader's put was rejected");
    }
  }

  /** The ways to take that this store has. A pool prefers the second, so both must hold. */
  takers(pool = this.pool): (() => Promise<string | undefined>)[] {
    const { store } = this;
    const plain = async (): Promise<string | undefined> =>
      (await store.tryTakeIdle(pool)) ?? undefined;
    const withMinTtl = async (): Promise<string | undefined> =>
      (await store.tryTakeIdleWithMinTtl?.(pool, 0))?.sandboxId ?? undefined;
    return store.tryTakeIdleWithMinTtl ? [plain, withMinTtl] : [plain];
  }

  /** Takes until the pool is empty. The bound is for a store that never removes what it gives. */
  async takeAll(pool = this.pool): Promise<string[]> {
    const taken: string[] = [];
    while (taken.length < 200) {
      const sandboxId = await this.store.tryTakeIdle(pool);
      if (!sandboxId) break;
      taken.push(sandboxId);
    }
    return taken;
  }

  async eventually(probe: () => Promise<boolean>, failure: string): Promise<void> {
    const deadline = performance.now() + this.timing.settleSeconds * 1000;
    while (!(await probe())) {
      assert.ok(performance.now() < deadline, failure);
      await pause(20);
    }
  }

  expectCount(expected: number): Promise<void> {
    return this.eventually(
      async () => (await this.store.snapshotCounters(this.pool)).idleCount === expected,
      `idleCount did not settle at ${expected}`,
    );
  }

  outlastShortTtl(): Promise<void> {
    return pause(this.timing.shortTtlSeconds * 1100);
  }

  async cleanUp(): Promise<void> {
    for (const pool of [this.pool, this.otherPool]) {
      if (this.store.clearPoolState) await this.store.clearPoolState(pool);
      else await this.takeAll(pool);
    }
  }
}
