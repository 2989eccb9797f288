import { ApiError } from '../errors.ts';
import type { Claims } from './claims.ts';
import type { Context } from './context.ts';
import type { Lookout } from './lookout.ts';
import { nextStep, type Change, type Circumstances } from './next-step.ts';
import type { Operations } from './operations.ts';
import type { Sandbox } from './sandbox.ts';

export interface SchedulerParts {
  readonly claims: Claims;
  readonly operations: Operations;
  readonly lookout: Lookout;
  readonly seesTraffic: boolean;
  readonly failureTtlMs: number;
  /** Asks the sandbox's `activeProbe`, if it has one, whether it is busy. */
  readonly probe: (sandbox: Sandbox) => Promise<boolean>;
}

/** One coarse timer compares every deadline with the clock, so none is too far off for a timer. */
export const TICK_MS = 100;

/** Deadlines that fall together must not become a stampede on the runtime. */
const MAX_AT_ONCE = 64;

/** No sandbox needs this many steps in a row, unless its record keeps changing underneath. */
const MAX_STEPS = 16;
const RETRY_MS = 1000;
const MAX_RETRY_MS = 30_000;

/** Takes each sandbox through the steps of the state machine when they are due. */
export class Scheduler {
  readonly #context: Context;
  readonly #parts: SchedulerParts;
  readonly #due = new Map<string, number>();
  readonly #running = new Map<string, Promise<void>>();
  /** `after` is on the monotonic clock. */
  readonly #retries = new Map<string, { pauseMs: number; after: number }>();
  #working = 0;
  #closed = false;

  constructor(context: Context, parts: SchedulerParts) {
    this.#context = context;
    this.#parts = parts;
    for (const sandbox of context.store.all()) this.#plan(sandbox.id, sandbox);
    context.store.subscribe((id, sandbox) => this.#plan(id, sandbox));
  }

  circumstances(): Circumstances {
    const { claims, lookout, seesTraffic, failureTtlMs } = this.#parts;
    const { now, watchedMs, sinceClockStepMs } = lookout.look();
    return {
      now,
      watchedMs,
      sinceClockStepMs,
      seesTraffic,
      failureTtlMs,
      claim: (kind) => claims.claim(kind, now),
      holderOf: (operation) => claims.holderOf(operation, now),
    };
  }

  /** Resolves when what it started has finished. */
  async tick(): Promise<void> {
    const { now } = this.#parts.lookout.look();
    const monotonic = this.#context.clock.monotonic();
    const queue: string[] = [];
    for (const [id, at] of this.#due) {
      if (at <= now && (this.#retries.get(id)?.after ?? 0) <= monotonic) queue.push(id);
    }
    const work = async (): Promise<void> => {
      // Nothing is reaped, or marked to be, on the word of an engine that cannot be asked.
      while (queue.length > 0 && this.#context.runtime.outage?.() === undefined) {
        const id = queue.pop() as string;
        if (this.#running.has(id)) continue;
        // Memory is enough to see that a wait goes on, and costs the store nothing.
        if (this.#plan(id, this.#context.store.peek(id)) > now) continue;
        await this.drive(id).catch((err: unknown) => {
          this.#context.log.warn({ err, sandbox: id }, 'a lifecycle step failed');
        });
      }
    };
    const workers = Math.min(queue.length, MAX_AT_ONCE - this.#working);
    await Promise.all(
      Array.from({ length: workers }, () => {
        this.#working++;
        return work().finally(() => this.#working--);
      }),
    );
  }

  /** Takes steps until the sandbox has to wait. Rejects with what stopped it. */
  drive(id: string): Promise<void> {
    const previous = this.#running.get(id)?.catch(() => {});
    const run: Promise<void> = Promise.resolve(previous)
      .then(() => this.#advance(id))
      .catch((error: unknown) => {
        this.#backOff(id, error);
        throw error;
      })
      .finally(() => {
        if (this.#running.get(id) === run) this.#running.delete(id);
      });
    this.#running.set(id, run);
    return run;
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#parts.operations.close();
    await Promise.allSettled(this.#running.values());
  }

  async #advance(id: string): Promise<void> {
    const { store, clock } = this.#context;
    let confirmed: Change['unless'];
    let refusal: ApiError | undefined;
    for (let steps = 0; steps < MAX_STEPS && !this.#closed; steps++) {
      const sandbox = await store.load(id);
      const step = sandbox && nextStep(sandbox, this.circumstances());
      if (sandbox === undefined || step === undefined || step.kind === 'wait') {
        this.#retries.delete(id);
        this.#plan(id, sandbox);
        if (refusal !== undefined) throw refusal;
        return;
      }
      if (step.kind === 'perform') {
        const failure = await this.#parts.operations.perform(sandbox, step.operation);
        refusal ??= failure;
      } else if (step.unless !== undefined && step.unless !== confirmed) {
        // Then decide afresh, on a record that has the latest activity.
        if (!(await this.#gatherActivity(sandbox, step.unless))) break;
        confirmed = step.unless;
      } else {
        await this.#apply(sandbox, step);
      }
    }
    this.#retries.set(id, { pauseMs: RETRY_MS, after: clock.monotonic() + RETRY_MS });
  }

  /** Returns whether it is safe to go on. An expiry always is: it is a hard deadline. */
  async #gatherActivity(sandbox: Sandbox, unless: Change['unless']): Promise<boolean> {
    const { store, clock } = this.#context;
    if (unless === 'active' && (await this.#parts.probe(sandbox))) {
      await store.recordActivity(sandbox.id, { at: clock.now(), source: 'probe' });
    }
    return (await this.#parts.lookout.caughtUp()) || unless === 'renewed';
  }

  async #apply(sandbox: Sandbox, { next, event }: Change): Promise<void> {
    const { store, clock, metrics, report } = this.#context;
    if ((await store.replace(sandbox, next)) === undefined || event === undefined) return;
    report(sandbox.id, event);
    if (event.type === 'expired') metrics.expired(sandbox, clock.now());
  }

  /** Returns when the sandbox is next due. */
  #plan(id: string, sandbox: Sandbox | undefined): number {
    const step = sandbox && nextStep(sandbox, this.circumstances());
    const at = step === undefined ? Infinity : step.kind === 'wait' ? step.until : 0;
    if (at === Infinity) this.#due.delete(id);
    else this.#due.set(id, at);
    if (sandbox === undefined) this.#retries.delete(id);
    return at;
  }

  #backOff(id: string, error: unknown): void {
    const outage = error instanceof ApiError && error.status === 503;
    // A store that takes no writes has taken no activity either.
    if (outage) this.#parts.lookout.interrupt();
    const previousMs = this.#retries.get(id)?.pauseMs ?? RETRY_MS / 2;
    const pauseMs = outage ? RETRY_MS : Math.min(previousMs * 2, MAX_RETRY_MS);
    this.#retries.set(id, { pauseMs, after: this.#context.clock.monotonic() + pauseMs });
    this.#due.set(id, 0);
  }
}
