import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { IntentSink, IntentSource } from './intent-queue.ts';
import { encodeIntent, MAX_INTENT_AGE_MS, type Intent } from './intent.ts';
import type { Logger } from './logger.ts';
import { connectRedis, whenReady, type RedisClient } from './redis.ts';

export interface RedisQueueOptions {
  dsn: string;
  key: string;
  log: Logger;
}

/** Keeps one command small enough not to stall Redis. */
const INTENTS_PER_COMMAND = 1000;

/** How long a command may wait for the very first connection, so that a start drops nothing. */
const FIRST_CONNECT_MS = 1000;

export class RedisIntentSink implements IntentSink {
  readonly #client: RedisClient;
  readonly #key: string;
  readonly #maxLength: number;
  readonly #firstConnect: Promise<void>;

  /** A `maxLength` of 0 leaves the list uncapped. */
  constructor({ dsn, key, maxLength, log }: RedisQueueOptions & { maxLength: number }) {
    this.#client = connectRedis(dsn, log);
    this.#key = key;
    this.#maxLength = maxLength;
    this.#firstConnect = whenReady(this.#client, FIRST_CONNECT_MS);
  }

  get connected(): boolean {
    return this.#client.status === 'ready';
  }

  async push(intents: readonly Intent[]): Promise<void> {
    await this.#firstConnect;
    if (!this.connected) throw new Error('Redis is not connected');
    const pipeline = this.#client.pipeline();
    for (let start = 0; start < intents.length; start += INTENTS_PER_COMMAND) {
      const batch = intents.slice(start, start + INTENTS_PER_COMMAND);
      pipeline.lpush(this.#key, ...batch.map(encodeIntent));
    }
    if (this.#maxLength > 0) pipeline.ltrim(this.#key, 0, this.#maxLength - 1);
    pipeline.expire(this.#key, MAX_INTENT_AGE_MS / 1000);
    // A pipeline resolves even when its commands failed.
    for (const [error] of (await pipeline.exec()) ?? []) if (error !== null) throw error;
  }

  close(): Promise<void> {
    this.#client.disconnect();
    return Promise.resolve();
  }
}

/** Finite, so that a healthy connection is never silent for long and a stalled one shows. */
const BLOCK_SECONDS = 1;
const PAUSE_AFTER_ERROR_MS = 250;

/** Frees the lock of a replica that died. Writes are conditional, so an overrun does no harm. */
const LOCK_TTL_SECONDS = 5;
const LOCK_PREFIX = 'opensandbox:renew:lock:';
const RELEASE_IF_OWNER =
  "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0";

export class RedisIntentSource implements IntentSource {
  readonly #options: RedisQueueOptions;
  readonly #client: RedisClient;
  readonly #firstConnect: Promise<void>;
  readonly #poppers: RedisClient[] = [];
  readonly #loops: Promise<void>[] = [];
  #reachableSince: number | undefined;
  #closed = false;

  constructor(options: RedisQueueOptions) {
    this.#options = options;
    this.#client = connectRedis(options.dsn, options.log);
    this.#firstConnect = whenReady(this.#client, FIRST_CONNECT_MS);
  }

  consume(concurrency: number, handle: (payload: string) => Promise<void>): void {
    for (let count = 0; count < concurrency; count++) {
      // BRPOP holds its connection, so each consumer has its own.
      const popper = connectRedis(this.#options.dsn, undefined, BLOCK_SECONDS * 1000);
      this.#poppers.push(popper);
      this.#loops.push(this.#popUntilClosed(popper, handle));
    }
  }

  async #popUntilClosed(
    popper: RedisClient,
    handle: (payload: string) => Promise<void>,
  ): Promise<void> {
    const { key, log } = this.#options;
    await whenReady(popper, PAUSE_AFTER_ERROR_MS);
    while (!this.#closed) {
      let popped: [key: string, payload: string] | null;
      try {
        popped = await popper.brpop(key, BLOCK_SECONDS);
        this.#reachableSince ??= performance.now();
      } catch (err) {
        if (this.#closed) return;
        if (this.#reachableSince !== undefined) log.warn({ err, key }, 'cannot read intents');
        this.#reachableSince = undefined;
        await sleep(PAUSE_AFTER_ERROR_MS);
        continue;
      }
      if (popped !== null) await handle(popped[1]);
    }
  }

  async lock(sandboxId: string): Promise<(() => void) | undefined> {
    const key = LOCK_PREFIX + sandboxId;
    const owner = randomUUID();
    if ((await this.#client.set(key, owner, 'EX', LOCK_TTL_SECONDS, 'NX')) === null) {
      return undefined;
    }
    // A release that fails is made good by the TTL.
    return () => void this.#client.eval(RELEASE_IF_OWNER, 1, key, owner).catch(() => {});
  }

  async depth(): Promise<number> {
    await this.#firstConnect;
    return this.#client.llen(this.#options.key);
  }

  reachableSince(): number | undefined {
    return this.#reachableSince;
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const popper of this.#poppers) popper.disconnect();
    await Promise.all(this.#loops);
    this.#client.disconnect();
  }
}
