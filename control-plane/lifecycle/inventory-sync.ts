import { isDeepStrictEqual } from 'node:util';
import type { Inventory } from '../runtimes/runtime.ts';
import type { Context } from './context.ts';
import { Records } from './records.ts';
import type { Sandbox } from './sandbox.ts';
import { exitEvent } from './status.ts';

const MIN_PAUSE_MS = 5000;
const MAX_PAUSE_MS = 30_000;

/** On a large or slow runtime, surveys are spaced out to take about this share of the time. */
const SURVEY_SHARE = 0.05;

/** Goes by the quickest of the recent surveys: one slow one says little about the next. */
export function sweepPauseMs(surveysMs: readonly number[]): number {
  return Math.min(MAX_PAUSE_MS, Math.max(MIN_PAUSE_MS, Math.min(...surveysMs) / SURVEY_SHARE));
}

/** Keeps records in step with a runtime: by its hints at once, and by a sweep in case one is lost. */
export class InventorySync {
  readonly #context: Context;
  readonly #inventory: Inventory;
  /** Looks take turns apart from other writers, so that a hung engine holds up no renewal. */
  readonly #records: Records;
  /** Sandboxes whose hint came during an operation, whose own look may have been earlier. */
  readonly #deferred = new Set<string>();
  /** How long the last two surveys took. */
  #surveysMs: readonly [number, number] = [0, 0];
  #sweeping: Promise<void> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(context: Context, inventory: Inventory) {
    this.#context = context;
    this.#inventory = inventory;
    this.#records = new Records(context.store);
  }

  /** Resolves after the first sweep, so that no reply predates it. */
  start(): Promise<void> {
    this.#context.store.subscribe((id, sandbox) => {
      if (sandbox?.operation === undefined && this.#deferred.delete(id) && sandbox !== undefined) {
        void this.#look(id);
      }
    });
    this.#inventory.watch((id) => void (id === undefined ? this.#sweep(true) : this.#look(id)));
    return this.#sweep(true);
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    await this.#sweeping;
  }

  /** After missed hints, a sandbox may have restarted and be in the same state at a new address. */
  #sweep(thorough: boolean): Promise<void> {
    return (this.#sweeping = this.#sweeping.then(async () => {
      clearTimeout(this.#timer);
      if (this.#closed) return;
      await this.#compare(thorough).catch((err: unknown) => {
        this.#context.log.warn({ err }, 'cannot survey the runtime');
      });
      const pauseMs = sweepPauseMs(this.#surveysMs);
      if (!this.#closed) this.#timer = setTimeout(() => void this.#sweep(false), pauseMs);
    }));
  }

  async #compare(thorough: boolean): Promise<void> {
    const { store } = this.#context;
    const startedAt = performance.now();
    const states = await this.#inventory.survey();
    this.#surveysMs = [this.#surveysMs[1], performance.now() - startedAt];
    await store.refresh();
    const differing = new Set(states.keys());
    for (const { id, observed, failure } of store.all()) {
      const expected = failure === undefined ? observed.state : undefined;
      if (states.get(id) !== expected) differing.add(id);
      else if (!thorough) differing.delete(id);
    }
    const queue = differing.values();
    const work = async (): Promise<void> => {
      for (const id of queue) await this.#look(id);
    };
    await Promise.all(Array.from({ length: 8 }, work));
    await this.#inventory.tidy?.(async (id) => {
      const sandbox = await store.load(id);
      return sandbox !== undefined && sandbox.failure === undefined;
    });
  }

  async #look(id: string): Promise<void> {
    if (this.#closed) return;
    const { report, log } = this.#context;
    try {
      let before: Sandbox | undefined;
      // The look is repeated if the record changed meanwhile, so an old view never replaces a new one.
      const after = await this.#records.update(id, (current) => this.#observe((before = current)));
      if (after === undefined) return await this.#adopt(id);
      if (before?.operation !== undefined) return this.#defer(id);
      if (after.ending === 'vanished' && before?.ending === undefined) {
        report(id, { type: 'deleted', cause: 'vanished', message: 'Removed outside this server.' });
      }
      const exit = exitEvent(after.observed);
      if (exit !== undefined && after.observed.state !== before?.observed.state) report(id, exit);
    } catch (err) {
      if (!this.#closed) log.warn({ err, sandbox: id }, 'cannot observe a sandbox');
    }
  }

  #defer(id: string): void {
    if (this.#context.store.peek(id)?.operation === undefined) void this.#look(id);
    else this.#deferred.add(id);
  }

  async #observe(sandbox: Sandbox): Promise<Sandbox> {
    const { runtime } = this.#context;
    if (sandbox.ending !== undefined || sandbox.operation !== undefined) return sandbox;
    if (sandbox.failure !== undefined) {
      await runtime.remove(sandbox);
      return sandbox;
    }
    const observed = await runtime.observe(sandbox);
    if (observed === undefined) return { ...sandbox, ending: 'vanished' };
    // Compared as stored: JSON drops the fields that are undefined.
    const same = isDeepStrictEqual(JSON.parse(JSON.stringify(observed)), sandbox.observed);
    return same ? sandbox : { ...sandbox, observed };
  }

  async #adopt(id: string): Promise<void> {
    const { store, report } = this.#context;
    const found = await this.#inventory.adopt?.(id);
    if (found === undefined || (await store.insert(found)) === undefined) return;
    report(id, { type: 'adopted', expiresAt: found.expiresAt ?? undefined });
  }
}
