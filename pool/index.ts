export { SandboxPoolManager } from './destroy.ts';
export type {
  PoolDestroyOptions,
  PoolDestroyResult,
  SandboxPoolManagerOptions,
} from './destroy.ts';
export {
  AcquirePolicy,
  EmptyBehavior,
  PoolDestroyState,
  PoolDestroyStrategy,
  PooledSandboxCreateReason,
  PoolLifecycleState,
  PoolState,
} from './enums.ts';
export {
  PoolAcquireFailedException,
  PoolDestroyedException,
  PoolDestroyIncompleteException,
  PoolEmptyException,
  PoolException,
  PoolNotRunningException,
  PoolStateStoreContentionException,
  PoolStateStoreUnavailableException,
} from './errors.ts';
export type { PoolErrorCode } from './errors.ts';
export type {
  PoolCreationSpec,
  PooledSandboxCreateContext,
  PooledSandboxCreator,
  PoolHealthCheck,
  PoolSandboxPreparer,
  SandboxAcquireOptions,
  SandboxPoolOptions,
} from './options.ts';
export { SandboxPool } from './sandbox-pool.ts';
export type { PoolSnapshot } from './sandbox-pool.ts';
export { InMemoryPoolStateStore } from './stores/memory-store.ts';
export type {
  IdleEntry,
  IdleWrite,
  PoolStateStore,
  ReapResult,
  StoreCounters,
  TakeIdleResult,
} from './stores/store.ts';
export type { LatencySummary, PoolLogger, PoolMetric, PoolMetrics } from './telemetry.ts';
