import type { PoolDestroyState } from '../enums.ts';

export const DEFAULT_IDLE_TTL_SECONDS = 86_400;

export interface IdleEntry {
  sandboxId: string;
  expiresAt: Date;
}

export interface IdleWrite {
  /** What is left of the sandbox's life. The entry must not outlive it. */
  ttlSeconds: number;
  /**
   * The same in each retry. A write that was applied once must change nothing the second time,
   * even if the entry has been taken since: that would hand one sandbox to two callers.
   */
  writeId: string;
}

export interface ReapResult {
  /** Entries removed for their age. The caller kills their sandboxes. */
  discardedAliveSandboxIds: string[];
}

export interface TakeIdleResult extends ReapResult {
  sandboxId?: string;
}

export interface StoreCounters {
  idleCount: number;
}

/** What every store provides. Each method is atomic, and sees only the pool that it names. */
export interface CoreStore {
  /** Removes and returns the oldest entry that has not expired. */
  tryTakeIdle(poolName: string): Promise<string | null | undefined>;
  /** Gives `false`, and writes nothing, if an `ownerId` is given and does not hold the lock. */
  putIdle(
    poolName: string,
    sandboxId: string,
    ownerId?: string,
    write?: IdleWrite,
  ): Promise<boolean | void>;
  /** Does nothing if there is no such entry. */
  removeIdle(poolName: string, sandboxId: string): Promise<void>;
  /** Also succeeds for the owner that holds the lock already. */
  tryAcquirePrimaryLock(poolName: string, ownerId: string, ttlSeconds: number): Promise<boolean>;
  /** Gives `false`, and changes nothing, unless `ownerId` holds the lock. */
  renewPrimaryLock(poolName: string, ownerId: string, ttlSeconds: number): Promise<boolean>;
  /** Does nothing unless `ownerId` holds the lock. */
  releasePrimaryLock(poolName: string, ownerId: string): Promise<void>;
  /** Removes what has expired by `now`. May do nothing if the backend expires entries itself. */
  reapExpiredIdle(poolName: string, now: Date): Promise<void>;
  /** May lag behind the entries, but must catch up. */
  snapshotCounters(poolName: string): Promise<StoreCounters>;
}

/** Every method that a pool can use. Both bundled stores have them all. */
export interface FullStore extends CoreStore {
  /** Removes and reports the entries with less life left, then takes the oldest of the rest. */
  tryTakeIdleWithMinTtl(poolName: string, minRemainingTtlSeconds: number): Promise<TakeIdleResult>;
  /** Removes and reports the entries that have less life left at `now`. */
  reapExpiredIdleWithMinTtl(
    poolName: string,
    now: Date,
    minRemainingTtlSeconds: number,
  ): Promise<ReapResult>;
  /** The entries that have not expired, oldest first. */
  snapshotIdleEntries(poolName: string): Promise<IdleEntry[]>;
  /** What `setMaxIdle` stored last, from any process. */
  getMaxIdle(poolName: string): Promise<number | null | undefined>;
  setMaxIdle(poolName: string, maxIdle: number): Promise<void>;
  /** Applies to entries that are put from now on. */
  setIdleEntryTtl(poolName: string, ttlSeconds: number): Promise<void>;
  /** `ACTIVE` for a pool that is unknown, or whose tombstone has expired. */
  getDestroyState(poolName: string): Promise<PoolDestroyState>;
  /** From here on takes, puts and locks are refused, and settings throw POOL_DESTROYED. */
  beginDestroy(poolName: string, ownerId: string): Promise<void>;
  /** Removes the entries, the lock and the settings, but not the destroy state. */
  clearPoolState(poolName: string): Promise<void>;
  /** The name is free again after the TTL, or never if that is `null`. */
  markDestroyed(
    poolName: string,
    ownerId: string,
    tombstoneTtlSeconds: number | null,
  ): Promise<void>;
}

export type PoolStateStore = CoreStore & Partial<FullStore>;

export const CORE_METHODS: (keyof CoreStore)[] = [
  'tryTakeIdle',
  'putIdle',
  'removeIdle',
  'tryAcquirePrimaryLock',
  'renewPrimaryLock',
  'releasePrimaryLock',
  'reapExpiredIdle',
  'snapshotCounters',
];
