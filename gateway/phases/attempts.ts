import { LRUCache } from 'lru-cache';

/** What one worker has seen, and the others must know. */
export interface Attempt {
  outcome: 'failed' | 'proven';
  key: string;
}

export const FAILURE_WINDOW_SECONDS = 60;

const MAX_REMEMBERED = 50_000;

/** Remembers who has guessed wrong within the last minute, and which links have been seen to work. */
export class Attempts {
  readonly #maxFailures: number;
  readonly #share: ((attempt: Attempt) => void) | undefined;
  readonly #failures: LRUCache<string, number>;
  readonly #proven = new LRUCache<string, true>({ max: MAX_REMEMBERED });

  constructor(
    maxFailures: number,
    share?: (attempt: Attempt) => void,
    clock: { now(): number } = performance,
  ) {
    this.#maxFailures = maxFailures;
    this.#share = share;
    this.#failures = new LRUCache({
      max: MAX_REMEMBERED,
      ttl: FAILURE_WINDOW_SECONDS * 1000,
      noUpdateTTL: true,
      ttlResolution: 0,
      perf: clock,
    });
  }

  isSpent(guesser: string): boolean {
    return (this.#failures.get(guesser) ?? 0) >= this.#maxFailures;
  }

  isProven(link: string): boolean {
    return this.#proven.get(link) === true;
  }

  record(attempt: Attempt): void {
    this.absorb(attempt);
    this.#share?.(attempt);
  }

  /** Takes in an attempt without passing it on. */
  absorb({ outcome, key }: Attempt): void {
    if (outcome === 'proven') this.#proven.set(key, true);
    else this.#failures.set(key, (this.#failures.get(key) ?? 0) + 1);
  }
}
