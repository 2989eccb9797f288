import type { PoolHealthCheck } from '../options.ts';
import type { Sandbox } from '../sdk.ts';
import { TIMED_OUT, unlessAborted, within } from '../waiting.ts';

export interface Readiness {
  /** The SDK's ping of execd, if there is none. */
  check: PoolHealthCheck | undefined;
  timeoutSeconds: number;
  pollingIntervalMillis: number;
}

const ping: PoolHealthCheck = (sandbox) => sandbox.health.ping();

/** The SDK's wait, with its own timeout error, made to end on an abort and on a check that hangs. */
export async function waitUntilReady(
  sandbox: Sandbox,
  { check = ping, timeoutSeconds, pollingIntervalMillis }: Readiness,
  signal: AbortSignal,
): Promise<void> {
  const deadline = performance.now() + timeoutSeconds * 1000;
  const healthCheck = async (): Promise<boolean> => {
    // The SDK's loop has no other way out than a check that passes.
    if (signal.aborted) return true;
    const passed = await within(
      deadline - performance.now(),
      unlessAborted(check(sandbox), signal),
    );
    return passed !== TIMED_OUT && passed;
  };
  const options = { readyTimeoutSeconds: timeoutSeconds, pollingIntervalMillis, healthCheck };
  await unlessAborted(sandbox.waitUntilReady(options), signal);
  signal.throwIfAborted();
}
