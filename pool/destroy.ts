import { newOwnerId, POOL_OPTION_RULES } from './config.ts';
import { PoolDestroyStrategy, type PoolDestroyState } from './enums.ts';
import { messageOf, PoolDestroyIncompleteException } from './errors.ts';
import { Janitor } from './lifecycle/janitor.ts';
import { Server } from './lifecycle/server.ts';
import type { SandboxPoolOptions } from './options.ts';
import { loadSdk } from './sdk.ts';
import { withStoreRetry } from './stores/retry.ts';
import type { FullStore, PoolStateStore } from './stores/store.ts';
import { Telemetry } from './telemetry.ts';
import * as is from './validation.ts';
import { TIMED_OUT, within } from './waiting.ts';

export interface SandboxPoolManagerOptions extends Pick<
  SandboxPoolOptions,
  'connectionConfig' | 'ownerId' | 'logger'
> {
  stateStore: PoolStateStore;
}

export interface PoolDestroyOptions {
  strategy?: PoolDestroyStrategy;
  /** How long the name stays unusable; `null` is for good. Seven days by default. */
  tombstoneTtlSeconds?: number | null;
  /** How long the kills may take; 0 sets no limit. 30 by default. */
  drainTimeoutSeconds?: number;
}

export interface PoolDestroyResult {
  poolName: string;
  state: PoolDestroyState;
  drainedIdleCount: number;
  killedIdleCount: number;
  /** False if the pool had been destroyed before. */
  persistentStateCleared: boolean;
}

const DESTROY_METHODS = [
  'getDestroyState',
  'beginDestroy',
  'snapshotIdleEntries',
  'removeIdle',
  'clearPoolState',
  'markDestroyed',
] as const;

type DestroyStore = Pick<FullStore, (typeof DESTROY_METHODS)[number]>;

/** Retires a pool in every process that shares it, without being one of them. */
export class SandboxPoolManager {
  readonly #options: SandboxPoolManagerOptions;
  readonly #store: DestroyStore;
  readonly #ownerId: string;

  static create(options: SandboxPoolManagerOptions): SandboxPoolManager {
    return new SandboxPoolManager(options);
  }

  private constructor(options: SandboxPoolManagerOptions) {
    const { stateStore, connectionConfig, ownerId, logger } = POOL_OPTION_RULES;
    is.checkOptions(options, { stateStore, connectionConfig, ownerId, logger });
    is.checkMethods('stateStore', options.stateStore, DESTROY_METHODS);
    this.#options = options;
    this.#store = options.stateStore as DestroyStore;
    this.#ownerId = options.ownerId ?? newOwnerId();
  }

  /** Fences the pool off, kills what is idle and leaves a tombstone. Safe to call again. */
  async destroy(poolName: string, options: PoolDestroyOptions = {}): Promise<PoolDestroyResult> {
    await loadSdk();
    is.check('poolName', poolName, POOL_OPTION_RULES.poolName);
    is.checkOptions(options, {
      strategy: is.memberOf(PoolDestroyStrategy),
      tombstoneTtlSeconds: is.lifeSeconds(0.001),
      drainTimeoutSeconds: POOL_OPTION_RULES.drainTimeoutSeconds,
    });
    const { tombstoneTtlSeconds = 7 * 86_400 } = options;
    const store = this.#store;
    const result = (count: number, persistentStateCleared: boolean): PoolDestroyResult => ({
      poolName,
      state: 'DESTROYED',
      drainedIdleCount: count,
      killedIdleCount: count,
      persistentStateCleared,
    });

    const state = await withStoreRetry(() => store.getDestroyState(poolName));
    if (state === 'DESTROYED') return result(0, false);
    await withStoreRetry(() => store.beginDestroy(poolName, this.#ownerId));
    try {
      const seconds = options.drainTimeoutSeconds ?? 30;
      const drained = this.#drain(poolName);
      const count = await (seconds === 0 ? drained : within(seconds * 1000, drained));
      if (count === TIMED_OUT) throw new Error(`its sandboxes were not gone after ${seconds} s`);
      await withStoreRetry(() => store.clearPoolState(poolName));
      await withStoreRetry(() => store.markDestroyed(poolName, this.#ownerId, tombstoneTtlSeconds));
      return result(count, true);
    } catch (cause) {
      const message = `Pool "${poolName}" stays DESTROYING until destroy is called again`;
      throw new PoolDestroyIncompleteException(`${message}: ${messageOf(cause)}`, { cause });
    }
  }

  /** An entry goes only after its sandbox, so a later call finds what this one could not kill. */
  async #drain(poolName: string): Promise<number> {
    const telemetry = new Telemetry({ poolName, logger: this.#options.logger });
    const janitor = new Janitor(new Server(this.#options), telemetry);
    const entries = await withStoreRetry(() => this.#store.snapshotIdleEntries(poolName));
    const gone = await Promise.all(
      entries.map(async ({ sandboxId }) => {
        if (!(await janitor.kill(sandboxId, 'pool destroyed'))) return false;
        await withStoreRetry(() => this.#store.removeIdle(poolName, sandboxId));
        return true;
      }),
    );
    const left = gone.filter((isGone) => !isGone).length;
    if (left > 0) throw new Error(`${left} of its sandboxes could not be killed`);
    return entries.length;
  }
}
