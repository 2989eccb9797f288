import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, request, type Dispatcher } from 'undici';
import { backoffMs } from '../../shared/backoff.ts';
import { API_KEY_HEADER } from '../../shared/header-names.ts';
import { parseJsonObject } from '../../shared/json.ts';
import type { Logger } from '../../shared/logger.ts';
import { FEED_PING_MS, ROUTE_FEED_PATH, ROUTE_LOOKUP_PATH } from '../../shared/route-feed.ts';
import type { Route } from '../../shared/route.ts';
import { FeedError, readFeed, readRoute } from './feed-reader.ts';
import type { Provider, RouteSink } from './provider.ts';

export interface ServerProviderOptions {
  url: string;
  token: string | undefined;
  log: Logger;
  /** How long the feed may be silent before it is taken for dead. */
  silenceMs?: number;
}

const MAX_BACKOFF_MS = 1000;
const CONNECT_TIMEOUT_MS = 3000;
const LOOKUP_TIMEOUT_MS = 3000;

/** The control plane is there, and wants other credentials. */
class Rejected extends Error {}

/** Routes from the control plane's feed: a snapshot, then changes. */
export class ServerProvider implements Provider {
  readonly #options: ServerProviderOptions;
  readonly #agent = new Agent({ connect: { timeout: CONNECT_TIMEOUT_MS } });
  readonly #closing = new AbortController();
  /** For each look-up in progress, the ids of which the feed has spoken since it began. */
  readonly #overtaken = new Set<Set<string>>();
  #sink: RouteSink | undefined;
  #heardAt = performance.now();
  #following = false;

  constructor(options: ServerProviderOptions) {
    this.#options = options;
  }

  start(sink: RouteSink): Promise<void> {
    this.#sink = sink;
    return new Promise((resolve, reject) => void this.#follow(sink, resolve).catch(reject));
  }

  async catchUp(ids: readonly string[]): Promise<void> {
    const overtaken = await this.#lookUp(ids);
    // What the feed said of these may have been older still, so they are asked for once more.
    if (overtaken.length > 0) await this.#lookUp(overtaken);
  }

  staleness(): number {
    const silentMs = performance.now() - this.#heardAt;
    return this.#following && silentMs < 2 * FEED_PING_MS ? 0 : silentMs;
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#agent.destroy();
  }

  async #follow(sink: RouteSink, onSynced: () => void): Promise<void> {
    const { url, log } = this.#options;
    const { signal } = this.#closing;
    let everSynced = false;
    let failures = 0;
    while (!signal.aborted) {
      try {
        await this.#read(sink, () => {
          log.info({ url }, 'following the route feed');
          everSynced = true;
          failures = 0;
          onSynced();
        });
      } catch (err) {
        if (signal.aborted) return;
        if (err instanceof Rejected && !everSynced) throw err;
        if (failures % 60 === 0) log.warn({ url, err }, 'cannot follow the route feed; retrying');
      }
      this.#following = false;
      await sleep(backoffMs(++failures, MAX_BACKOFF_MS), undefined, { signal }).catch(() => {});
    }
  }

  async #read(sink: RouteSink, onSynced: () => void): Promise<never> {
    const body = await this.#call(ROUTE_FEED_PATH, this.#options.silenceMs ?? 3 * FEED_PING_MS);
    // Half a snapshot must not replace the table.
    const snapshot = new Map<string, Route>();
    for await (const messages of readFeed(body.setEncoding('utf8'))) {
      for (const message of messages) {
        if (message.type === 'synced' && !this.#following) {
          sink.replace(snapshot.values());
          snapshot.clear();
          this.#following = true;
          onSynced();
        } else if (message.type === 'put') {
          if (this.#following) this.#apply(message.route.id, message.route);
          else snapshot.set(message.route.id, message.route);
        } else if (message.type === 'delete') {
          if (this.#following) this.#apply(message.id, undefined);
          else snapshot.delete(message.id);
        }
      }
      if (this.#following) this.#heardAt = performance.now();
    }
    throw new FeedError('the control plane ended the feed');
  }

  #apply(id: string, route: Route | undefined): void {
    for (const ids of this.#overtaken) ids.add(id);
    if (route === undefined) this.#sink?.delete(id);
    else this.#sink?.put(route);
  }

  /** Returns the ids whose answer was not used, because the feed may have brought a newer one. */
  async #lookUp(ids: readonly string[]): Promise<string[]> {
    const overtaken = new Set<string>();
    this.#overtaken.add(overtaken);
    try {
      const body = await this.#call(ROUTE_LOOKUP_PATH, LOOKUP_TIMEOUT_MS, JSON.stringify({ ids }));
      const routes = parseJsonObject(await body.text())?.routes;
      if (!Array.isArray(routes)) throw new FeedError('the look-up was not answered with routes');
      const found = new Map(routes.map(readRoute).map((route) => [route.id, route]));
      for (const id of ids.filter((id) => !overtaken.has(id))) {
        const route = found.get(id);
        if (route === undefined) this.#sink?.delete(id);
        else this.#sink?.put(route);
      }
      return ids.filter((id) => overtaken.has(id));
    } finally {
      this.#overtaken.delete(overtaken);
    }
  }

  async #call(
    path: string,
    silenceMs: number,
    json?: string,
  ): Promise<Dispatcher.ResponseData['body']> {
    const { url, token } = this.#options;
    // SDKs are given the address both with the version and without.
    const { statusCode, body } = await request(url.replace(/(?:\/v1)?(?<!\/)\/*$/, '') + path, {
      dispatcher: this.#agent,
      method: json === undefined ? 'GET' : 'POST',
      headers: { [API_KEY_HEADER]: token, 'Content-Type': json && 'application/json' },
      body: json,
      headersTimeout: silenceMs,
      bodyTimeout: silenceMs,
    });
    if (statusCode === 200) return body;
    await body.dump();
    if (statusCode !== 401 && statusCode !== 403) {
      throw new FeedError(`${path} answered ${statusCode}`);
    }
    throw new Rejected(
      `${url} answered ${statusCode}: --server-token must be its API key or ingress.gateway.token`,
    );
  }
}
