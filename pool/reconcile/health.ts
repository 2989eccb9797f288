const FIRST_BACKOFF_MS = 1000;
const MAX_BACKOFF_MS = 60_000;

/** What this process's warm-ups say of the server. */
export interface Health {
  /** Failures in a row. */
  failureCount: number;
  degraded: boolean;
  /** The length and the end of the latest backoff window. */
  backoffMs: number;
  backoffUntil: number;
  lastError?: string;
}

export const HEALTHY: Health = { failureCount: 0, degraded: false, backoffMs: 0, backoffUntil: 0 };

export function inBackoff(health: Health, now: number): boolean {
  return now < health.backoffUntil;
}

export function afterFailure(
  health: Health,
  lastError: string,
  threshold: number,
  now: number,
): Health {
  const failureCount = health.failureCount + 1;
  // Creates that fail together are one piece of news: the backoff grows once a window.
  if (failureCount <= threshold || inBackoff(health, now)) {
    return { ...health, failureCount, lastError };
  }
  const backoffMs = Math.min(health.backoffMs * 2 || FIRST_BACKOFF_MS, MAX_BACKOFF_MS);
  return { failureCount, degraded: true, backoffMs, backoffUntil: now + backoffMs, lastError };
}
