import type { AcquirePolicy, PooledSandboxCreateReason } from './enums.ts';
import type {
  ConnectionConfig,
  ConnectionConfigOptions,
  Sandbox,
  SandboxCreateOptions,
} from './sdk.ts';
import type { PoolStateStore } from './stores/store.ts';
import type { PoolLogger, PoolMetric } from './telemetry.ts';

/** The options of `Sandbox.create`, less those that the pool sets. */
export type PoolCreationSpec = Omit<
  SandboxCreateOptions,
  | 'connectionConfig'
  | 'timeoutSeconds'
  | 'skipHealthCheck'
  | 'healthCheck'
  | 'readyTimeoutSeconds'
  | 'healthCheckPollingInterval'
>;

export interface PooledSandboxCreateContext {
  poolName: string;
  ownerId: string;
  reason: PooledSandboxCreateReason;
  /** The timeout to create the sandbox with. */
  idleTimeoutSeconds: number;
  readyTimeoutSeconds: number;
  healthCheckPollingIntervalMillis: number;
  /** Always true: the pool runs its own health check on the sandbox that it is given. */
  skipHealthCheck: boolean;
  connectionConfig: ConnectionConfig;
  /** Pass it on whole, so that the pool can find a sandbox whose create seemed to fail. */
  creationSpec: PoolCreationSpec;
  signal: AbortSignal;
}

export type PooledSandboxCreator = (context: PooledSandboxCreateContext) => Promise<Sandbox>;
export type PoolHealthCheck = (sandbox: Sandbox) => boolean | Promise<boolean>;
export type PoolSandboxPreparer = (sandbox: Sandbox) => unknown;

/** Defaults are in docs/pool.md. */
export interface SandboxPoolOptions {
  /** The pool's key in the store. Processes that give the same name share the pool. */
  poolName: string;
  /** How many sandboxes to keep ready. */
  maxIdle: number;
  connectionConfig?: ConnectionConfig | ConnectionConfigOptions;
  creationSpec?: PoolCreationSpec;
  /** Replaces `Sandbox.create`. */
  sandboxCreator?: PooledSandboxCreator;
  stateStore?: PoolStateStore;
  /** This process's name on the primary lock. No two processes may share one. */
  ownerId?: string;
  logger?: PoolLogger;
  onMetric?: (metric: PoolMetric) => void;

  /** The policy of an `acquire` that names none. */
  emptyBehavior?: AcquirePolicy;
  primaryLockTtlSeconds?: number;
  /** More failed warm-ups in a row than this make the pool DEGRADED. */
  degradedThreshold?: number;
  idleTimeoutSeconds?: number;
  drainTimeoutSeconds?: number;
  /** How many idle sandboxes the RETRY policies try. */
  maxAcquireRetries?: number;

  acquireMinRemainingTtlSeconds?: number;
  acquireReadyTimeoutSeconds?: number;
  acquireHealthCheck?: PoolHealthCheck;
  acquireHealthCheckPollingIntervalMillis?: number;
  acquireSkipHealthCheck?: boolean;

  warmupConcurrency?: number;
  warmupCreateQps?: number;
  warmupReadyTimeoutSeconds?: number;
  warmupHealthCheck?: PoolHealthCheck;
  warmupHealthCheckInitialDelayMillis?: number;
  warmupHealthCheckPollingIntervalMillis?: number;
  warmupSkipHealthCheck?: boolean;
  /** Runs on a ready sandbox before it becomes idle. */
  warmupSandboxPreparer?: PoolSandboxPreparer;
  warmupPostPrepareHealthCheck?: PoolHealthCheck;
  warmupPostPrepareHealthCheckTimeoutSeconds?: number;
}

export interface SandboxAcquireOptions {
  /** The sandbox expires this long from now. Without it, the idle timeout runs on. */
  sandboxTimeoutSeconds?: number;
  policy?: AcquirePolicy;
  /** Idle sandboxes with less life left are killed, not handed out. */
  minRemainingTtlSeconds?: number;
  skipHealthCheck?: boolean;
  signal?: AbortSignal;
}
