import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import type { IdleWrite, PoolStateStore } from '../stores/store.ts';
import { pause } from '../waiting.ts';

export const LEADER = 'leader';

export interface ComplianceOptions {
  /** The TTL of the locks and entries whose expiry is awaited. 1 by default. */
  shortTtlSeconds?: number;
  /** How long counters and lock expiry may lag. 2 by default. */
  settleSeconds?: number;
}

/** One row's use of a store, under pool names of its own. */
export class Trial {
  readonly store: PoolStateStore;
  readonly shortTtlSeconds: number;
  /** Outlasts the waits of any row. */
  readonly longTtlSeconds: number;
  readonly pool = `compliance-${randomUUID()}`;
  readonly otherPool = `${this.pool}:other`;
  readonly #settleSeconds: number;

  constructor(store: PoolStateStore, options: ComplianceOptions) {
    this.store = store;
    this.shortTtlSeconds = options.shortTtlSeconds ?? 1;
    this.longTtlSeconds = 60 + Math.ceil(3 * this.shortTtlSeconds);
    this.#settleSeconds = options.settleSeconds ?? 2;
  }

  tryLock(ownerId: string, pool = this.pool, ttlSeconds = this.longTtlSeconds): Promise<boolean> {
    return this.store.tryAcquirePrimaryLock(pool, ownerId, ttlSeconds);
  }

  async lock(ownerId = LEADER, pool = this.pool, ttlSeconds?: number): Promise<void> {
    assert.ok(await this.tryLock(ownerId, pool, ttlSeconds), 'a free lock was refused');
  }

  async put(sandboxIds: string[], pool = this.pool, write?: IdleWrite): Promise<void> {
    for (const sandboxId of sandboxIds) {
      const accepted = await this.store.putIdle(pool, sandboxId, LEADER, write);
      assert.notEqual(accepted, false, "the leader's put was rejected");
    }
  }

  /** The ways to take that this store has. A pool prefers the second, so both must hold. */
  takers(): (() => Promise<string | undefined>)[] {
    const { store, pool } = this;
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
    const deadline = performance.now() + this.#settleSeconds * 1000;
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
    return pause(this.shortTtlSeconds * 1100);
  }

  async cleanUp(): Promise<void> {
    for (const pool of [this.pool, this.otherPool]) {
      if (this.store.clearPoolState) await this.store.clearPoolState(pool);
      else await this.takeAll(pool);
    }
  }
}
