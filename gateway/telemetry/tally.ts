import type { HoldOutcome } from '../../shared/wake/waiting-room.ts';
import { REFUSALS, type Reason } from '../phases/refusals.ts';
import { DURATION_BUCKETS } from './metric-names.ts';
import type { Readings } from './readings.ts';

const BOUNDS_MS = [...DURATION_BUCKETS.map((seconds) => seconds * 1000), Infinity];

/** One process's counts, as plain numbers: a labelled prom-client counter costs far more. */
export class Tally {
  readonly #byStatusClass = new Float64Array(5);
  readonly #byDuration = new Float64Array(BOUNDS_MS.length);
  #totalMs = 0;
  readonly #refusals = Object.fromEntries(Object.keys(REFUSALS).map((reason) => [reason, 0]));
  readonly #holds: Record<HoldOutcome, number> = { over: 0, page: 0, timeout: 0, full: 0, left: 0 };

  countRequest(status: number, durationMs: number): void {
    // A sandbox may send any three digits, and RFC 9110 reads an invalid status as 5xx.
    increment(this.#byStatusClass, status >= 100 && status < 500 ? ((status / 100) | 0) - 1 : 4);
    let bucket = 0;
    while (durationMs > (BOUNDS_MS[bucket] ?? Infinity)) bucket++;
    increment(this.#byDuration, bucket);
    this.#totalMs += durationMs;
  }

  countRefusal(reason: Reason): void {
    this.#refusals[reason] = (this.#refusals[reason] ?? 0) + 1;
  }

  countHold(outcome: HoldOutcome): void {
    this.#holds[outcome]++;
  }

  read(): Readings {
    const classes = Array.from(this.#byStatusClass, (count, at) => [`${at + 1}xx`, count] as const);
    let count = 0;
    const buckets = Array.from(this.#byDuration, (within, at) => {
      count += within;
      return [`${DURATION_BUCKETS[at] ?? '+Inf'}`, count] as const;
    });
    return {
      requests_total: Object.fromEntries(classes),
      request_duration_seconds: { ...Object.fromEntries(buckets), sum: this.#totalMs / 1000 },
      refusals_total: { ...this.#refusals },
      wake_holds_total: { ...this.#holds },
    };
  }
}

function increment(counts: Float64Array, at: number): void {
  counts[at] = (counts[at] ?? 0) + 1;
}
