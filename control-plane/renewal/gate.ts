import { LRUCache } from 'lru-cache';
import type { IntentSource } from '../../shared/intent-queue.ts';
import { MAX_INTENT_AGE_MS, type Intent } from '../../shared/intent.ts';
import { isOutage } from '../errors.ts';
import type { Context } from '../lifecycle/context.ts';
import type { Lookout } from '../lifecycle/lookout.ts';
import { askToResume } from '../lifecycle/next-step.ts';
import type { Sandbox } from '../lifecycle/sandbox.ts';
import type { Scheduler } from '../lifecycle/scheduler.ts';
import { decideRenewal, shouldWake, type GateOutcome, type SkipReason } from './decisions.ts';
import { Leftovers } from './leftovers.ts';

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
  readonly #leftovers = new Leftovers();
  /** A history notes a reason once in a row, or skips would push everything else out of it. */
  readonly #lastSkips = new LRUCache<string, SkipReason>({ max: 100_000 });

  constructor(context: Context, parts: GateParts) {
    this.#context = context;
    this.#parts = parts;
  }

  /** Takes `undefined` for a payload that was no intent. Never rejects. */
  async submit(intent: Intent | undefined, origin: Origin): Promise<void> {
    const { metrics, clock, log } = this.#context;
    if (intent === undefined) return metrics.intentHandled(origin.source, 'malformed');
    const lagMs = clock.now() - intent.observedAt;
    const outcome = await this.#handle(intent, origin).catch((err: unknown) => {
      log.warn({ err, sandbox: intent.sandboxId }, 'an intent could not be handled');
      return this.#failed(intent, origin, err);
    });
    if (origin.source === 'gateway' && outcome !== 'stale') metrics.intentLag(lagMs);
    metrics.intentHandled(origin.source, outcome);
  }

  close(): void {
    this.#leftovers.close();
  }

  async #handle(intent: Intent, origin: Origin): Promise<GateOutcome> {
    const { clock } = this.#context;
    if (clock.now() - intent.observedAt > MAX_INTENT_AGE_MS) return 'stale';
    const sandbox = await this.#recordActivity(intent, origin);
    if (sandbox === undefined) return 'unknown-sandbox';
    if (shouldWake(sandbox, intent, clock.now())) await this.#wake(intent);

    const decision = decideRenewal(sandbox, clock.now(), this.#parts.cooldownMs);
    if (!decision.renew) return this.#skip(sandbox.id, decision.reason);
    return this.#whileLocked(sandbox.id, origin, () => this.#renew(sandbox, origin));
  }

  #failed(intent: Intent, origin: Origin, error: unknown): 'error' {
    this.#parts.lookout.interrupt();
    // Only for sandboxes that exist, so that junk in the queue takes no memory.
    if (isOutage(error) && this.#context.store.peek(intent.sandboxId) !== undefined) {
      this.#leftovers.keep(intent, () =>
        this.#handle(intent, origin).catch((again: unknown) => this.#failed(intent, origin, again)),
      );
    }
    return 'error';
  }

  /** Resolves to the sandbox's record, if there is one. */
  async #recordActivity(intent: Intent, { source }: Origin): Promise<Sandbox | undefined> {
    const { store, clock } = this.#context;
    const { sandboxId: id, observedAt, wake } = intent;
    // Memory will do for a running sandbox, since every write is conditional.
    const known = store.peek(id);
    const fromMemory = known?.observed.state === 'Running' && !known.hold && wake !== true;
    const found = fromMemory ? known : await store.load(id);
    if (found === undefined) return undefined;

    // A gateway whose clock is ahead must not keep a sandbox awake into the future.
    await store.recordActivity(id, { at: Math.min(observedAt, clock.now()), source });
    // A suspension may have come just before that write.
    return fromMemory ? store.peek(id) : found;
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

  /** Runs `work` unless this replica or another is renewing the sandbox already. */
  async #whileLocked(
    id: string,
    { lock }: Origin,
    work: () => Promise<GateOutcome>,
  ): Promise<GateOutcome> {
    if (this.#inFlight.has(id)) return 'in-flight';
    this.#inFlight.add(id);
    // The lock only spares replicas wasted work, so Redis failing now does not cost the renewal.
    const release = lock === undefined ? unlocked : await lock(id).catch(() => unlocked);
    try {
      return release === undefined ? 'in-flight' : await work();
    } finally {
      release?.();
      this.#inFlight.delete(id);
    }
  }

  /** Decides again on the record that it writes, which is what makes the cooldown hold. */
  async #renew(known: Sandbox, { source }: Origin): Promise<GateOutcome> {
    const { records, clock, report } = this.#context;
    const { id } = known;
    let skipped: SkipReason | undefined;
    const renew = (sandbox: Sandbox): Sandbox => {
      const renewedAt = clock.now();
      const decision = decideRenewal(sandbox, renewedAt, this.#parts.cooldownMs);
      skipped = decision.renew ? undefined : decision.reason;
      return decision.renew ? { ...sandbox, expiresAt: decision.expiresAt, renewedAt } : sandbox;
    };
    const stored = await records.update(id, renew, known);
    if (stored === undefined) return 'unknown-sandbox';
    if (skipped !== undefined) return this.#skip(id, skipped);
    this.#lastSkips.delete(id);
    report(id, { type: 'renewed', cause: source, expiresAt: stored.expiresAt ?? undefined });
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
