import type { Clock } from './clock.ts';

/** Where activity comes from, as far as deadlines need to know. */
export interface ActivityFeed {
  /** Since when it has been arriving, on the monotonic clock; `undefined` while it cannot. */
  reachableSince(): number | undefined;
  /** Whether all that was queued when the call began has now been handled. */
  caughtUp(): Promise<boolean>;
}

/** More than any scheduling delay or slewing explains. */
const JUMP_MS = 3000;

/** Knows for how long this replica could have noticed activity, and when the clock last jumped. */
export class Lookout {
  readonly #clock: Clock;
  readonly #feed: ActivityFeed;
  #last: { wall: number; monotonic: number };
  #interruptedAt: number;
  #steppedAt = -Infinity;

  constructor(clock: Clock, feed: ActivityFeed) {
    this.#clock = clock;
    this.#feed = feed;
    this.#last = { wall: clock.now(), monotonic: clock.monotonic() };
    this.#interruptedAt = this.#last.monotonic;
  }

  /** Activity may have been lost just now. */
  interrupt(): void {
    this.#interruptedAt = this.#clock.monotonic();
  }

  /** Has to be called a few times a second: a long gap is taken for a frozen process. */
  look(): { now: number; watchedMs: number; sinceClockStepMs: number } {
    const wall = this.#clock.now();
    const monotonic = this.#clock.monotonic();
    const elapsed = monotonic - this.#last.monotonic;
    const stepped = wall - this.#last.wall - elapsed > JUMP_MS;
    if (stepped) this.#steppedAt = monotonic;
    if (stepped || elapsed > JUMP_MS) this.#interruptedAt = monotonic;
    this.#last = { wall, monotonic };

    const since = Math.max(this.#interruptedAt, this.#feed.reachableSince() ?? monotonic);
    return {
      now: wall,
      watchedMs: monotonic - since,
      sinceClockStepMs: monotonic - this.#steppedAt,
    };
  }

  caughtUp(): Promise<boolean> {
    return this.#feed.caughtUp();
  }
}
