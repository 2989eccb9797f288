import { METHODS } from 'node:http';
import { NO_BYTES } from '../../shared/forward/message-cutter.ts';
import { KeptBytes } from './kept-bytes.ts';

/** Means nothing to the parser, unlike HEAD or CONNECT. */
const STAND_IN_METHOD = 'REPORT';
const STAND_IN_BYTE = 'x'.charCodeAt(0);

/** `PRI` begins HTTP/2's preface, and is to be refused. */
const LEFT_ALONE = new Set([...METHODS, 'PRI']);

/**
 * llhttp refuses a method that is not on its list (`LIST`, `VERSION-CONTROL`), and a target with
 * bytes above 127, as curl sends. Neither bears on framing, and other servers take both. So the
 * parser is shown stand-ins, and the real ones are put back on the parsed request.
 */
export class StandInLine {
  #reading: 'method' | 'target' | 'rest' = 'method';
  /** The head's first bytes, while they may still be a method. */
  #start = '';
  #method: string | undefined;
  readonly #target = new KeptBytes();

  /** What the parser is to get in place of this piece of a head. */
  translate(piece: Buffer): Buffer {
    if (this.#reading === 'rest') return piece;
    if (this.#reading === 'target') return this.#maskTarget(Buffer.from(piece), 0);
    const text = this.#start + piece.toString('latin1');
    const method = /^[A-Z][A-Z0-9_-]{0,31}/.exec(text)?.[0] ?? '';
    if (method === text) {
      this.#start = text;
      return NO_BYTES;
    }
    this.#reading = method !== '' && text[method.length] === ' ' ? 'target' : 'rest';
    if (this.#reading === 'rest') return Buffer.from(text, 'latin1');
    this.#method = method;
    const shown = LEFT_ALONE.has(method) ? method : STAND_IN_METHOD;
    const bytes = Buffer.from(shown + text.slice(method.length), 'latin1');
    return this.#maskTarget(bytes, shown.length + 1);
  }

  /** Call for each parsed head. */
  restore(req: { method?: string | undefined; url?: string | undefined }): void {
    req.method = this.#method ?? req.method;
    if (this.#target.length > 0) req.url = this.#target.bytes.toString('latin1');
    this.#reading = 'method';
    this.#start = '';
    this.#method = undefined;
    this.#target.clear();
  }

  #maskTarget(bytes: Buffer, start: number): Buffer {
    // At any blank or control, so that a line with no version never has its headers masked.
    let end = start;
    while ((bytes[end] ?? 0) > 32) end++;
    const target = bytes.subarray(start, end);
    if (end < bytes.length) this.#reading = 'rest';
    // A target that is whole and ASCII needs no keeping.
    if (start > 0 && end < bytes.length && target.every((byte) => byte < 128)) return bytes;
    this.#target.append(target);
    target.set(target.map((byte) => (byte < 128 ? byte : STAND_IN_BYTE)));
    return bytes;
  }
}
