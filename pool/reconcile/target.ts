import type { PoolStore } from '../stores/pool-store.ts';

/** `maxIdle`, which processes share through the store. The latest start or resize wins. */
export class Target {
  readonly #store: PoolStore;
  #value: number;
  #saved = false;
  #lastTurn: Promise<unknown> = Promise.resolve();

  constructor(store: PoolStore, value: number) {
    this.#store = store;
    this.#value = value;
  }

  get value(): number {
    return this.#value;
  }

  set(value: number): Promise<void> {
    return this.#inTurn(() => this.#save(value));
  }

  /** Takes over the store's value. Ours goes there the first time, and if the store lost it. */
  sync(): Promise<void> {
    return this.#inTurn(async () => {
      const shared = this.#saved ? await this.#store.maxIdle() : undefined;
      if (shared === undefined) await this.#save(this.#value);
      else this.#value = shared;
    });
  }

  async #save(value: number): Promise<void> {
    await this.#store.saveSettings(value);
    this.#value = value;
    this.#saved = true;
  }

  /** One at a time, or a slow sync could undo a resize. */
  #inTurn(work: () => Promise<void>): Promise<void> {
    const turn = this.#lastTurn.then(work);
    this.#lastTurn = turn.catch(() => {});
    return turn;
  }
}
