import { setTimeout as sleep } from 'node:timers/promises';
import type { IntentSource } from '../../shared/intent-queue.ts';
import { decodeIntent } from '../../shared/intent.ts';
import { within } from '../../shared/within.ts';
import type { ActivityFeed } from '../lifecycle/lookout.ts';
import type { Gate, Origin } from './gate.ts';

/** Leaves room to act on an expiry within 2 s, backlog or not. */
const CATCH_UP_MS = 1200;
const CATCH_UP_POLL_MS = 20;

/** Feeds the queue to the gate. */
export class Consumer implements ActivityFeed {
  readonly #source: IntentSource;
  readonly #inHand = new Set<Promise<void>>();
  #taken = 0;
  #catchingUp: Promise<boolean> | undefined;

  constructor(source: IntentSource) {
    this.#source = source;
  }

  start(gate: Gate, concurrency: number): void {
    const origin: Origin = { source: 'gateway', lock: (id) => this.#source.lock(id) };
    this.#source.consume(concurrency, async (payload) => {
      const handled = gate.submit(decodeIntent(payload), origin);
      this.#taken++;
      this.#inHand.add(handled);
      await handled;
      this.#inHand.delete(handled);
    });
  }

  reachableSince(): number | undefined {
    return this.#source.reachableSince();
  }

  /** Deadlines that fall together share one look at the queue. */
  caughtUp(): Promise<boolean> {
    return (this.#catchingUp ??= within(CATCH_UP_MS, this.#drainBacklog())
      .then(
        (drained) => drained ?? false,
        () => false,
      )
      .finally(() => (this.#catchingUp = undefined)));
  }

  async #drainBacklog(): Promise<boolean> {
    const deadline = performance.now() + CATCH_UP_MS;
    let goal = Infinity;
    for (let left = await this.#source.depth(); left > 0; left = await this.#source.depth()) {
      goal = Math.min(goal, this.#taken + left);
      if (this.#taken >= goal) break;
      if (performance.now() > deadline) return false;
      await sleep(CATCH_UP_POLL_MS);
    }
    await Promise.all(this.#inHand);
    return true;
  }
}
