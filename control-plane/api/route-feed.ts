import type { Writable } from 'node:stream';
import { FEED_PING_MS, type FeedMessage } from '../../shared/route-feed.ts';
import type { RouteSource } from '../lifecycle/service.ts';

/** A reader that takes nothing for this long is cut off. It gets a fresh snapshot when it returns. */
const STALL_MS = 30_000;
const CHUNK_CHARACTERS = 32_768;

const SYNCED = Symbol('synced');
const PING = Symbol('ping');

/**
 * Writes every route to `reader`, then each change, until the reader closes. What waits for a slow
 * reader is one message per sandbox, the latest, so it cannot outgrow the table by much.
 */
export function feedRoutes(routes: RouteSource, reader: Writable, stallMs = STALL_MS): void {
  const waiting = new Map<string | symbol, FeedMessage>();
  let stalled: NodeJS.Timeout | undefined;

  function flush(): void {
    let chunk = '';
    for (const [key, message] of waiting) {
      if (stalled !== undefined || reader.writableEnded) return;
      waiting.delete(key);
      chunk += `${JSON.stringify(message)}\n`;
      if (chunk.length < CHUNK_CHARACTERS && waiting.size > 0) continue;
      if (!reader.write(chunk)) stalled = setTimeout(() => reader.destroy(), stallMs);
      chunk = '';
    }
  }

  function send(key: string | symbol, message: FeedMessage): void {
    waiting.set(key, message);
    flush();
  }

  for (const route of routes.all()) waiting.set(route.id, { type: 'put', route });
  const unsubscribe = routes.subscribe((id, route) => {
    send(id, route === undefined ? { type: 'delete', id } : { type: 'put', route });
  });
  const pings = setInterval(() => send(PING, { type: 'ping' }), FEED_PING_MS);
  reader.on('drain', () => {
    clearTimeout(stalled);
    stalled = undefined;
    flush();
  });
  reader.once('close', () => {
    unsubscribe();
    clearInterval(pings);
    clearTimeout(stalled);
  });
  send(SYNCED, { type: 'synced' });
}
