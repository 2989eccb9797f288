import { fieldValue, tokensOf } from './fields.ts';

/** Where a message's body ends (RFC 9112, section 6). */
export interface Framing {
  /** A number of bytes, or how the end will show. */
  readonly body: number | 'chunked' | 'until-close';
  /** The `Transfer-Encoding` to send on, for a body of unknown length. Always ends in `chunked`. */
  readonly transferEncoding: string | undefined;
}

export const NO_BODY: Framing = { body: 0, transferEncoding: undefined };
export const CHUNKED: Framing = { body: 'chunked', transferEncoding: 'chunked' };
const UNTIL_CLOSE: Framing = { body: 'until-close', transferEncoding: 'chunked' };

/** The registered codings. They are passed on undecoded; the next hop might misread any other. */
const COMPRESSIONS = new Set(['gzip', 'x-gzip', 'deflate', 'compress', 'x-compress']);

/** `undefined` if two readers could disagree about the end of the body. */
export function requestFraming(fields: readonly string[]): Framing | undefined {
  const framing = declaredFraming(fields, NO_BODY);
  return framing?.body === 'until-close' ? undefined : framing;
}

/** `undefined` if two readers could disagree about the end of the body. */
export function responseFraming(
  method: string,
  status: number,
  fields: readonly string[],
): Framing | undefined {
  const framing = declaredFraming(fields, UNTIL_CLOSE);
  const bodiless = method === 'HEAD' || status < 200 || status === 204 || status === 304;
  return framing && bodiless ? NO_BODY : framing;
}

function declaredFraming(fields: readonly string[], otherwise: Framing): Framing | undefined {
  const length = fieldValue(fields, 'content-length');
  const encoding = fieldValue(fields, 'transfer-encoding');
  if (encoding !== undefined) return length === undefined ? codedFraming(encoding) : undefined;
  if (length === undefined) return otherwise;
  // Fifteen digits are exact in a double.
  if (!/^0*\d{1,15}$/.test(length)) return undefined;
  return { body: Number(length), transferEncoding: undefined };
}

function codedFraming(encoding: string): Framing | undefined {
  if (encoding === 'chunked') return CHUNKED;
  // Parsers differ on whether "chunked," is chunked.
  if (encoding === '' || encoding.endsWith(',')) return undefined;
  const codings = tokensOf(encoding);
  const chunked = codings.at(-1) === 'chunked';
  if (chunked) codings.pop();
  if (!codings.every((coding) => COMPRESSIONS.has(coding))) return undefined;
  return {
    body: chunked ? 'chunked' : 'until-close',
    transferEncoding: [...codings, 'chunked'].join(', '),
  };
}
