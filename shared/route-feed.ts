import type { Route } from './route.ts';

/**
 * `GET`: one JSON message a line. A `put` for every route, then `synced`, then changes as they
 * happen. Both feed paths take the API key or the gateway token in the API key header.
 */
export const ROUTE_FEED_PATH = '/v1/routes';

/** `POST {ids}` answers `{routes}` with those that exist, including everything acknowledged so far. */
export const ROUTE_LOOKUP_PATH = '/v1/routes/lookup';
export const MAX_LOOKUP_IDS = 1000;

/** A reader that hears nothing for three of these takes the feed for dead. */
export const FEED_PING_MS = 5000;

/** Readers skip types that they do not know. */
export type FeedMessage =
  | { type: 'put'; route: Route }
  | { type: 'delete'; id: string }
  | { type: 'synced' }
  | { type: 'ping' };
