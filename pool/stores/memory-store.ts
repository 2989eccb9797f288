/* eslint-disable @typescript-eslint/require-await -- The interface is asynchronous; having no
   await is what makes each method here atomic. */
import { LRUCache } from 'lru-cache';
import type { PoolDestroyState } from '../enums.ts';
import { PoolDestroyedException } from '../errors.ts';
import {
  DEFAULT_IDLE_TTL_SECONDS,
  type FullStore,
  type IdleEntry,
  type IdleWrite,
  type ReapResult,
  type StoreCounters,
  type TakeIdleResult,
} from './store.ts';

interface PoolRecord {
  /** Expiry by sandbox id, oldest entry first. */
  idle: Map<string, number>;
  lock?: { ownerId: string; expiresAt: number };
  maxIdle?: number;
  idleTtlSeconds?: number;
}

/** For pools within one process. */
export class InMemoryPoolStateStore implements FullStore {
  readonly #pools = new Map<string, PoolRecord>();
  readonly #fences = new Map<string, { state: PoolDestroyState; expiresAt: number }>();
  readonly #appliedWrites = new LRUCache<string, true>({ max: 10_000 });

  async tryTakeIdle(poolName: string): Promise<string | undefined> {
    return this.#take(poolName);
  }

  async tryTakeIdleWithMinTtl(poolName: string, minTtlSeconds: number): Promise<TakeIdleResult> {
    const discardedAliveSandboxIds = this.#reap(poolName, Date.now() + minTtlSeconds * 1000);
    return { sandboxId: this.#take(poolName), discardedAliveSandboxIds };
  }

  async putIdle(
    poolName: string,
    sandboxId: string,
    ownerId?: string,
    write?: IdleWrite,
  ): Promise<boolean> {
    if (write && this.#appliedWrites.has(write.writeId)) return true;
    if (!this.#isActive(poolName)) return false;
    if (ownerId !== undefined && this.#leader(poolName) !== ownerId) return false;
    const { idle, idleTtlSeconds = DEFAULT_IDLE_TTL_SECONDS } = this.#pool(poolName);
    const ttlSeconds = Math.min(idleTtlSeconds, write?.ttlSeconds ?? Infinity);
    if (!idle.has(sandboxId)) idle.set(sandboxId, Date.now() + ttlSeconds * 1000);
    if (write) this.#appliedWrites.set(write.writeId, true);
    return true;
  }

  async removeIdle(poolName: string, sandboxId: string): Promise<void> {
    this.#pool(poolName).idle.delete(sandboxId);
  }

  async tryAcquirePrimaryLock(
    poolName: string,
    ownerId: string,
    ttlSeconds: number,
  ): Promise<boolean> {
    const isOpen = (this.#leader(poolName) ?? ownerId) === ownerId;
    return isOpen && this.#lock(poolName, ownerId, ttlSeconds);
  }

  async renewPrimaryLock(poolName: string, ownerId: string, ttlSeconds: number): Promise<boolean> {
    return this.#leader(poolName) === ownerId && this.#lock(poolName, ownerId, ttlSeconds);
  }

  async releasePrimaryLock(poolName: string, ownerId: string): Promise<void> {
    if (this.#leader(poolName) === ownerId) this.#pool(poolName).lock = undefined;
  }

  async reapExpiredIdle(poolName: string, now = new Date()): Promise<void> {
    this.#reap(poolName, Number(now));
  }

  async reapExpiredIdleWithMinTtl(
    poolName: string,
    now: Date,
    minTtlSeconds: number,
  ): Promise<ReapResult> {
    return { discardedAliveSandboxIds: this.#reap(poolName, Number(now) + minTtlSeconds * 1000) };
  }

  async snapshotCounters(poolName: string): Promise<StoreCounters> {
    return { idleCount: this.#live(poolName).length };
  }

  async snapshotIdleEntries(poolName: string): Promise<IdleEntry[]> {
    return this.#live(poolName).map(([sandboxId, at]) => ({ sandboxId, expiresAt: new Date(at) }));
  }

  async getMaxIdle(poolName: string): Promise<number | undefined> {
    return this.#pool(poolName).maxIdle;
  }

  async setMaxIdle(poolName: string, maxIdle: number): Promise<void> {
    this.#activePool(poolName).maxIdle = maxIdle;
  }

  async setIdleEntryTtl(poolName: string, ttlSeconds: number): Promise<void> {
    this.#activePool(poolName).idleTtlSeconds = ttlSeconds;
  }

  async getDestroyState(poolName: string): Promise<PoolDestroyState> {
    return this.#destroyState(poolName);
  }

  async beginDestroy(poolName: string, _ownerId: string): Promise<void> {
    if (!this.#isActive(poolName)) return;
    this.#fences.set(poolName, { state: 'DESTROYING', expiresAt: Infinity });
  }

  async clearPoolState(poolName: string): Promise<void> {
    this.#pools.delete(poolName);
  }

  async markDestroyed(
    poolName: string,
    _ownerId: string,
    ttlSeconds: number | null,
  ): Promise<void> {
    const expiresAt = Date.now() + (ttlSeconds ?? Infinity) * 1000;
    this.#fences.set(poolName, { state: 'DESTROYED', expiresAt });
  }

  #pool(poolName: string): PoolRecord {
    const pool = this.#pools.get(poolName) ?? { idle: new Map<string, number>() };
    this.#pools.set(poolName, pool);
    return pool;
  }

  #activePool(poolName: string): PoolRecord {
    if (!this.#isActive(poolName))
      throw new PoolDestroyedException(`Pool "${poolName}" is destroyed`);
    return this.#pool(poolName);
  }

  #destroyState(poolName: string): PoolDestroyState {
    const fence = this.#fences.get(poolName);
    return fence && fence.expiresAt > Date.now() ? fence.state : 'ACTIVE';
  }

  #isActive(poolName: string): boolean {
    return this.#destroyState(poolName) === 'ACTIVE';
  }

  #leader(poolName: string): string | undefined {
    const { lock } = this.#pool(poolName);
    return lock && lock.expiresAt > Date.now() ? lock.ownerId : undefined;
  }

  #lock(poolName: string, ownerId: string, ttlSeconds: number): boolean {
    if (!this.#isActive(poolName)) return false;
    this.#pool(poolName).lock = { ownerId, expiresAt: Date.now() + ttlSeconds * 1000 };
    return true;
  }

  #live(poolName: string): [string, number][] {
    const now = Date.now();
    return [...this.#pool(poolName).idle].filter(([, expiresAt]) => expiresAt > now);
  }

  #take(poolName: string): string | undefined {
    if (!this.#isActive(poolName)) return undefined;
    const sandboxId = this.#live(poolName)[0]?.[0];
    if (sandboxId !== undefined) this.#pool(poolName).idle.delete(sandboxId);
    return sandboxId;
  }

  #reap(poolName: string, cutoff: number): string[] {
    const { idle } = this.#pool(poolName);
    const due = [...idle].filter(([, expiresAt]) => expiresAt <= cutoff).map(([id]) => id);
    for (const sandboxId of due) idle.delete(sandboxId);
    return due;
  }
}
