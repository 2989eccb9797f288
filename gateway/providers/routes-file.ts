import { isIP } from 'node:net';
import { distance } from 'fastest-levenshtein';
import { isJsonObject, type JsonObject } from '../../shared/json.ts';
import { messageOf } from '../../shared/logger.ts';
import type { Route } from '../../shared/route.ts';

/** The message names the file and the place, and never quotes a token. */
export class RoutesFileError extends Error {}

const ID = /^\w[\w.~-]{0,252}$/;
const HOST_NAME = /^(?![\d.]+$)\w[\w.-]{0,252}$/;
const TOKEN_FIELD = 'secureAccessToken';
const EXPECTED = 'expected {"sandboxes": [{"id": …, "address": …}]}';
/** A comment, a Markdown fence, or a comma before the end of a list. */
const LIKELY_MISTAKE = /^[\t ]*[/#`]|,\s*\]/m;

/** Reads `{"sandboxes": [{"id", "address", "secureAccessToken"?}]}`. */
export function parseRoutesFile(text: string, path: string): Route[] {
  const document = parseJson(text, path);
  const sandboxes = isJsonObject(document) ? document.sandboxes : undefined;
  if (!Array.isArray(sandboxes)) {
    throw new RoutesFileError(`${path}: ${EXPECTED}`);
  }
  const ids = new Set<string>();
  return sandboxes.map((sandbox: unknown, index) => {
    const route = isJsonObject(sandbox) ? readRoute(sandbox) : ' must be an object';
    if (typeof route === 'object' && !ids.has(route.id)) {
      ids.add(route.id);
      return route;
    }
    const problem = typeof route === 'string' ? route : `.id repeats "${route.id}"`;
    throw new RoutesFileError(`${path}: sandboxes[${index}]${problem}`);
  });
}

function parseJson(text: string, path: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    if (text.trim() === '') throw new RoutesFileError(`${path} is empty; ${EXPECTED}`);
    // V8's own message may quote the text around the mistake, and does not always say where it is.
    const [, position] = /in JSON at position (\d+)/.exec(messageOf(error)) ?? [];
    const at = position === undefined ? text.search(LIKELY_MISTAKE) : Number(position);
    const line = at < 0 ? '' : `, line ${text.slice(0, at).split('\n').length}`;
    throw new RoutesFileError(
      `${path}${line}: not valid JSON; look for a comment or other stray text, or a missing or ` +
        'extra comma, quote or bracket',
    );
  }
}

/** The route, or what is wrong with it. */
function readRoute(fields: JsonObject): Route | string {
  const id = trimmed(fields.id);
  if (!ID.test(id))
    return '.id must be a string of up to 253 letters, digits, "-", "_", "." or "~"';
  const address = trimmed(fields.address).replace(/^\[(.*)\]$/, '$1');
  if (isIP(address) === 0 && !HOST_NAME.test(address)) {
    return '.address must be an IP address or a host name, without a scheme or a port';
  }
  const token = fields[TOKEN_FIELD] ?? '';
  if (typeof token !== 'string') return `.${TOKEN_FIELD} must be a string`;
  const misspelt = Object.keys(fields).find(resemblesToken);
  if (misspelt !== undefined) {
    return ` has the field ${JSON.stringify(misspelt)}; did you mean "${TOKEN_FIELD}"?`;
  }
  // Ids at one address are one server, and share its connections. When an id leaves, all are dropped.
  const route: Route = { id, state: 'ready', address, instance: address };
  return token.trim() === '' ? route : { ...route, secureAccessToken: token.trim() };
}

/** Other unknown fields are harmless, but ignoring one of these would leave a sandbox open to all. */
function resemblesToken(key: string): boolean {
  if (key === 'id' || key === 'address' || key === TOKEN_FIELD) return false;
  return /token|secure/i.test(key) || distance(key, TOKEN_FIELD) <= 4;
}

function trimmed(value: unknown): string {
  return typeof value === 'string' ? value.trim() : '';
}
