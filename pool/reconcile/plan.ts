export interface Levels {
  maxIdle: number;
  idle: number;
  warming: number;
  warmupConcurrency: number | undefined;
  backoff: boolean;
}

/** How many sandboxes the leader should start and kill now. */
export function plan(levels: Levels): { create: number; kill: number } {
  const { maxIdle, idle, warming, backoff } = levels;
  const concurrency = levels.warmupConcurrency ?? Math.max(1, Math.ceil(maxIdle / 5));
  const wanted = Math.min(maxIdle - idle, concurrency) - warming;
  return { create: backoff ? 0 : Math.max(0, wanted), kill: Math.max(0, idle - maxIdle) };
}
