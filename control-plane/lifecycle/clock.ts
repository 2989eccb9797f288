export interface Clock {
  /** Unix milliseconds. Deadlines are stored on this clock. */
  now(): number;
  /** Milliseconds that never jump. */
  monotonic(): number;
}

export const SYSTEM_CLOCK: Clock = { now: () => Date.now(), monotonic: () => performance.now() };
