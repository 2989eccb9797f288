import type { EventEmitter } from 'node:events';

/** Aborts when a response or socket closes, so that nothing waits on behalf of nobody. */
export function whenGone(client: EventEmitter & { destroyed: boolean }): AbortSignal {
  if (client.destroyed) return AbortSignal.abort();
  const gone = new AbortController();
  client.once('close', () => gone.abort('the client has gone'));
  return gone.signal;
}
