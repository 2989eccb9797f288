import type { PoolStore } from '../stores/pool-store.ts';
import { pause, sharedAbortController } from '../waiting.ts';

export class LockLost extends Error {
  readonly code = 'PRIMARY_LOCK_LOST';

  constructor() {
    super('The primary lock was lost');
  }
}

/** One spell as leader. It renews the lock, however long warm-ups take, until it is ended. */
export class Lease {
  readonly #store: PoolStore;
  readonly #ttlMs: number;
  readonly #controller = sharedAbortController();
  #expiry: NodeJS.Timeout | undefined;

  static async tryAcquire(store: PoolStore, ttlSeconds: number): Promise<Lease | undefined> {
    const askedAt = performance.now();
    return (await store.lock()) ? new Lease(store, ttlSeconds * 1000, askedAt) : undefined;
  }

  private constructor(store: PoolStore, ttlMs: number, askedAt: number) {
    this.#store = store;
    this.#ttlMs = ttlMs;
    this.#extend(askedAt);
    void this.#heartbeat();
  }

  /** Aborts when the lock is lost or the lease is ended. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Renews the lock now. Throws unless it is certainly held. */
  async confirm(): Promise<void> {
    this.signal.throwIfAborted();
    const askedAt = performance.now();
    if (!(await this.#store.renewLock())) this.end(new LockLost());
    this.signal.throwIfAborted();
    this.#extend(askedAt);
  }

  end(reason?: Error): void {
    clearTimeout(this.#expiry);
    this.#controller.abort(reason);
  }

  /** A leader that cannot reach the store steps down by the time that another may step up. */
  #extend(askedAt: number): void {
    clearTimeout(this.#expiry);
    const leftMs = Math.max(0, askedAt + this.#ttlMs - performance.now());
    this.#expiry = setTimeout(() => this.end(new LockLost()), leftMs);
  }

  async #heartbeat(): Promise<void> {
    while (!this.signal.aborted) {
      await pause(this.#ttlMs / 3, this.signal);
      // One missed beat is no loss; the expiry timer decides.
      await this.confirm().catch(() => {});
    }
  }
}
