import { fieldBytes, headText } from './fields.ts';

/** Takes bytes at once: what it cannot send, it copies. */
export interface Recipient {
  deliver(bytes: Buffer, start: number, end: number): void;
}

const CAPACITY = 64 * 1024;

/** Up to this size a copy is cheaper than a system call of its own. */
const MAX_GATHERED = 16 * 1024;

/** With more, peers sit idle through a long turn, and their cores are dear to wake again. */
const MAX_MESSAGES = 16;

/** Up to this length a loop is faster than a call into C++. */
const SHORT_TEXT = 64;

const [CR, LF, COLON, SPACE] = [13, 10, 58, 32];

/**
 * Gathers small writes, in order, and makes them together by the end of the event loop's turn. A
 * message becomes one system call, and a peer on another core is woken once for many.
 */
export class Outbox {
  readonly #bytes = Buffer.allocUnsafeSlow(CAPACITY);
  #length = 0;
  /** The bytes from `#starts[i]` to the next start are for `#recipients[i]`. */
  #recipients: Recipient[] = [];
  #starts: number[] = [];
  #last: Recipient | undefined;
  #scheduled = false;

  /** The caller may reuse `bytes` at once. */
  add(recipient: Recipient, bytes: Buffer): void {
    if (bytes.length > MAX_GATHERED) {
      this.flush();
      recipient.deliver(bytes, 0, bytes.length);
    } else if (bytes.length > 0) {
      this.#makeRoom(recipient, bytes.length);
      this.#bytes.set(bytes, this.#length);
      this.#length += bytes.length;
    }
  }

  /** As Latin-1. */
  addText(recipient: Recipient, text: string): void {
    const { length } = text;
    if (length > MAX_GATHERED) return this.add(recipient, Buffer.from(text, 'latin1'));
    this.#makeRoom(recipient, length);
    this.#length = putText(this.#bytes, this.#length, text);
  }

  /** A start line, or a last chunk's size, then these fields and a blank line. */
  addHead(recipient: Recipient, line: string, fields: readonly string[]): void {
    const length = line.length + fieldBytes(fields);
    if (length > MAX_GATHERED) return this.addText(recipient, headText(line, fields));
    this.#makeRoom(recipient, length);
    const bytes = this.#bytes;
    let at = putText(bytes, this.#length, line);
    for (let i = 0; i < fields.length; i += 2) {
      bytes[at] = CR;
      bytes[at + 1] = LF;
      at = putText(bytes, at + 2, fields[i] ?? '');
      bytes[at] = COLON;
      bytes[at + 1] = SPACE;
      at = putText(bytes, at + 2, fields[i + 1] ?? '');
    }
    this.#length = putText(bytes, at, '\r\n\r\n');
  }

  flush(): void {
    if (this.#last === undefined) return;
    const [recipients, starts, length] = [this.#recipients, this.#starts, this.#length];
    this.#recipients = [];
    this.#starts = [];
    this.#last = undefined;
    this.#length = 0;
    for (let i = 0; i < recipients.length; i++) {
      recipients[i]?.deliver(this.#bytes, starts[i] ?? 0, starts[i + 1] ?? length);
    }
  }

  #makeRoom(recipient: Recipient, length: number): void {
    if (this.#length + length > CAPACITY) this.flush();
    if (recipient === this.#last) return;
    if (this.#recipients.length === MAX_MESSAGES) this.flush();
    this.#last = recipient;
    this.#recipients.push(recipient);
    this.#starts.push(this.#length);
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(this.#onEndOfTurn);
  }

  readonly #onEndOfTurn = (): void => {
    this.#scheduled = false;
    this.flush();
  };
}

/** Returns where the text ends. */
function putText(bytes: Buffer, start: number, text: string): number {
  const { length } = text;
  if (length > SHORT_TEXT) bytes.write(text, start, 'latin1');
  else for (let i = 0; i < length; i++) bytes[start + i] = text.charCodeAt(i);
  return start + length;
}
