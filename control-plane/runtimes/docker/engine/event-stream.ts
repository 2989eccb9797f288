import { setTimeout as sleep } from 'node:timers/promises';
import { isJsonObject } from '../../../../shared/json.ts';
import type { Logger } from '../../../../shared/logger.ts';
import { within } from '../../../../shared/within.ts';
import { ApiError } from '../../../errors.ts';
import type { Labels } from '../labels.ts';
import { engineUnavailable, type Engine, type EngineInfo } from './engine.ts';
import { jsonLines } from './json-lines.ts';

export interface EventListener {
  /** The stream is open, and anything before now may have been missed. */
  connected(): void;
  created(labels: Labels): void;
  changed(labels: Labels): void;
}

const FILTERS = {
  type: ['container'],
  event: ['create', 'start', 'die', 'pause', 'unpause', 'destroy'],
};

const OUTAGE_RETRY_MS = 250;
const MAX_PAUSE_MS = 5000;
/** A quiet stream and a hung engine look alike, so the engine is pinged. */
const PING_EVERY_MS = 5000;
const PING_TIMEOUT_MS = 10_000;
/** The server's start waits this long. */
const GREETING_TIMEOUT_MS = 5000;

/** Follows the engine's container events for good, and so knows whether the engine is there. */
export class EventStream {
  readonly #engine: Engine;
  readonly #log: Logger;
  readonly #closed = new AbortController();
  #outage: ApiError | undefined;

  constructor(engine: Engine, log: Logger) {
    this.#engine = engine;
    this.#log = log;
  }

  get outage(): ApiError | undefined {
    return this.#outage;
  }

  /** What the engine says of itself, if it answers in time. If not, it counts as away. */
  async greet(): Promise<EngineInfo | undefined> {
    try {
      return await answerWithin(GREETING_TIMEOUT_MS, this.#engine.info());
    } catch (error) {
      this.#failed(error);
      return undefined;
    }
  }

  async follow(listener: EventListener): Promise<void> {
    const { signal } = this.#closed;
    let pauseMs = 0;
    while (!signal.aborted) {
      const startedAt = performance.now();
      const attempt = new AbortController();
      const hangUp = (): void => attempt.abort();
      signal.addEventListener('abort', hangUp);
      await Promise.race([
        this.#read(listener, attempt.signal),
        this.#keepPinging(attempt.signal),
      ]).catch((error: unknown) => this.#failed(error));
      signal.removeEventListener('abort', hangUp);
      hangUp();
      pauseMs = this.#nextPause(pauseMs, performance.now() - startedAt);
      await sleep(pauseMs, undefined, { signal }).catch(() => {});
    }
  }

  close(): void {
    this.#closed.abort();
  }

  /** Each reconnection costs a full sweep, so a stream that keeps ending at once is left to rest. */
  #nextPause(previousMs: number, lastedMs: number): number {
    if (this.#outage !== undefined) return OUTAGE_RETRY_MS;
    return lastedMs > MAX_PAUSE_MS ? 0 : Math.min(previousMs * 2 + 10, MAX_PAUSE_MS);
  }

  async #read(listener: EventListener, abortSignal: AbortSignal): Promise<void> {
    const stream = await this.#engine.docker.getEvents({
      filters: JSON.stringify(FILTERS),
      abortSignal,
    });
    this.#reached();
    listener.connected();
    try {
      for await (const { Action, Actor } of jsonLines(stream)) {
        if (!isJsonObject(Actor) || !isJsonObject(Actor.Attributes)) continue;
        listener[Action === 'create' ? 'created' : 'changed'](Actor.Attributes as Labels);
      }
    } catch (err) {
      // Not yet an outage: proxies cut quiet streams. The next attempt tells.
      this.#log.debug({ err }, 'the Docker event stream broke off');
    }
  }

  async #keepPinging(signal: AbortSignal): Promise<never> {
    for (;;) {
      await sleep(PING_EVERY_MS, undefined, { signal });
      await answerWithin(PING_TIMEOUT_MS, this.#engine.docker.ping());
    }
  }

  #reached(): void {
    if (this.#outage === undefined) return;
    this.#outage = undefined;
    this.#engine.forgetInfo();
    this.#log.info('the Docker engine is back');
  }

  #failed(err: unknown): void {
    if (this.#closed.signal.aborted) return;
    // An engine that refuses the stream is still there, and the sweep makes up for the events.
    if (!(err instanceof ApiError)) return this.#reached();
    if (this.#outage === undefined) this.#log.error({ err }, 'the Docker engine is away');
    this.#outage = err;
  }
}

async function answerWithin<T>(timeoutMs: number, call: Promise<T>): Promise<T> {
  const answer = await within(timeoutMs, call);
  if (answer === undefined) throw engineUnavailable(`no answer within ${timeoutMs / 1000} s`);
  return answer;
}
