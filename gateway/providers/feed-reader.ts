import { isJsonObject, parseJsonObject } from '../../shared/json.ts';
import type { FeedMessage } from '../../shared/route-feed.ts';
import type { Route, RouteState } from '../../shared/route.ts';

const MAX_LINE_LENGTH = 2 ** 20;

const STATES: Readonly<Record<RouteState, true>> = {
  ready: true,
  starting: true,
  suspended: true,
  paused: true,
  ended: true,
  ambiguous: true,
};

export class FeedError extends Error {}

/** The feed's messages, in the batches in which they arrive. Unknown types are left out. */
export async function* readFeed(text: AsyncIterable<string>): AsyncGenerator<FeedMessage[]> {
  let partial = '';
  for await (const chunk of text) {
    const lines = (partial + chunk).split('\n');
    partial = lines.pop() ?? '';
    if (partial.length > MAX_LINE_LENGTH) throw new FeedError('the feed sent an endless line');
    yield lines.flatMap((line) => (line.trim() === '' ? [] : (readMessage(line) ?? [])));
  }
}

function readMessage(line: string): FeedMessage | undefined {
  const fields = parseJsonObject(line);
  if (fields === undefined) throw new FeedError('the feed sent a line that is not a JSON object');
  const { type, id } = fields;
  if (type === 'put') return { type, route: readRoute(fields.route) };
  if (type === 'delete' && typeof id === 'string') return { type, id };
  return type === 'synced' || type === 'ping' ? { type } : undefined;
}

/** Checks what the phases rely on. A state from a later release counts as not ready. */
export function readRoute(value: unknown): Route {
  const fields = isJsonObject(value) ? value : {};
  const { id, state, address, instance, secureAccessToken = '', deniedPorts = [] } = fields;
  const { published = { ports: {} } } = fields;
  const wellFormed =
    [id, state, address, instance, secureAccessToken].every((text) => typeof text === 'string') &&
    Array.isArray(deniedPorts) &&
    isJsonObject(published) &&
    isJsonObject(published.ports);
  if (!wellFormed) throw new FeedError('the control plane sent a malformed route');
  const route = value as Route;
  return Object.hasOwn(STATES, route.state) ? route : { ...route, state: 'starting' };
}
