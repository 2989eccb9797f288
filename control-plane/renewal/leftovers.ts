import type { Intent } from '../../shared/intent.ts';

const PAUSE_MS = 250;
const BATCH_SIZE = 64;

interface Leftover {
  readonly observedAt: number;
  readonly retry: () => Promise<unknown>;
}

/**
 * Intents that met an outage of the store. The gateway's next one may be a minute away, or never
 * come, so the newest use and the newest wake of each sandbox are tried again.
 */
export class Leftovers {
  readonly #waiting = new Map<string, Leftover>();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  /** `retry` never rejects. It calls `keep` again if the outage goes on. */
  keep({ sandboxId, wake, observedAt }: Intent, retry: Leftover['retry']): void {
    const key = `${wake === true ? 'wake' : 'use'} ${sandboxId}`;
    if (observedAt < (this.#waiting.get(key)?.observedAt ?? -Infinity)) return;
    this.#waiting.set(key, { observedAt, retry });
    this.#schedule();
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
  }

  #schedule(): void {
    if (this.#closed || this.#waiting.size === 0) return;
    this.#timer ??= setTimeout(() => void this.#retryBatch(), PAUSE_MS);
  }

  async #retryBatch(): Promise<void> {
    const batch = [...this.#waiting].slice(0, BATCH_SIZE);
    for (const [key] of batch) this.#waiting.delete(key);
    await Promise.all(batch.map(([, { retry }]) => retry()));
    this.#timer = undefined;
    this.#schedule();
  }
}
