import { setTimeout as sleep } from 'node:timers/promises';
import { lifecycleError } from '../errors.ts';
import type { SandboxStore } from '../store/sandbox-store.ts';
import type { Sandbox } from './sandbox.ts';

const MAX_ATTEMPTS = 20;

/** Changes records without losing another writer's change, and waits for them to change. */
export class Records {
  readonly #store: SandboxStore;
  readonly #queues = new Map<string, Promise<unknown>>();
  readonly #waiters = new Map<string, Set<() => void>>();

  constructor(store: SandboxStore) {
    this.#store = store;
    store.subscribe((id) => this.#waiters.get(id)?.forEach((wake) => wake()));
  }

  /**
   * Stores `change(current)`, deciding again whenever somebody else wrote first. `change` returns
   * its argument to leave the record alone. Resolves to `undefined` if there is no such record.
   * `known` saves the first read, for a caller to whom a slightly old record does no harm.
   */
  update(
    id: string,
    change: (current: Sandbox) => Sandbox | Promise<Sandbox>,
    known?: Sandbox,
  ): Promise<Sandbox | undefined> {
    return this.inTurn(id, async () => {
      for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
        const current = (attempt === 0 ? known : undefined) ?? (await this.#store.load(id));
        if (current === undefined) return undefined;
        const next = await change(current);
        const stored = next === current ? current : await this.#store.replace(current, next);
        if (stored !== undefined) return stored;
        if (attempt > 1) await sleep(Math.random() * attempt * 5);
      }
      throw lifecycleError('SANDBOX::BUSY', `Sandbox ${id} keeps changing. Try again.`);
    });
  }

  /** The record once it is `ready`, or as it is after `timeoutMs`; `undefined` once it is gone. */
  async until(
    id: string,
    ready: (sandbox: Sandbox) => boolean,
    timeoutMs: number,
    signal?: AbortSignal,
  ): Promise<Sandbox | undefined> {
    const waiters = this.#waiters.get(id) ?? new Set();
    let changed = (): void => {};
    const wake = (): void => changed();
    this.#waiters.set(id, waiters.add(wake));
    let late = false;
    const timer = setTimeout(() => {
      late = true;
      wake();
    }, timeoutMs);
    // Not every store hears of every write at once, so look anyway now and then.
    const poll = setInterval(wake, 1000);
    try {
      for (;;) {
        const change = new Promise<void>((resolve) => (changed = resolve));
        const sandbox = await this.#store.load(id);
        if (sandbox === undefined || ready(sandbox) || late || signal?.aborted) return sandbox;
        await change;
      }
    } finally {
      clearInterval(poll);
      clearTimeout(timer);
      waiters.delete(wake);
      if (waiters.size === 0) this.#waiters.delete(id);
    }
  }

  /** For a record that is ending. An `Idempotency-Key` may give its id to a new one meanwhile. */
  async untilRemoved(id: string, timeoutMs: number): Promise<void> {
    await this.until(id, ({ ending }) => ending === undefined, timeoutMs);
  }

  /** Writers in this process take turns, which spares them conflicts with each other. */
  inTurn<T>(id: string, work: () => Promise<T>): Promise<T> {
    const result = (this.#queues.get(id) ?? Promise.resolve()).then(work);
    const release = (): void => {
      if (this.#queues.get(id) === turn) this.#queues.delete(id);
    };
    const turn = result.then(release, release);
    this.#queues.set(id, turn);
    return result;
  }
}
