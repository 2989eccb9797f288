import type { IntentSink, IntentSource } from './intent-queue.ts';
import { encodeIntent, type Intent } from './intent.ts';

const MAX_LENGTH = 100_000;

/** Both ends of the queue, for a gateway and a control plane in one process. */
export class MemoryIntentQueue implements IntentSink, IntentSource {
  readonly connected = true;
  readonly #createdAt = performance.now();
  readonly #payloads: string[] = [];
  readonly #inHand = new Set<Promise<void>>();
  #consumer: { concurrency: number; handle: (payload: string) => Promise<void> } | undefined;

  push(intents: readonly Intent[]): Promise<void> {
    for (const intent of intents) this.#payloads.push(encodeIntent(intent));
    this.#payloads.splice(0, this.#payloads.length - MAX_LENGTH);
    this.#deliver();
    return Promise.resolve();
  }

  consume(concurrency: number, handle: (payload: string) => Promise<void>): void {
    this.#consumer = { concurrency, handle };
    this.#deliver();
  }

  #deliver(): void {
    while (this.#consumer !== undefined && this.#inHand.size < this.#consumer.concurrency) {
      const payload = this.#payloads.shift();
      if (payload === undefined) return;
      const work: Promise<void> = this.#consumer.handle(payload).finally(() => {
        this.#inHand.delete(work);
        // Through the event loop, as with Redis, so that a backlog does not starve requests.
        setImmediate(() => this.#deliver());
      });
      this.#inHand.add(work);
    }
  }

  /** One process has no other replica to lock out. */
  lock(): Promise<() => void> {
    return Promise.resolve(() => {});
  }

  depth(): Promise<number> {
    return Promise.resolve(this.#payloads.length);
  }

  reachableSince(): number {
    return this.#createdAt;
  }

  /** Either end may call this: it hands over what is queued. */
  async close(): Promise<void> {
    while (this.#inHand.size > 0) {
      await Promise.all(this.#inHand);
      this.#deliver();
    }
  }
}
