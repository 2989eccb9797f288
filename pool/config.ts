import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { AcquirePolicy } from './enums.ts';
import { InvalidArgumentException } from './errors.ts';
import type { SandboxAcquireOptions, SandboxPoolOptions } from './options.ts';
import { CORE_METHODS, DEFAULT_IDLE_TTL_SECONDS } from './stores/store.ts';
import * as is from './validation.ts';

export const POOL_OPTION_RULES: Record<keyof SandboxPoolOptions, is.Rule> = {
  poolName: is.text,
  maxIdle: is.integerFrom(0),
  connectionConfig: is.object,
  creationSpec: is.object,
  sandboxCreator: is.callback,
  stateStore: is.object,
  ownerId: is.text,
  logger: is.object,
  onMetric: is.callback,
  emptyBehavior: is.memberOf(AcquirePolicy),
  primaryLockTtlSeconds: is.timerSeconds(0.01),
  degradedThreshold: is.integerFrom(0),
  idleTimeoutSeconds: is.lifeSeconds(1),
  drainTimeoutSeconds: is.timerSeconds(0),
  maxAcquireRetries: is.integerFrom(1),
  acquireMinRemainingTtlSeconds: is.lifeSeconds(0),
  acquireReadyTimeoutSeconds: is.timerSeconds(0.001),
  acquireHealthCheck: is.callback,
  acquireHealthCheckPollingIntervalMillis: is.timerMillis(1),
  acquireSkipHealthCheck: is.flag,
  warmupConcurrency: is.integerFrom(1),
  warmupCreateQps: is.rate,
  warmupReadyTimeoutSeconds: is.timerSeconds(0.001),
  warmupHealthCheck: is.callback,
  warmupHealthCheckInitialDelayMillis: is.timerMillis(0),
  warmupHealthCheckPollingIntervalMillis: is.timerMillis(1),
  warmupSkipHealthCheck: is.flag,
  warmupSandboxPreparer: is.callback,
  warmupPostPrepareHealthCheck: is.callback,
  warmupPostPrepareHealthCheckTimeoutSeconds: is.timerSeconds(0.001),
};

const DEFAULTS = {
  emptyBehavior: AcquirePolicy.DIRECT_CREATE as AcquirePolicy,
  primaryLockTtlSeconds: 60,
  degradedThreshold: 3,
  idleTimeoutSeconds: DEFAULT_IDLE_TTL_SECONDS,
  drainTimeoutSeconds: 30,
  maxAcquireRetries: 3,
  acquireReadyTimeoutSeconds: 30,
  acquireHealthCheckPollingIntervalMillis: 200,
  acquireSkipHealthCheck: false,
  warmupCreateQps: Infinity,
  warmupReadyTimeoutSeconds: 30,
  warmupHealthCheckInitialDelayMillis: 0,
  warmupHealthCheckPollingIntervalMillis: 500,
  warmupSkipHealthCheck: false,
  warmupPostPrepareHealthCheckTimeoutSeconds: 30,
};

export type PoolConfig = SandboxPoolOptions &
  typeof DEFAULTS & { ownerId: string; acquireMinRemainingTtlSeconds: number };

export function newOwnerId(): string {
  return `${hostname()}-${process.pid}-${randomUUID().slice(0, 8)}`;
}

export function resolveConfig(options: SandboxPoolOptions): PoolConfig {
  is.checkOptions(options, POOL_OPTION_RULES);
  is.check('poolName', options.poolName, POOL_OPTION_RULES.poolName);
  is.check('maxIdle', options.maxIdle, POOL_OPTION_RULES.maxIdle);
  if (options.stateStore) is.checkMethods('stateStore', options.stateStore, CORE_METHODS);
  const { image, snapshotId } = options.creationSpec ?? {};
  if (!options.sandboxCreator && !image === !snapshotId) {
    throw new InvalidArgumentException(
      'creationSpec must have either image or snapshotId, unless there is a sandboxCreator',
    );
  }

  const given = Object.entries(options).filter(([, value]) => (value ?? null) !== null);
  const config = { ...DEFAULTS, ...Object.fromEntries(given) } as PoolConfig;
  config.ownerId ??= newOwnerId();
  config.acquireMinRemainingTtlSeconds ??= Math.min(60, config.idleTimeoutSeconds / 2);
  if (config.acquireMinRemainingTtlSeconds >= config.idleTimeoutSeconds) {
    throw new InvalidArgumentException(
      'acquireMinRemainingTtlSeconds must be less than idleTimeoutSeconds',
    );
  }
  return config;
}

export interface AcquireRequest {
  policy: AcquirePolicy;
  minRemainingTtlSeconds: number;
  skipHealthCheck: boolean;
  sandboxTimeoutSeconds: number | undefined;
}

export function resolveAcquire(options: SandboxAcquireOptions, config: PoolConfig): AcquireRequest {
  is.checkOptions(options, {
    sandboxTimeoutSeconds: is.lifeSeconds(0.001),
    policy: POOL_OPTION_RULES.emptyBehavior,
    minRemainingTtlSeconds: POOL_OPTION_RULES.acquireMinRemainingTtlSeconds,
    skipHealthCheck: is.flag,
    signal: is.abortSignal,
  });
  return {
    policy: options.policy ?? config.emptyBehavior,
    minRemainingTtlSeconds: options.minRemainingTtlSeconds ?? config.acquireMinRemainingTtlSeconds,
    skipHealthCheck: options.skipHealthCheck ?? config.acquireSkipHealthCheck,
    sandboxTimeoutSeconds: options.sandboxTimeoutSeconds ?? undefined,
  };
}
