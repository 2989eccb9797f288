import { NO_BYTES } from '../../shared/forward/message-cutter.ts';

/** Copies of borrowed bytes in one buffer, so that a head sent a byte at a time costs no more. */
export class KeptBytes {
  #store = NO_BYTES;
  length = 0;

  get bytes(): Buffer {
    return this.#store.subarray(0, this.length);
  }

  append(piece: Buffer): void {
    const length = this.length + piece.length;
    if (length > this.#store.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(length, 2 * this.#store.length));
      this.bytes.copy(larger);
      this.#store = larger;
    }
    piece.copy(this.#store, this.length);
    this.length = length;
  }

  clear(): void {
    this.#store = NO_BYTES;
    this.length = 0;
  }
}
