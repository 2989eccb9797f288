const CR = 13;
const LF = 10;
const BLANK_LINE = Buffer.from('\r\n\r\n');
const SHORT_HEAD = 512;

/**
 * Cuts a byte stream where a head or a body may end, so that a parser is never given the start of
 * the next message. It judges nothing: whether a piece is valid is for the parser to say.
 */
export class MessageCutter {
  /** Whether the last piece reached the length, or ended in a blank line. */
  atBoundary = false;
  /** Bytes left of a body of known length. Without one, we cut at blank lines. */
  #remaining = 0;
  /** How much of a blank line the last piece ended with. */
  #matched = 0;

  expectBytes(length: number): void {
    this.#remaining = length;
  }

  /** The next piece, which begins at the start of `chunk`. */
  cut(chunk: Buffer): Buffer {
    const length = this.#remaining > 0 ? this.#count(chunk) : this.#findBlankLine(chunk);
    return length === chunk.length ? chunk : chunk.subarray(0, length);
  }

  #count(chunk: Buffer): number {
    const length = Math.min(this.#remaining, chunk.length);
    this.#remaining -= length;
    this.atBoundary = this.#remaining === 0;
    return length;
  }

  #findBlankLine(chunk: Buffer): number {
    let at = 0;
    this.atBoundary = true;
    while (this.#matched > 0 && at < chunk.length) if (this.#step(chunk[at++])) return at;
    const found = indexOfBlankLine(chunk, at);
    if (found !== -1) return found + BLANK_LINE.length;
    this.atBoundary = false;
    for (at = Math.max(at, chunk.length - 3); at < chunk.length; at++) this.#step(chunk[at]);
    return chunk.length;
  }

  #step(byte: number | undefined): boolean {
    if (byte === BLANK_LINE[this.#matched]) this.#matched++;
    else this.#matched = byte === CR ? 1 : 0;
    if (this.#matched < BLANK_LINE.length) return false;
    this.#matched = 0;
    return true;
  }
}

/** Within a usual head, a loop that skips ahead is faster than a call into C++. */
function indexOfBlankLine(chunk: Buffer, from: number): number {
  const end = Math.min(chunk.length, from + SHORT_HEAD);
  for (let last = from + 3; last < end;) {
    const byte = chunk[last];
    if (byte === LF && chunk[last - 1] === CR && chunk[last - 2] === LF && chunk[last - 3] === CR) {
      return last - 3;
    }
    last += byte === CR ? 1 : byte === LF ? 2 : 4;
  }
  return end === chunk.length ? -1 : chunk.indexOf(BLANK_LINE, end - 3);
}

export const NO_BYTES: Buffer = Buffer.alloc(0);

export function restAfter(chunk: Buffer, piece: Buffer): Buffer {
  return piece === chunk ? NO_BYTES : chunk.subarray(piece.length);
}

/** Empty lines before a message are ignored (RFC 9112, section 2.2). */
export function skipEmptyLines(chunk: Buffer): Buffer {
  let at = 0;
  while (at < chunk.length && (chunk[at] === CR || chunk[at] === LF)) at++;
  return at === 0 ? chunk : chunk.subarray(at);
}
