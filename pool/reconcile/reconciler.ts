import { codeOf, messageOf, PoolNotRunningException } from '../errors.ts';
import type { Parts } from '../parts.ts';
import { InFlight, pause } from '../waiting.ts';
import { afterFailure, HEALTHY, inBackoff, type Health } from './health.ts';
import { Lease } from './lease.ts';
import { plan } from './plan.ts';
import type { Target } from './target.ts';
import { warmUp } from './warm-up.ts';

const TICK_MS = 1000;

interface Listener {
  onHealthChange(): void;
  onDestroyed(error: Error): void;
}

/**
 * Keeps the store at its target, from a start to the next shutdown. The lock is held only while
 * there is work, so whichever process takes a sandbox can begin to replace it at once.
 */
export class Reconciler {
  readonly warmUps = new InFlight();
  readonly #parts: Parts;
  readonly #target: Target;
  readonly #listener: Listener;
  readonly #ticker = setInterval(() => this.wake(), TICK_MS);
  #health = HEALTHY;
  #lease: Lease | undefined;
  #passes: Promise<void> | undefined;
  #passWanted = false;
  #stopped = false;
  #nextCreateAt = 0;

  constructor(parts: Parts, target: Target, listener: Listener) {
    this.#parts = parts;
    this.#target = target;
    this.#listener = listener;
  }

  get health(): Health {
    return this.#health;
  }

  /** Asks for a pass. Any number of requests during one pass lead to one more. */
  wake(): void {
    if (this.#stopped) return;
    this.#passWanted = true;
    this.#passes ??= this.#runPasses();
  }

  /** Resolves once the lock is given up. Warm-ups in flight go on only to kill their sandboxes. */
  async stop(): Promise<void> {
    this.#stopped = true;
    clearInterval(this.#ticker);
    this.#lease?.end(new PoolNotRunningException());
    await this.#passes;
    await this.#stepDown().catch((error: unknown) => this.#report(error));
  }

  async #runPasses(): Promise<void> {
    while (this.#passWanted && !this.#stopped) {
      this.#passWanted = false;
      await this.#pass().catch((error: unknown) => this.#report(error));
    }
    this.#passes = undefined;
  }

  async #pass(): Promise<void> {
    const { store, config, telemetry } = this.#parts;
    await store.throwIfDestroyed();
    await this.#target.sync();
    if (this.#stopped) return;
    if (!this.#lease || this.#lease.signal.aborted) {
      this.#lease = await Lease.tryAcquire(store, config.primaryLockTtlSeconds);
    }
    if (!this.#lease) return telemetry.idle(await store.idleCount());
    try {
      await this.#lead(this.#lease);
    } finally {
      if (this.warmUps.size === 0) await this.#stepDown();
    }
  }

  async #lead(lease: Lease): Promise<void> {
    const { store, config, janitor, telemetry } = this.#parts;
    await store.reap(config.acquireMinRemainingTtlSeconds);
    // Read first: a warm-up that ends meanwhile is then counted twice, never missed.
    const warming = this.warmUps.size;
    const idle = await store.idleCount();
    telemetry.idle(idle);
    const { create, kill } = plan({
      maxIdle: this.#target.value,
      idle,
      warming,
      warmupConcurrency: config.warmupConcurrency,
      backoff: inBackoff(this.#health, performance.now()),
    });
    if (create + kill === 0) return;
    await lease.confirm();
    for (let started = 0; started < create && !this.#stopped; started++) {
      // After a failure the next try waits for the tick, so that a failing server is not hammered.
      void this.warmUps.track(this.#warmUp(lease)).then((added) => added && this.wake());
    }
    for (let killed = 0; killed < kill && !this.#stopped; killed++) {
      const sandboxId = await store.take(0);
      if (sandboxId) void janitor.kill(sandboxId, 'surplus');
    }
  }

  async #warmUp(lease: Lease): Promise<boolean> {
    const { config, telemetry } = this.#parts;
    const startAt = Math.max(performance.now(), this.#nextCreateAt);
    this.#nextCreateAt = startAt + 1000 / config.warmupCreateQps;
    try {
      await pause(startAt - performance.now(), lease.signal);
      await warmUp(this.#parts, lease);
      this.#setHealth(HEALTHY);
      return true;
    } catch (error) {
      if (this.#stopped) return false;
      const message = messageOf(error);
      telemetry.count('create_failure_total', { code: codeOf(error) });
      telemetry.log('warn', 'warm-up failed', { error: message });
      const now = performance.now();
      this.#setHealth(afterFailure(this.#health, message, config.degradedThreshold, now));
      return false;
    }
  }

  #setHealth(health: Health): void {
    this.#health = health;
    this.#listener.onHealthChange();
  }

  async #stepDown(): Promise<void> {
    if (!this.#lease) return;
    this.#lease.end();
    this.#lease = undefined;
    await this.#parts.store.unlock();
  }

  #report(error: unknown): void {
    const code = codeOf(error);
    if (code === 'POOL_DESTROYED') this.#listener.onDestroyed(error as Error);
    else if (code !== 'POOL_NOT_RUNNING') {
      this.#parts.telemetry.log('warn', 'reconcile failed', { error: messageOf(error) });
    }
  }
}
