import { Duplex } from 'node:stream';
import { reset } from '../../shared/forward/reply.ts';
import type { ClientConnection } from './client-connection.ts';

interface Write {
  chunk: Buffer | string;
  encoding: BufferEncoding;
}

/**
 * The socket that `node:http` sees. It is given one request at a time, so the real socket stays
 * with the connection, and the request after an unusual one is back in the fast lane.
 */
export class LaneSocket extends Duplex {
  readonly remoteAddress: string;
  readonly encrypted: boolean;
  #connection: ClientConnection | undefined;
  #written: (() => void) | undefined;

  constructor(connection: ClientConnection) {
    super({ decodeStrings: false, highWaterMark: 16 * 1024 });
    this.#connection = connection;
    this.remoteAddress = connection.peer;
    this.encrypted = connection.tls;
  }

  /** Emitted, not pushed: the request's events must have fired by the time this returns. */
  feed(piece: Buffer): void {
    if (piece.length > 0) this.emit('data', Buffer.from(piece));
  }

  /** From here on, nothing done to this socket reaches the connection. */
  detach(): void {
    this.#connection = undefined;
  }

  onDrain(): void {
    const written = this.#written;
    this.#written = undefined;
    written?.();
  }

  override pause(): this {
    this.#connection?.hold(true);
    return this;
  }

  override resume(): this {
    this.#connection?.hold(false);
    return this;
  }

  destroySoon(): void {
    this.end();
  }

  resetAndDestroy(): void {
    while (this.writableCorked > 0) this.uncork();
    this.#connection?.wire.flush();
    if (this.#connection) reset(this.#connection.wire.socket);
  }

  override _read(): void {}

  override _writev(writes: Write[], written: () => void): void {
    const wire = this.#connection?.wire;
    if (wire === undefined) return written();
    for (const { chunk, encoding } of writes) {
      if (typeof chunk !== 'string') wire.write(chunk);
      else if (encoding === 'latin1') wire.writeText(chunk);
      else wire.write(Buffer.from(chunk, encoding));
    }
    if (wire.backedUp) this.#written = written;
    else written();
  }

  override _final(done: () => void): void {
    this.#connection?.close();
    done();
  }

  override _destroy(_error: Error | null, done: (error: null) => void): void {
    this.#connection?.wire.destroy();
    done(null);
  }
}
