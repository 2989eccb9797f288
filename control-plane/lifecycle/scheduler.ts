import { setImmediate as breathe } from 'node:timers/promises';
import pLimit from 'p-limit';
import { isOutage } from '../errors.ts';
import type { Context } from './context.ts';
import type { Lookout } from './lookout.ts';
import type { Change, Circumstances, Step } from './next-step.ts';
import type { Operation, Sandbox } from './sandbox.ts';
import type { Stepper } from './stepper.ts';

export interface SchedulerParts {
  readonly stepper: Stepper;
  readonly lookout: Lookout;
  /** Asks the sandbox's `activeProbe` whether it is busy. */
  readonly probe: (sandbox: Sandbox) => Promise<boolean>;
}

/** One coarse timer compares every deadline with the clock, so none is too far off for a timer. */
export const TICK_MS = 100;

/** Deadlines that fall together must not become a stampede on the store or the runtime. */
const LANE_WIDTH = 64;

const RETRY_MS = 1000;
const MAX_RETRY_MS = 30_000;

/**
 * Has each sandbox's steps taken when they are due. `tick` serves deadlines and what a dead replica
 * left behind, in bounded lanes. `drive` serves a waiting client, at once.
 */
export class Scheduler {
  readonly #context: Context;
  readonly #parts: SchedulerParts;
  /** A lane for each kind of work, so that slow suspensions or probes delay no expiry. */
  readonly #lanes = {
    probe: pLimit(LANE_WIDTH),
    decide: pLimit(LANE_WIDTH),
    create: pLimit(LANE_WIDTH),
    stop: pLimit(LANE_WIDTH),
    start: pLimit(LANE_WIDTH),
    remove: pLimit(LANE_WIDTH),
  };
  /** When each sandbox needs a look, on the wall clock. */
  readonly #due = new Map<string, number>();
  /** The pause after a step that did not work. `until` is on the monotonic clock. */
  readonly #pauses = new Map<string, { ms: number; until: number }>();
  readonly #deciding = new Set<string>();
  readonly #awaitingLane = new Set<string>();
  readonly #driving = new Map<string, Promise<void>>();
  #closed = false;

  constructor(context: Context, parts: SchedulerParts) {
    this.#context = context;
    this.#parts = parts;
    for (const sandbox of context.store.all()) this.#plan(sandbox.id, sandbox);
    context.store.subscribe((id, sandbox) => this.#plan(id, sandbox));
  }

  circumstances(): Circumstances {
    return this.#parts.stepper.circumstances();
  }

  /** Resolves when what it started has finished. Never rejects. */
  async tick(): Promise<void> {
    const { store, clock } = this.#context;
    const { now } = this.#parts.lookout.look();
    if (!this.#mayAct()) return;
    const monotonic = clock.monotonic();
    const started: Promise<void>[] = [];
    for (const [id, at] of this.#due) {
      if (at > now || (this.#pauses.get(id)?.until ?? 0) > monotonic) continue;
      // Memory is enough to see that a wait goes on, and costs the store nothing.
      const sandbox = store.peek(id);
      const step = this.#plan(id, sandbox);
      if (sandbox === undefined || step.kind === 'wait' || this.#isInHand(id, step)) continue;
      started.push(this.#attend(sandbox, step));
    }
    await Promise.all(started);
  }

  /** Takes steps until the sandbox has to wait. Rejects with what stopped it. */
  drive(id: string): Promise<void> {
    const run: Promise<void> = Promise.allSettled([this.#driving.get(id)])
      .then(() => this.#advance(id))
      .finally(() => {
        if (this.#driving.get(id) === run) this.#driving.delete(id);
      });
    this.#driving.set(id, run);
    return run;
  }

  /** Resolves when the runtime calls under way have ended. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#parts.stepper.close();
    await Promise.allSettled(this.#driving.values());
  }

  /** Nothing is reaped, or marked to be, on the word of an engine that cannot be asked. */
  #mayAct(): boolean {
    return !this.#closed && this.#context.runtime.outage?.() === undefined;
  }

  #isInHand(id: string, step: Step): boolean {
    if (this.#deciding.has(id)) return true;
    // An expiry does not wait for a runtime call to end, which may be the pull of an image.
    if (step.kind === 'change' && step.event?.type === 'expired') return false;
    return this.#awaitingLane.has(id) || this.#driving.has(id);
  }

  async #attend(sandbox: Sandbox, step: Step): Promise<void> {
    const { id } = sandbox;
    try {
      const next = await this.#decide(sandbox, step.kind === 'change' ? step.unless : undefined);
      if (next?.kind === 'perform' && !this.#isInHand(id, next)) {
        await this.#driveInLane(id, next.operation.kind);
      }
    } catch (err) {
      if (!this.#closed) this.#context.log.warn({ err, sandbox: id }, 'a lifecycle step failed');
    }
  }

  /** Stores what is due. Resolves to the step after that, unless it has to be tried again. */
  async #decide(sandbox: Sandbox, unless: Change['unless']): Promise<Step | undefined> {
    const { id } = sandbox;
    this.#deciding.add(id);
    try {
      if (!(await this.#hearOut(sandbox, unless))) return void this.#pause(id, RETRY_MS);
      return await this.#lanes.decide(async () => {
        if (!this.#mayAct()) return undefined;
        const { step } = await this.#parts.stepper.decide(id, unless);
        this.#lookAgain(id, step);
        // SQLite answers without I/O, so a long lane would keep requests out of the event loop.
        await breathe();
        return step;
      });
    } catch (error) {
      this.#backOff(id, error);
      throw error;
    } finally {
      this.#deciding.delete(id);
    }
  }

  /** Lets activity that is on its way reach the record. Resolves to whether it is safe to go on. */
  async #hearOut(sandbox: Sandbox, unless: Change['unless']): Promise<boolean> {
    if (unless === undefined) return true;
    const { store, clock } = this.#context;
    const { probe, lookout } = this.#parts;
    const probes = unless === 'active' && sandbox.idlePolicy?.activeProbe !== undefined;
    if (probes && (await this.#lanes.probe(probe, sandbox))) {
      await store.recordActivity(sandbox.id, { at: clock.now(), source: 'probe' });
    }
    // Idleness has to be certain. The other deadlines are hard, and hold even without the queue.
    return (await lookout.caughtUp()) || unless === 'wanted';
  }

  #driveInLane(id: string, kind: Operation['kind']): Promise<void> {
    this.#awaitingLane.add(id);
    return this.#lanes[kind](async () => {
      this.#awaitingLane.delete(id);
      if (this.#mayAct()) await this.drive(id);
    });
  }

  async #advance(id: string): Promise<void> {
    const { step, refusal } = await this.#parts.stepper.advance(id).catch((error: unknown) => {
      this.#backOff(id, error);
      throw error;
    });
    if (step.kind === 'perform') this.#pause(id, RETRY_MS);
    else this.#pauses.delete(id);
    this.#lookAgain(id, step);
    if (refusal !== undefined) throw refusal;
  }

  /** Notes when the sandbox is next due, and returns the step that it is at. */
  #plan(id: string, sandbox: Sandbox | undefined): Step {
    const step = this.#parts.stepper.stepOf(sandbox);
    const at = step.kind === 'wait' ? step.until : 0;
    if (at === Infinity) this.#due.delete(id);
    else this.#due.set(id, at);
    if (sandbox === undefined) this.#pauses.delete(id);
    return step;
  }

  /** Soon in any case: `step` is from a read that a write may have overtaken. */
  #lookAgain(id: string, step: Step): void {
    const soon = this.#context.clock.now() + RETRY_MS;
    this.#due.set(id, step.kind === 'wait' ? Math.min(step.until, soon) : 0);
  }

  #backOff(id: string, error: unknown): void {
    // A store that takes no writes has taken no activity either.
    if (isOutage(error)) this.#parts.lookout.interrupt();
    const previousMs = isOutage(error) ? 0 : (this.#pauses.get(id)?.ms ?? 0);
    this.#pause(id, Math.min(Math.max(previousMs * 2, RETRY_MS), MAX_RETRY_MS));
  }

  #pause(id: string, ms: number): void {
    this.#pauses.set(id, { ms, until: this.#context.clock.monotonic() + ms });
    this.#due.set(id, 0);
  }
}
