import { fieldBytes, fieldValue } from './fields.ts';
import { responseFraming, type Framing } from './framing.ts';
import { MAX_IDLE_MS } from './idle-pool.ts';
import type { ForwardLimits } from './limits.ts';

/** A sandbox's interim or final response head. Text is Latin-1, as on the wire. */
export interface ResponseHead {
  status: number;
  reason: string;
  rawHeaders: string[];
}

export function statusLine({ status, reason }: Pick<ResponseHead, 'status' | 'reason'>): string {
  // Nearly every response, and a constant needs no joining.
  return status === 200 && reason === 'OK' ? 'HTTP/1.1 200 OK' : `HTTP/1.1 ${status} ${reason}`;
}

export function headBytes(head: ResponseHead): number {
  return 'HTTP/1.1 200 '.length + head.reason.length + fieldBytes(head.rawHeaders);
}

/** The response's framing, or `undefined` if the response must not be passed on. */
export function checkResponse(
  method: string,
  head: ResponseHead,
  limits: ForwardLimits,
): Framing | undefined {
  const { status, reason, rawHeaders } = head;
  if (status < 100 || /[^\t\x20-\x7e\x80-\xff]/.test(reason)) return undefined;
  if (headBytes(head) > limits.maxHeadBytes || rawHeaders.length > 2 * limits.maxHeaders) {
    return undefined;
  }
  return responseFraming(method, status, rawHeaders);
}

/** How long the connection may wait for another request after this response. 0 is not at all. */
export function reusableForMs(method: string, { status, rawHeaders }: ResponseHead): number {
  // Careless servers send a body even so, and it would be read as the next client's response.
  if (method === 'HEAD') return 0;
  if (status === 204 || status === 304) {
    const length = fieldValue(rawHeaders, 'content-length') ?? '0';
    if (length !== '0' || fieldValue(rawHeaders, 'transfer-encoding') !== undefined) return 0;
  }
  const hint = fieldValue(rawHeaders, 'keep-alive');
  const seconds = hint === undefined ? undefined : /timeout=(\d+)/i.exec(hint)?.[1];
  if (seconds === undefined) return MAX_IDLE_MS;
  return Math.max(0, Math.min(MAX_IDLE_MS, (Number(seconds) - 1) * 1000));
}
