import type { PoolConfig } from '../config.ts';
import { createSandbox } from '../lifecycle/create.ts';
import { waitUntilReady, type Readiness } from '../lifecycle/readiness.ts';
import { closeHandle } from '../lifecycle/server.ts';
import type { Parts } from '../parts.ts';
import type { Sandbox } from '../sdk.ts';
import { pause, unlessAborted } from '../waiting.ts';
import { LockLost, type Lease } from './lease.ts';

/** Adds one ready sandbox to the store, or throws and leaves none behind. */
export async function warmUp(parts: Parts, lease: Lease): Promise<void> {
  const { config, store, janitor, telemetry } = parts;
  const readiness: Readiness = {
    check: config.warmupHealthCheck,
    timeoutSeconds: config.warmupReadyTimeoutSeconds,
    pollingIntervalMillis: config.warmupHealthCheckPollingIntervalMillis,
  };
  const startedAt = performance.now();
  const sandbox = await createSandbox(parts, 'WARMUP', readiness, lease.signal);
  try {
    await prepare(sandbox, config, readiness, lease.signal);
    await lease.confirm();
    // The server's clock has been running since the create, not since the put.
    const ttlSeconds = config.idleTimeoutSeconds - (performance.now() - startedAt) / 1000;
    if (ttlSeconds <= config.acquireMinRemainingTtlSeconds) {
      throw new Error('The warm-up left less of idleTimeoutSeconds than an acquire requires');
    }
    if (!(await store.put(sandbox.id, ttlSeconds))) {
      lease.end(new LockLost());
      lease.signal.throwIfAborted();
    }
  } catch (error) {
    void janitor.discard(sandbox, 'warm-up not finished');
    throw error;
  }
  closeHandle(sandbox);
  telemetry.time('create_latency_ms', startedAt, { reason: 'WARMUP' });
  telemetry.log('debug', 'sandbox is idle', { sandbox_id: sandbox.id });
}

async function prepare(
  sandbox: Sandbox,
  config: PoolConfig,
  readiness: Readiness,
  signal: AbortSignal,
): Promise<void> {
  if (!config.warmupSkipHealthCheck) {
    await pause(config.warmupHealthCheckInitialDelayMillis, signal);
    await waitUntilReady(sandbox, readiness, signal);
  }
  signal.throwIfAborted();
  await unlessAborted(config.warmupSandboxPreparer?.(sandbox), signal);
  const check = config.warmupPostPrepareHealthCheck;
  if (check) {
    const timeoutSeconds = config.warmupPostPrepareHealthCheckTimeoutSeconds;
    await waitUntilReady(sandbox, { ...readiness, check, timeoutSeconds }, signal);
  }
}
