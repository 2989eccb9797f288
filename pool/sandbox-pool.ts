import { POOL_OPTION_RULES, resolveAcquire, resolveConfig } from './config.ts';
import type { PoolLifecycleState, PoolState } from './enums.ts';
import { PoolNotRunningException, PoolStateStoreUnavailableException } from './errors.ts';
import type { SandboxAcquireOptions, SandboxPoolOptions } from './options.ts';
import { assembleParts, type Parts } from './parts.ts';
import { HEALTHY, inBackoff } from './reconcile/health.ts';
import { Reconciler } from './reconcile/reconciler.ts';
import { Target } from './reconcile/target.ts';
import { Run } from './run.ts';
import { loadSdk, type Sandbox } from './sdk.ts';
import type { IdleEntry } from './stores/store.ts';
import type { PoolMetrics } from './telemetry.ts';
import { check, flag } from './validation.ts';

export interface PoolSnapshot {
  state: PoolState;
  lifecycleState: PoolLifecycleState;
  /** The last known count, while the store is unavailable. */
  idleCount: number;
  maxIdle: number;
  /** Failed warm-ups in a row. */
  failureCount: number;
  backoffActive: boolean;
  lastError?: string;
  /** Acquires and warm-ups. */
  inFlightOperations: number;
  metrics: PoolMetrics;
}

/** An outage of the store degrades a pool; it does not stop it. */
function tolerateOutage(error: unknown): void {
  if (!(error instanceof PoolStateStoreUnavailableException)) throw error;
}

/** Keeps sandboxes ready, and hands each out once. The caller kills what it acquires. */
export class SandboxPool {
  readonly #parts: Parts;
  readonly #target: Target;
  #lifecycle: PoolLifecycleState = 'NOT_STARTED';
  #state: PoolState = 'STOPPED';
  #run: Run | undefined;
  #starting: Promise<void> | undefined;
  #stopping: Promise<void> | undefined;
  /** Why the pool stopped by itself. */
  #destroyed: Error | undefined;

  /** Checks the options. Nothing is contacted before `start`. */
  static create(options: SandboxPoolOptions): SandboxPool {
    return new SandboxPool(options);
  }

  private constructor(options: SandboxPoolOptions) {
    this.#parts = assembleParts(resolveConfig(options));
    this.#target = new Target(this.#parts.store, options.maxIdle);
    for (const option of Object.keys(options).filter((name) => !(name in POOL_OPTION_RULES))) {
      this.#parts.telemetry.log('warn', 'unknown option ignored', { option });
    }
  }

  /** Begins to fill the pool, without waiting for that. A stopped pool may be started again. */
  async start(): Promise<void> {
    if (this.#stopping) await this.#stopping;
    if (this.#lifecycle === 'RUNNING') return;
    await (this.#starting ??= this.#start().finally(() => (this.#starting = undefined)));
  }

  async acquire(options: SandboxAcquireOptions = {}): Promise<Sandbox> {
    const run = this.#lifecycle === 'RUNNING' ? this.#run : undefined;
    if (run) return run.acquire(resolveAcquire(options, this.#parts.config), options.signal);
    const message = `Pool "${this.#parts.config.poolName}" is ${this.#lifecycle}`;
    await loadSdk();
    throw this.#destroyed ?? new PoolNotRunningException(message);
  }

  /** Sets the target for every process of the pool, without waiting for it to be reached. */
  async resize(maxIdle: number): Promise<void> {
    check('maxIdle', maxIdle, POOL_OPTION_RULES.maxIdle);
    await this.#target.set(maxIdle);
    this.#run?.reconciler.wake();
  }

  /** Kills the idle sandboxes and says how many there were. A running pool then refills. */
  async releaseAllIdle(): Promise<number> {
    const { store, janitor } = this.#parts;
    await loadSdk();
    const kills: Promise<boolean>[] = [];
    // Bounded by the count, or it would race the refill for ever.
    for (let left = await store.idleCount(); left > 0; left--) {
      const sandboxId = await store.take(0);
      if (!sandboxId) break;
      kills.push(janitor.kill(sandboxId, 'released'));
    }
    return (await Promise.all(kills)).length;
  }

  async snapshot(): Promise<PoolSnapshot> {
    const { store, telemetry } = this.#parts;
    await store.idleCount().then((count) => telemetry.idle(count), tolerateOutage);
    const health = this.#run?.reconciler.health ?? HEALTHY;
    const metrics = telemetry.snapshot();
    return {
      state: this.#state,
      lifecycleState: this.#lifecycle,
      idleCount: metrics.pool_idle,
      maxIdle: this.#target.value,
      failureCount: health.failureCount,
      backoffActive: inBackoff(health, performance.now()),
      lastError: (this.#destroyed ?? store.outage)?.message ?? health.lastError,
      inFlightOperations: this.#run?.inFlight ?? 0,
      metrics,
    };
  }

  snapshotIdleEntries(): Promise<IdleEntry[]> {
    return this.#parts.store.entries();
  }

  /** Idle sandboxes stay in the caller's store, and acquired ones with their callers. */
  async shutdown(graceful = true): Promise<void> {
    check('graceful', graceful, flag);
    if (this.#starting) await this.#starting.catch(() => {});
    const run = this.#run;
    if (!run) return this.#enter('STOPPED');
    if (this.#lifecycle === 'RUNNING') {
      if (graceful) this.#enter('DRAINING');
      this.#stopping = this.#stop(run).finally(() => (this.#stopping = undefined));
    }
    if (!graceful) this.#halt(run);
    await this.#stopping;
  }

  async #start(): Promise<void> {
    const { store, janitor, config } = this.#parts;
    const before = this.#lifecycle;
    this.#enter('STARTING');
    try {
      await loadSdk();
      await store
        .throwIfDestroyed()
        .then(() => this.#target.sync())
        .catch(tolerateOutage);
    } catch (error) {
      this.#enter(before);
      throw error;
    }
    const reconciler = new Reconciler(this.#parts, this.#target, {
      onHealthChange: () => this.#enter(this.#lifecycle),
      onDestroyed: (error) => {
        this.#destroyed = error;
        void this.shutdown(false);
      },
    });
    this.#destroyed = undefined;
    this.#run = new Run(this.#parts, reconciler);
    janitor.start(config.idleTimeoutSeconds);
    this.#enter('RUNNING');
    reconciler.wake();
  }

  async #stop(run: Run): Promise<void> {
    const { janitor, config } = this.#parts;
    janitor.stop();
    const steppedDown = run.reconciler.stop();
    // Without a store of the caller's, nobody could ever take what is idle.
    const released = config.stateStore ? undefined : this.releaseAllIdle();
    await run.drain(Promise.all([steppedDown, released]));
    this.#halt(run);
    // Even a forced shutdown waits for this, as the caller may close the store's client next.
    await steppedDown;
  }

  #halt(run: Run): void {
    run.halt(this.#destroyed);
    this.#enter('STOPPED');
  }

  #enter(lifecycle: PoolLifecycleState): void {
    const health = this.#run?.reconciler.health.degraded ? 'DEGRADED' : 'HEALTHY';
    const states = {
      NOT_STARTED: 'STOPPED',
      STARTING: 'STOPPED',
      RUNNING: health,
      DRAINING: 'DRAINING',
      STOPPED: 'STOPPED',
    } as const;
    const [from, to] = [this.#state, states[lifecycle]];
    this.#lifecycle = lifecycle;
    this.#state = to;
    if (from === to) return;
    this.#parts.telemetry.log(to === 'DEGRADED' ? 'warn' : 'info', 'state changed', { from, to });
  }
}
