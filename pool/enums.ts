function enumOf<Name extends string>(...names: Name[]): { readonly [Key in Name]: Key } {
  const members = Object.fromEntries(names.map((name) => [name, name]));
  return Object.freeze(members as { [Key in Name]: Key });
}

/** What `acquire` does when the first idle sandbox is missing or stale. */
export const AcquirePolicy = enumOf(
  'DIRECT_CREATE',
  'FAIL_FAST',
  'RETRY_NEXT_IDLE',
  'RETRY_NEXT_IDLE_THEN_CREATE',
);
export type AcquirePolicy = keyof typeof AcquirePolicy;

export const EmptyBehavior = enumOf('DIRECT_CREATE', 'FAIL_FAST');
export type EmptyBehavior = keyof typeof EmptyBehavior;

export const PoolLifecycleState = enumOf(
  'NOT_STARTED',
  'STARTING',
  'RUNNING',
  'DRAINING',
  'STOPPED',
);
export type PoolLifecycleState = keyof typeof PoolLifecycleState;

export const PoolState = enumOf('HEALTHY', 'DEGRADED', 'DRAINING', 'STOPPED');
export type PoolState = keyof typeof PoolState;

export const PoolDestroyState = enumOf('ACTIVE', 'DESTROYING', 'DESTROYED');
export type PoolDestroyState = keyof typeof PoolDestroyState;

export const PoolDestroyStrategy = enumOf('FORCE');
export type PoolDestroyStrategy = keyof typeof PoolDestroyStrategy;

export const PooledSandboxCreateReason = enumOf('WARMUP', 'DIRECT_CREATE');
export type PooledSandboxCreateReason = keyof typeof PooledSandboxCreateReason;
