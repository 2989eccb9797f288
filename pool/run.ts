import { Acquisition } from './acquisition.ts';
import type { AcquireRequest } from './config.ts';
import { codeOf, messageOf, PoolNotRunningException } from './errors.ts';
import type { Parts } from './parts.ts';
import type { Reconciler } from './reconcile/reconciler.ts';
import type { Sandbox } from './sdk.ts';
import { InFlight, sharedAbortController, unlessAborted, within } from './waiting.ts';

/** The work of a pool from one start to the next shutdown. */
export class Run {
  readonly reconciler: Reconciler;
  readonly #parts: Parts;
  readonly #acquires = new InFlight();
  readonly #halt = sharedAbortController();

  constructor(parts: Parts, reconciler: Reconciler) {
    this.#parts = parts;
    this.reconciler = reconciler;
  }

  get inFlight(): number {
    return this.#acquires.size + this.reconciler.warmUps.size;
  }

  async acquire(request: AcquireRequest, callerSignal?: AbortSignal): Promise<Sandbox> {
    // Not `AbortSignal.any`, which on Node 20 leaves something behind on a long-lived signal.
    const controller = new AbortController();
    const signals = callerSignal ? [callerSignal, this.#halt.signal] : [this.#halt.signal];
    const abort = (): void => controller.abort(signals.find(({ aborted }) => aborted)?.reason);
    for (const signal of signals) signal.throwIfAborted();
    for (const signal of signals) signal.addEventListener('abort', abort);
    try {
      return await this.#acquire(request, controller.signal);
    } finally {
      for (const signal of signals) signal.removeEventListener('abort', abort);
    }
  }

  /** Waits for `first`, acquires, warm-ups and kills, but not past the drain timeout or a halt. */
  async drain(first: Promise<unknown>): Promise<void> {
    const settle = async (): Promise<void> => {
      await first;
      await this.#acquires.settled();
      await this.reconciler.warmUps.settled();
      await this.#parts.janitor.settled();
    };
    const settled = unlessAborted(settle(), this.#halt.signal).catch(() => {});
    await within(this.#parts.config.drainTimeoutSeconds * 1000, settled);
  }

  /** Rejects the acquires that are still open. Their sandboxes are killed as they arrive. */
  halt(reason: unknown = new PoolNotRunningException('The pool was shut down')): void {
    this.#halt.abort(reason);
  }

  async #acquire(request: AcquireRequest, signal: AbortSignal): Promise<Sandbox> {
    const { telemetry, janitor } = this.#parts;
    const { policy } = request;
    const startedAt = performance.now();
    const work = new Acquisition(this.#parts, request, signal, () => this.reconciler.wake()).run();
    const delivery = unlessAborted(work, signal);
    const discardLate = async (): Promise<void> => {
      void janitor.discard((await work).sandbox, 'acquire aborted');
    };
    void this.#acquires.track(delivery.catch(discardLate));
    try {
      const { sandbox, source } = await delivery;
      telemetry.time('acquire_latency_ms', startedAt, { policy, source });
      telemetry.log('debug', 'sandbox acquired', { sandbox_id: sandbox.id, policy, source });
      return sandbox;
    } catch (error) {
      telemetry.log('debug', 'acquire failed', {
        policy,
        code: codeOf(error),
        error: messageOf(error),
      });
      throw error;
    }
  }
}
