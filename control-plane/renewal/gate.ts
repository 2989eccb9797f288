import { LRUCache } from 'lru-cache';
import type { IntentSource } from '../../shared/intent-queue.ts';
import { MAX_INTENT_AGE_MS, type Intent } from '../../shared/intent.ts';
import type { Context } from '../lifecycle/context.ts';
import type { Lookout } from '../lifecycle/lookout.ts';
import { askToResume } from '../lifecycle/next-step.ts';
import type { Sandbox } from '../lifecycle/sandbox.ts';
import type { Scheduler } from '../lifecycle/scheduler.ts';
import {
  decideRenewal,
  shouldWake,
  type GateOutcome,
  type Renewal,
  type SkipReason,
} from './decisions.ts';

export interface GateParts {
  readonly scheduler: Scheduler;
  readonly lookout: Lookout;
  readonly cooldownMs: number;
}

/** Where an intent came from, and the lock that keeps other replicas off its sandbox. */
export interface Origin {
  readonly source: 'gateway' | 'proxy';
  readonly lock?: IntentSource['lock'];
}

/** Turns an intent into recorded activity, perhaps a wake, and perhaps a renewal. */
export class Gate {
  readonly #context: Context;
  readonly #parts: GateParts;
  readonly #inFlight = new Set<string>();
  /** A history notes a reason once in a row, or skips would push everything else out of it. */
  readonly #lastSkips = new LRUCache<string, SkipReason>({ max: 100_000 });

  constructor(context: Context, parts: GateParts) {
    this.#context = context;
    this.#parts = parts;
  }

  /** Takes `undefined` for a payload that was no intent. Never rejects. */
  async submit(intent: Intent | undefined, origin: Origin): Promise<void> {
    const { metrics, log } = this.#context;
    let outcome: GateOutcome;
    try {
      outcome = intent === undefined ? 'malformed' : await this.#handle(intent, origin);
    } catch (err) {
      outcome = 'error';
      this.#parts.lookout.interrupt();
      log.warn({ err, sandbox: intent?.sandboxId }, 'an intent could not be handled');
    }
    metrics.intentHandled(origin.source, outcome);
  }

  async #handle(intent: Intent, origin: Origin): Promise<GateOutcome> {
    const { store, clock, metrics } = this.#context;
    const { sandboxId: id, observedAt } = intent;
    const now = clock.now();
    if (now - observedAt > MAX_INTENT_AGE_MS) return 'stale';
    if (origin.source === 'gateway') metrics.intentLag(now - observedAt);

    // Memory will do for a running sandbox, since every write is conditional.
    const peeked = store.peek(id);
    const running = peeked?.observed.state === 'Running' && peeked.hold === undefined;
    const found = running && intent.wake !== true ? peeked : await store.load(id);
    if (found === undefined) return 'unknown-sandbox';

    // A gateway whose clock is ahead must not keep a sandbox awake into the future.
    await store.recordActivity(id, { at: Math.min(observedAt, now), source: origin.source });
    const sandbox = (found === peeked ? store.peek(id) : undefined) ?? found;
    if (shouldWake(sandbox, intent, now)) await this.#wake(intent);
    return this.#renew(sandbox, origin);
  }

  async #wake(intent: Intent): Promise<void> {
    const { records, clock, log } = this.#context;
    const { sandboxId: id } = intent;
    await records.update(id, (sandbox) =>
      shouldWake(sandbox, intent, clock.now()) ? askToResume(sandbox) : sandbox,
    );
    // Not awaited: a slow start must not hold up the intents behind it.
    this.#parts.scheduler.drive(id).catch((err: unknown) => {
      log.warn({ err, sandbox: id }, 'a wake failed');
    });
  }

  async #renew(known: Sandbox, { source, lock }: Origin): Promise<GateOutcome> {
    const { records, clock, report } = this.#context;
    const { cooldownMs } = this.#parts;
    const { id } = known;
    let decision = decideRenewal(known, clock.now(), cooldownMs);
    if (!decision.renew) return this.#skip(id, decision.reason);
    if (this.#inFlight.has(id)) return 'in-flight';

    this.#inFlight.add(id);
    let release: (() => void) | undefined;
    try {
      // The lock only spares replicas wasted work, so Redis failing now does not cost the renewal.
      release = lock === undefined ? unlocked : await lock(id).catch(() => unlocked);
      if (release === undefined) return 'in-flight';
      const renew = (sandbox: Sandbox): Sandbox => {
        const renewedAt = clock.now();
        decision = decideRenewal(sandbox, renewedAt, cooldownMs);
        return decision.renew ? { ...sandbox, expiresAt: decision.expiresAt, renewedAt } : sandbox;
      };
      if ((await records.update(id, renew, known)) === undefined) return 'unknown-sandbox';
    } finally {
      release?.();
      this.#inFlight.delete(id);
    }
    const final = decision as Renewal;
    if (!final.renew) return this.#skip(id, final.reason);
    this.#lastSkips.delete(id);
    report(id, { type: 'renewed', cause: source, expiresAt: final.expiresAt });
    return 'renewed';
  }

  #skip(id: string, reason: SkipReason): SkipReason {
    if (this.#lastSkips.get(id) !== reason) {
      this.#lastSkips.set(id, reason);
      this.#context.report(id, { type: 'renewal-skipped', cause: reason });
    }
    return reason;
  }
}

function unlocked(): void {}
