import { MessageCutter, restAfter, skipEmptyLines } from './message-cutter.ts';

const CONTINUE = /^HTTP\/1\.\d 100/;
const LAST_DIGIT = 'HTTP/1.1 10'.length;

/**
 * Reads a response's status lines just before undici does, to make up for two of its habits: it
 * decodes the reason phrase as UTF-8, keeping only the last piece read, and it takes a
 * `100 Continue` for an error. That is shown to undici as 109, an interim status like any other.
 */
export class StatusLines {
  readonly #cutter = new MessageCutter();
  readonly #maxBytes: number;
  readonly #lines: string[] = [];
  #line = '';
  #lineEnded = false;
  #sawFinal = false;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** Takes the bytes as they arrive, and may alter them. */
  scan(chunk: Buffer): void {
    while (!this.#sawFinal && chunk.length > 0) {
      if (this.#line === '') chunk = skipEmptyLines(chunk);
      const piece = this.#cutter.cut(chunk);
      if (!this.#lineEnded) this.#extendLine(piece);
      if (this.#cutter.atBoundary) {
        this.#lines.push(this.#line);
        this.#sawFinal = !/^\S+ 1(?!01)/.test(this.#line);
        this.#line = '';
        this.#lineEnded = false;
      }
      chunk = restAfter(chunk, piece);
    }
  }

  /** The next head's status and reason, as the sandbox sent them. */
  next(): { status: number; reason: string } {
    const [, status, reason = ''] =
      /^\S+ (\d{3})(?: (.*))?$/s.exec(this.#lines.shift() ?? '') ?? [];
    return { status: Number(status ?? 0), reason };
  }

  #extendLine(piece: Buffer): void {
    const before = this.#line.length;
    const end = piece.indexOf('\r');
    this.#line += piece.toString('latin1', 0, end === -1 ? piece.length : end);
    this.#lineEnded = end !== -1 || this.#line.length > this.#maxBytes;
    if (before <= LAST_DIGIT && CONTINUE.test(this.#line)) piece.write('9', LAST_DIGIT - before);
  }
}
