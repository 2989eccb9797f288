const FIRST_BACKOFF_MS = 100;

/** Doubles with each failure in a row. The jitter keeps replicas from coming back in step. */
export function backoffMs(failures: number, maxMs: number): number {
  return Math.min(maxMs, FIRST_BACKOFF_MS * 2 ** (failures - 1)) * (0.5 + Math.random() / 2);
}
