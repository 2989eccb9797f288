/** Allows `burst` at once, and `perSecond` in the long run. */
export class TokenBucket {
  readonly #intervalMs: number;
  readonly #burstMs: number;
  /** When the bucket would be full again if nothing more were taken. */
  #fullAt = 0;

  constructor(perSecond: number, burst: number) {
    this.#intervalMs = 1000 / perSecond;
    this.#burstMs = Math.max(1, burst) * this.#intervalMs;
  }

  /** Takes a token and returns how long to wait for it; takes none if that is over `maxWaitMs`. */
  reserve(maxWaitMs: number, now = performance.now()): number | undefined {
    const owedMs = Math.max(this.#fullAt - now, 0) + this.#intervalMs;
    const waitMs = Math.max(0, owedMs - this.#burstMs);
    if (waitMs > maxWaitMs) return undefined;
    this.#fullAt = now + owedMs;
    return waitMs;
  }
}
