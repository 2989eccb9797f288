import type { IncomingMessage } from 'node:http';
import { Http2ServerRequest } from 'node:http2';
import type { RequestHead } from './exchange.ts';
import { fieldBytes, fieldValue, isNamed, pairsOf, withoutField } from './fields.ts';
import { CHUNKED, NO_BODY, requestFraming, type Framing } from './framing.ts';
import type { ForwardLimits } from './limits.ts';

export type NodeRequest = IncomingMessage | Http2ServerRequest;
export type HttpVersion = '1.0' | '1.1' | '2';

/** A request that is fit to be relayed. */
export interface Request {
  readonly kind: 'request';
  readonly head: RequestHead;
  readonly version: HttpVersion;
  readonly framing: Framing;
  readonly expectsContinue: boolean;
}

/** Why a request cannot be relayed to any sandbox. The reason never quotes the request. */
export interface Refusal {
  readonly kind: 'refusal';
  readonly status: number;
  readonly reason: string;
}

export function refusal(status: number, reason: string): Refusal {
  return { kind: 'refusal', status, reason };
}

export function headTooLarge({ maxHeadBytes, maxHeaders }: ForwardLimits): Refusal {
  return refusal(431, `request head is over ${maxHeadBytes} bytes or ${maxHeaders} headers`);
}

/** The checks that RFC 9112 asks of a server and that a parser leaves to its caller. */
export function checkRequest(
  head: RequestHead,
  version: HttpVersion,
  limits: ForwardLimits,
): Request | Refusal {
  const { method, url, rawHeaders } = head;
  const bytes = method.length + url.length + '  HTTP/1.1'.length + fieldBytes(rawHeaders);
  if (bytes > limits.maxHeadBytes || rawHeaders.length > 2 * limits.maxHeaders) {
    return headTooLarge(limits);
  }
  if (method === 'CONNECT') return refusal(501, 'CONNECT is not supported');

  // Two Host lines are joined with a space, so one test finds both faults.
  const host = fieldValue(rawHeaders, 'host');
  if (host === undefined ? version === '1.1' : /[\t ]/.test(host)) {
    return refusal(400, 'a request needs exactly one valid Host header');
  }
  const framing = requestFraming(rawHeaders);
  if (framing === undefined || (framing.body === 'chunked' && version === '1.0')) {
    return refusal(400, 'Content-Length or Transfer-Encoding is invalid or ambiguous');
  }
  const expect = version === '1.0' ? undefined : fieldValue(rawHeaders, 'expect');
  if (expect !== undefined && expect.toLowerCase() !== '100-continue') {
    return refusal(417, 'the only expectation supported is 100-continue');
  }
  const inOriginForm = toOriginForm(head);
  if (inOriginForm === undefined) return refusal(400, 'invalid request target');
  const expectsContinue = expect !== undefined;
  return { kind: 'request', head: inOriginForm, version, framing, expectsContinue };
}

/** In absolute form, the target's authority overrules `Host` (RFC 9112, section 3.2.2). */
function toOriginForm(head: RequestHead): RequestHead | undefined {
  const { method, url } = head;
  if (/[^\x21-\xff]/.test(url)) return undefined;
  if (url.startsWith('/') || (url === '*' && method === 'OPTIONS')) return head;
  const [, host, rest = ''] = /^https?:\/\/([^/?#@]+)([/?].*)?$/i.exec(url) ?? [];
  if (host === undefined) return undefined;
  const path = rest.startsWith('/') ? rest : `/${rest}`;
  return {
    ...head,
    url: rest === '' && method === 'OPTIONS' ? '*' : path,
    rawHeaders: ['Host', host, ...withoutField(head.rawHeaders, 'host')],
  };
}

/** `checkRequest` for a request that `node:http` or `node:http2` has read. */
export function readRequest(req: NodeRequest, limits: ForwardLimits): Request | Refusal {
  const overHttp2 = req instanceof Http2ServerRequest;
  const head = {
    method: req.method ?? '',
    url: req.url ?? '',
    rawHeaders: overHttp2 ? fromHttp2(req) : req.rawHeaders,
    peer: peerOf(req.socket),
    tls: 'encrypted' in req.socket && req.socket.encrypted === true,
  };
  if (!overHttp2) {
    return req.httpVersion === '1.1' || req.httpVersion === '1.0'
      ? checkRequest(head, req.httpVersion, limits)
      : refusal(505, 'this HTTP version is not supported');
  }
  const request = checkRequest(head, '2', limits);
  if (request.kind === 'refusal' || req.stream.endAfterHeaders) return request;
  return request.framing === NO_BODY ? { ...request, framing: CHUNKED } : request;
}

/** A listener on all interfaces reports IPv4 clients as `::ffff:1.2.3.4`. */
export function peerOf(socket: { remoteAddress?: string | undefined }): string {
  return (socket.remoteAddress ?? '').replace(/^::ffff:(?=\d+\.)/, '');
}

/** The fields as HTTP/1.1 would have carried them (RFC 9113, sections 8.2.3 and 8.3.1). */
function fromHttp2(req: Http2ServerRequest): string[] {
  const fields = req.authority ? ['host', req.authority] : [];
  const cookies: string[] = [];
  for (const [name, value] of pairsOf(req.rawHeaders)) {
    if (isNamed(name, 'cookie')) cookies.push(value);
    else if (!name.startsWith(':') && !isNamed(name, 'host')) fields.push(name, value);
  }
  if (cookies.length > 0) fields.push('cookie', cookies.join('; '));
  return fields;
}

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE']);

/** Whether a request may be sent again after a pooled connection closed without a word. */
export function isRepeatable({ head, framing }: Request): boolean {
  return framing.body === 0 && IDEMPOTENT.has(head.method);
}
