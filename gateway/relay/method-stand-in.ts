import { METHODS } from 'node:http';
import { NO_BYTES } from '../../shared/forward/message-cutter.ts';

/** Means nothing to the parser, unlike HEAD or CONNECT. */
const STAND_IN = 'REPORT';

/** `PRI` begins HTTP/2's preface, and is to be refused. */
const LEFT_ALONE = new Set([...METHODS, 'PRI']);

/**
 * Any token may be a method (`LIST`, `VERSION-CONTROL`), but llhttp refuses those that are not on
 * its list. It is shown one that is, and the real one is put back on the parsed request.
 */
export class MethodStandIn {
  /** The head's first bytes while they may still be a method, and `undefined` once past it. */
  #start: string | undefined = '';
  #real: string | undefined;

  /** What the parser is to get in place of this piece of a head. */
  translate(piece: Buffer): Buffer {
    if (this.#start === undefined) return piece;
    const text = this.#start + piece.toString('latin1');
    const method = /^[A-Z][A-Z0-9_-]{0,31}/.exec(text)?.[0] ?? '';
    if (method === text) {
      this.#start = text;
      return NO_BYTES;
    }
    this.#start = undefined;
    if (method === '' || text[method.length] !== ' ' || LEFT_ALONE.has(method)) {
      return Buffer.from(text, 'latin1');
    }
    this.#real = method;
    return Buffer.from(STAND_IN + text.slice(method.length), 'latin1');
  }

  /** Call for each parsed head. */
  restore(req: { method?: string | undefined }): void {
    req.method = this.#real ?? req.method;
    this.#start = '';
    this.#real = undefined;
  }
}
