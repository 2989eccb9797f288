import { setTimeout as sleep } from 'node:timers/promises';
import { isJsonObject } from '../../../shared/json.ts';
import type { Logger } from '../../../shared/logger.ts';
import { ApiError } from '../../errors.ts';
import { engineUnavailable, type Engine } from './engine.ts';
import { jsonLines } from './json-lines.ts';
import type { Labels } from './labels.ts';

export interface EventListener {
  /** The stream is open, and anything before now may have been missed. */
  connected(): void;
  changed(labels: Labels): void;
}

const FILTERS = {
  type: ['container'],
  event: ['start', 'die', 'pause', 'unpause', 'destroy'],
};

const RECONNECT_MS = 250;
/** A quiet stream and a hung engine look alike, so the engine is pinged. */
const PING_EVERY_MS = 5000;
const PING_TIMEOUT_MS = 10_000;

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

  async follow(listener: EventListener): Promise<void> {
    const { signal } = this.#closed;
    while (!signal.aborted) {
      const attempt = new AbortController();
      const hangUp = (): void => attempt.abort();
      signal.addEventListener('abort', hangUp);
      await Promise.race([
        this.#read(listener, attempt.signal),
        this.#keepPinging(attempt.signal),
      ]).catch((error: unknown) => this.#failed(error));
      signal.removeEventListener('abort', hangUp);
      hangUp();
      await sleep(RECONNECT_MS, undefined, { signal }).catch(() => {});
    }
  }

  close(): void {
    this.#closed.abort();
  }

  async #read(listener: EventListener, abortSignal: AbortSignal): Promise<void> {
    const stream = await this.#engine.docker.getEvents({
      filters: JSON.stringify(FILTERS),
      abortSignal,
    });
    this.#reached();
    listener.connected();
    try {
      for await (const { Actor } of jsonLines(stream)) {
        if (!isJsonObject(Actor) || !isJsonObject(Actor.Attributes)) continue;
        listener.changed(Actor.Attributes as Labels);
      }
    } catch (err) {
      // Not yet an outage: proxies cut quiet streams. The next attempt tells.
      this.#log.debug({ err }, 'the Docker event stream broke off');
    }
  }

  async #keepPinging(signal: AbortSignal): Promise<never> {
    for (;;) {
      await sleep(PING_EVERY_MS, undefined, { signal });
      const answered = await Promise.race([
        this.#engine.docker.ping().then(() => true),
        sleep(PING_TIMEOUT_MS, false, { ref: false }),
      ]);
      if (!answered) throw engineUnavailable(`no answer within ${PING_TIMEOUT_MS / 1000} s`);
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
