import type { Intent } from './intent.ts';

/** The gateway's end of the queue. */
export interface IntentSink {
  /** One round trip for the whole batch. Rejects promptly while the queue is away; never buffers. */
  push(intents: readonly Intent[]): Promise<void>;
  readonly connected: boolean;
  close(): Promise<void>;
}

/** The control plane's end of the queue. */
export interface IntentSource {
  /** Hands each payload to `handle`, with at most `concurrency` in hand at once. */
  consume(concurrency: number, handle: (payload: string) => Promise<void>): void;
  /** Resolves to the function that releases the lock, or `undefined` if another replica holds it. */
  lock(sandboxId: string): Promise<(() => void) | undefined>;
  depth(): Promise<number>;
  /**
   * Since when intents have been arriving without a break, on the `performance.now()` clock.
   * `undefined` while they cannot.
   */
  reachableSince(): number | undefined;
  close(): Promise<void>;
}
