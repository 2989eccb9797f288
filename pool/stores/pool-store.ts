import { randomUUID } from 'node:crypto';
import type { PoolConfig } from '../config.ts';
import {
  InvalidArgumentException,
  PoolDestroyedException,
  PoolStateStoreUnavailableException,
} from '../errors.ts';
import type { Janitor } from '../lifecycle/janitor.ts';
import { StoreTimeout, withStoreRetry } from './retry.ts';
import type { IdleEntry, PoolStateStore, TakeIdleResult } from './store.ts';

/** Giving up on a put means killing a sandbox that somebody may have taken, so it waits longer. */
const PUT_TIMEOUT_MS = 30_000;

/**
 * A store as one pool sees it: calls are retried and bounded, optional methods are worked around,
 * and every id that leaves the store without reaching a caller goes to the janitor.
 */
export class PoolStore {
  readonly #store: PoolStateStore;
  readonly #config: PoolConfig;
  readonly #name: string;
  readonly #janitor: Janitor;
  #outage: PoolStateStoreUnavailableException | undefined;

  constructor(store: PoolStateStore, config: PoolConfig, janitor: Janitor) {
    this.#store = store;
    this.#config = config;
    this.#name = config.poolName;
    this.#janitor = janitor;
  }

  /** The latest call's failure, until a call succeeds. */
  get outage(): Error | undefined {
    return this.#outage;
  }

  /** While the store is silent, callers should not each wait for it. The tick goes on probing. */
  throwIfSilent(): void {
    if (this.#outage?.cause instanceof StoreTimeout) throw this.#outage;
  }

  async take(minTtlSeconds: number): Promise<string | undefined> {
    let abandoned = false;
    try {
      return await this.#call(async () => {
        const { sandboxId, discardedAliveSandboxIds } = await this.#takeOnce(minTtlSeconds);
        this.#retire(discardedAliveSandboxIds);
        if (abandoned && sandboxId) void this.#janitor.kill(sandboxId, 'taken too late');
        return sandboxId;
      });
    } catch (error) {
      abandoned = true;
      throw error;
    }
  }

  /** False if this process is no longer the leader. */
  async put(sandboxId: string, ttlSeconds: number): Promise<boolean> {
    const write = { ttlSeconds, writeId: randomUUID() };
    const put = (): Promise<unknown> =>
      this.#store.putIdle(this.#name, sandboxId, this.#config.ownerId, write);
    try {
      return (await this.#call(put, PUT_TIMEOUT_MS)) !== false;
    } catch (error) {
      this.forget(sandboxId);
      throw error;
    }
  }

  /** Best effort: an entry that stays is found stale by whoever takes it. */
  forget(sandboxId: string): void {
    this.#call(() => this.#store.removeIdle(this.#name, sandboxId)).catch(() => {});
  }

  reap(minTtlSeconds: number): Promise<void> {
    return this.#call(async () => {
      const now = new Date();
      const reaped = await this.#store.reapExpiredIdleWithMinTtl?.(this.#name, now, minTtlSeconds);
      if (reaped) this.#retire(reaped.discardedAliveSandboxIds);
      else await this.#store.reapExpiredIdle(this.#name, now);
    });
  }

  async idleCount(): Promise<number> {
    return (await this.#call(() => this.#store.snapshotCounters(this.#name))).idleCount;
  }

  async entries(): Promise<IdleEntry[]> {
    const entries = await this.#call(async () => this.#store.snapshotIdleEntries?.(this.#name));
    if (!entries) throw new InvalidArgumentException('stateStore lacks snapshotIdleEntries');
    return entries;
  }

  lock(): Promise<boolean> {
    const { ownerId, primaryLockTtlSeconds: ttl } = this.#config;
    return this.#call(() => this.#store.tryAcquirePrimaryLock(this.#name, ownerId, ttl));
  }

  renewLock(): Promise<boolean> {
    const { ownerId, primaryLockTtlSeconds: ttl } = this.#config;
    return this.#call(() => this.#store.renewPrimaryLock(this.#name, ownerId, ttl));
  }

  unlock(): Promise<void> {
    return this.#call(() => this.#store.releasePrimaryLock(this.#name, this.#config.ownerId));
  }

  maxIdle(): Promise<number | undefined> {
    return this.#call(async () => (await this.#store.getMaxIdle?.(this.#name)) ?? undefined);
  }

  saveSettings(maxIdle: number): Promise<void> {
    return this.#call(async () => {
      await this.#store.setIdleEntryTtl?.(this.#name, this.#config.idleTimeoutSeconds);
      await this.#store.setMaxIdle?.(this.#name, maxIdle);
    });
  }

  async throwIfDestroyed(): Promise<void> {
    const state = await this.#call(async () => this.#store.getDestroyState?.(this.#name));
    if (state && state !== 'ACTIVE') {
      throw new PoolDestroyedException(`Pool "${this.#name}" is ${state}`);
    }
  }

  async #takeOnce(minTtlSeconds: number): Promise<TakeIdleResult> {
    return (
      (await this.#store.tryTakeIdleWithMinTtl?.(this.#name, minTtlSeconds)) ?? {
        sandboxId: (await this.#store.tryTakeIdle(this.#name)) ?? undefined,
        discardedAliveSandboxIds: [],
      }
    );
  }

  #retire(sandboxIds: string[]): void {
    for (const sandboxId of sandboxIds) void this.#janitor.kill(sandboxId, 'near expiry');
  }

  async #call<T>(call: () => Promise<T>, timeoutMs?: number): Promise<T> {
    try {
      const result = await withStoreRetry(call, timeoutMs);
      this.#outage = undefined;
      return result;
    } catch (error) {
      if (error instanceof PoolStateStoreUnavailableException) this.#outage = error;
      throw error;
    }
  }
}
