import { DEPRECATED_INGRESS_HEADER, INGRESS_TO_HEADER } from '../../shared/header-names.ts';
import { headerOf } from '../../shared/request-headers.ts';
import { isRouteSignature, type RouteSignature } from '../../shared/signature.ts';
import type { RequestHead } from './verdict.ts';

/** Where a request asks to go. */
export interface Destination {
  id: string;
  port: number;
  /** The path and query for the sandbox, if `signed` turns out to be no signature. */
  path: string;
  /** What has the form of a signature, and the path and query without it. */
  signed: (RouteSignature & { path: string }) | undefined;
  /** Named by `Host`, which a request has whether or not it is meant for a sandbox. */
  byHost: boolean;
}

/** What is wrong with a route. It never quotes the request, which may hold a signature. */
export type RouteProblem = string;

export type Router = (head: RequestHead) => Destination | RouteProblem;

const MAX_ID_LENGTH = 253;
const SIGNATURE_LENGTH = 9;

const [DASH, DOT, COLON] = [45, 46, 58];

const NO_HOST = "missing header 'Opensandbox-Ingress-To' or 'Host'";
const BAD_HOST = "invalid ingress route: invalid host: expected '<sandbox-id>-<sandbox-port>'";
const BAD_PATH =
  "invalid ingress route: invalid URI path format: expected '/<sandbox-id>/<sandbox-port>/<path-to-request>'";
const BAD_PORT =
  'invalid ingress route: invalid port format: expected 1-65535, with no leading zero';
const LONG_ID = `invalid ingress route: the sandbox id is longer than ${MAX_ID_LENGTH} characters`;

/** `{id}-{port}[-{expires}-{signature}]`, as the first label of a routing header or of `Host`. */
export const routeByHeader: Router = (head) => {
  const named = headerOf(head, INGRESS_TO_HEADER) || headerOf(head, DEPRECATED_INGRESS_HEADER);
  const host = named || headerOf(head, 'Host');
  if (!host) return NO_HOST;

  const start = host.startsWith('http://') ? 7 : host.startsWith('https://') ? 8 : 0;
  let end = endOfLabel(host, start);
  let dash = lastDash(host, end);
  let signed: Destination['signed'];
  if (end - dash - 1 === SIGNATURE_LENGTH && dash > start) {
    const before = lastDash(host, dash);
    const [expires, signature] = [host.slice(before + 1, dash), host.slice(dash + 1, end)];
    signed = { expires, signature, path: head.url };
    if (before <= start || !isRouteSignature(signed)) return BAD_PORT;
    end = before;
    dash = lastDash(host, end);
  }
  if (dash <= start) return BAD_HOST;
  if (dash - start > MAX_ID_LENGTH) return LONG_ID;
  const port = readPort(host, dash + 1, end);
  if (port === undefined) return BAD_PORT;
  return { id: host.slice(start, dash), port, path: head.url, signed, byHost: !named };
};

/** `/{id}/{port}[/{expires}/{signature}][/rest]`. The rest is never decoded or tidied. */
export const routeByUri: Router = ({ url }) => {
  const idEnd = endOfSegment(url, 1);
  if (url[0] !== '/' || idEnd === 1 || url[idEnd] !== '/') return BAD_PATH;
  if (idEnd - 1 > MAX_ID_LENGTH) return LONG_ID;
  const portEnd = endOfSegment(url, idEnd + 1);
  const port = readPort(url, idEnd + 1, portEnd);
  if (port === undefined) return BAD_PORT;
  const signed = signatureAt(url, portEnd);
  return { id: url.slice(1, idEnd), port, path: restFrom(url, portEnd), signed, byHost: false };
};

function signatureAt(url: string, slash: number): Destination['signed'] {
  if (url[slash] !== '/') return undefined;
  const middle = endOfSegment(url, slash + 1);
  if (url[middle] !== '/') return undefined;
  const end = endOfSegment(url, middle + 1);
  if (end - middle - 1 !== SIGNATURE_LENGTH) return undefined;
  const [expires, signature] = [url.slice(slash + 1, middle), url.slice(middle + 1, end)];
  const signed = { expires, signature, path: restFrom(url, end) };
  return isRouteSignature(signed) ? signed : undefined;
}

function restFrom(url: string, at: number): string {
  return url[at] === '/' ? url.slice(at) : `/${url.slice(at)}`;
}

function endOfLabel(host: string, from: number): number {
  for (let at = from; at < host.length; at++) {
    const code = host.charCodeAt(at);
    if (code === DOT || code === COLON) return at;
  }
  return host.length;
}

/** `lastIndexOf` would leave compiled code, for the sake of a few characters. */
function lastDash(host: string, before: number): number {
  let at = before - 1;
  while (at >= 0 && host.charCodeAt(at) !== DASH) at--;
  return at;
}

function endOfSegment(url: string, from: number): number {
  let at = from;
  while (at < url.length && url[at] !== '/' && url[at] !== '?') at++;
  return at;
}

function readPort(text: string, from: number, to: number): number | undefined {
  let port = 0;
  for (let at = from; at < to; at++) {
    const digit = text.charCodeAt(at) - 0x30;
    port = port * 10 + digit;
    if (digit < 0 || digit > 9 || port === 0 || port > 65_535) return undefined;
  }
  return port === 0 ? undefined : port;
}
