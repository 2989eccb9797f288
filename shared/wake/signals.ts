import type { Intent } from '../intent.ts';
import type { Route } from '../route.ts';

export interface WakeSignalOptions {
  push(intents: readonly Intent[]): Promise<void>;
  /** False while the queue or the control plane is out of touch, when a signal may get lost. */
  inTouch?(): boolean;
  now?(): number;
}

interface Signal {
  sentAt: number;
  doubtful: boolean;
}

/** Nothing acknowledges a signal, so one that has had no effect for this long is taken for lost. */
const LOST_AFTER_MS = 30_000;

/** Sends one wake intent per suspension, however many wait. Another only if that one seems lost. */
export class WakeSignals {
  /** Signals that reached the queue. */
  sent = 0;

  readonly #options: WakeSignalOptions;
  readonly #signals = new Map<string, Signal>();

  constructor(options: WakeSignalOptions) {
    this.#options = options;
  }

  /** Must hear of every change of a route. */
  routeChanged(id: string, route: Route | undefined): void {
    if (route?.state !== 'suspended') this.#signals.delete(id);
  }

  /** Requests are waiting for these sandboxes now. Never rejects. */
  async want(routes: readonly Route[]): Promise<void> {
    const now = this.#options.now?.() ?? performance.now();
    const inTouch = this.#options.inTouch?.() ?? true;
    const due = routes.filter(({ id, state }) => {
      if (state !== 'suspended') return false;
      const signal = this.#signals.get(id);
      if (signal === undefined || now - signal.sentAt >= LOST_AFTER_MS) return true;
      signal.doubtful ||= !inTouch;
      return signal.doubtful && inTouch;
    });
    if (due.length === 0) return;

    for (const { id } of due) this.#signals.set(id, { sentAt: now, doubtful: false });
    const observedAt = Date.now();
    try {
      await this.#options.push(
        due.map(({ id, namespace }) => ({ sandboxId: id, observedAt, namespace, wake: true })),
      );
      this.sent += due.length;
    } catch {
      for (const { id } of due) this.#signals.delete(id);
    }
  }
}
