import { writeSync } from 'node:fs';
import type { OnReadOpts, Socket } from 'node:net';
import { Outbox, type Recipient } from './outbox.ts';

export interface WireReader {
  /** `chunk` is on loan: the next read of any wire overwrites it. Copy what must be kept. */
  onData(chunk: Buffer): void;
  /** The peer will send no more. It may still be reading. */
  onEnd(): void;
  /** Everything written has gone to the kernel. */
  onDrain(): void;
  onClose(): void;
}

/** Long enough to cost nothing, and shorter than the memory of most NATs and load balancers. */
export const TCP_KEEP_ALIVE_MS = 30_000;

const READ_BYTES = 64 * 1024;
const SMALL_READ_BYTES = 2048;
const MAX_QUEUED_BYTES = 16 * 1024;
const MAX_QUEUED_WRITES = 8;
const PROBE_MS = 1000;
const SLOW_READ_MS = 3;

// Both serve every wire of the process. Their bytes are never given to `socket.write`, which would
// hold on to them: they leave by a synchronous write or as a copy.
const readBuffer = Buffer.allocUnsafeSlow(READ_BYTES);
const outbox = new Outbox();

/** Making a view of a buffer calls into C++, so those of small messages are made once. */
const smallViews = new Array<Buffer | undefined>(SMALL_READ_BYTES).fill(undefined);

function firstBytesRead(length: number): Buffer {
  if (length >= SMALL_READ_BYTES) return readBuffer.subarray(0, length);
  return (smallViews[length] ??= readBuffer.subarray(0, length));
}

const wires = new WeakMap<Socket, Wire>();

/** Sockets that are not being read hear nothing of a reset. An empty write finds it out. */
const deaf = new Set<Socket>();
setInterval(() => {
  for (const socket of deaf) if (socket.writable && socket.writableLength === 0) socket.write('');
}, PROBE_MS).unref();

/** A socket without the cost of streams: no allocation for a read, and none for most writes. */
export class Wire implements Recipient {
  readonly socket: Socket;
  /** Grows whenever something is sent. */
  deliveries = 0;
  /** Made by `open`: plain TCP that reads into the shared buffer. */
  readonly #direct: boolean;
  #reader: WireReader | undefined;
  #fd: number | undefined;
  #paused = false;
  #queuedWrites = 0;

  /** `create` must give `onread` to a new socket. Until `readBy`, that is an ordinary stream. */
  static open(create: (onread: OnReadOpts) => Socket): Wire {
    const callback = (length: number): boolean => wire.#onRead(length);
    const wire: Wire = new Wire(create({ buffer: readBuffer, callback }), true);
    return wire;
  }

  /** The wire of any socket, TLS included. */
  static of(socket: Socket): Wire {
    return wires.get(socket) ?? new Wire(socket, false);
  }

  private constructor(socket: Socket, direct: boolean) {
    this.socket = socket;
    this.#direct = direct;
    wires.set(socket, this);
    socket.on('error', () => socket.destroy());
    socket.on('end', () => {
      if (!socket.destroyed) deaf.add(socket);
      this.#reader?.onEnd();
    });
    socket.on('close', () => {
      deaf.delete(socket);
      this.#reader?.onClose();
    });
  }

  /** Sends what the stream has buffered, and all that follows, to `reader`. */
  readBy(reader: WireReader): void {
    const first = this.#reader === undefined;
    this.#reader = reader;
    if (!first) return this.resume();
    const buffered = this.socket.read() as Buffer | null;
    if (!this.#direct) this.socket.on('data', (chunk: Buffer) => this.#reader?.onData(chunk));
    this.socket.resume();
    if (buffered !== null) reader.onData(buffered);
  }

  pause(): void {
    if (this.socket.destroyed) return;
    this.#paused = true;
    deaf.add(this.socket);
    this.socket.pause();
  }

  resume(): void {
    if (!this.#paused) return;
    this.#paused = false;
    if (!this.socket.readableEnded) deaf.delete(this.socket);
    this.socket.resume();
  }

  /** Whether the writer should stop until `onDrain`. */
  get backedUp(): boolean {
    if (this.#queuedWrites === 0) return false;
    return (
      this.#queuedWrites >= MAX_QUEUED_WRITES || this.socket.writableLength >= MAX_QUEUED_BYTES
    );
  }

  /** The caller may reuse `bytes` at once. Small writes leave by the end of the event loop's turn. */
  write(bytes: Buffer): void {
    outbox.add(this, bytes);
  }

  /** As Latin-1. */
  writeText(text: string): void {
    outbox.addText(this, text);
  }

  /** A start line, or a last chunk's size, then these fields and a blank line. */
  writeHead(line: string, fields: readonly string[]): void {
    outbox.addHead(this, line, fields);
  }

  /** Call before using the socket itself. */
  flush(): void {
    outbox.flush();
  }

  /** Sends FIN after everything written. */
  end(): void {
    outbox.flush();
    this.socket.end();
  }

  destroy(): void {
    outbox.flush();
    this.socket.destroy();
  }

  /** For the outbox. */
  deliver(bytes: Buffer, start: number, end: number): void {
    const { socket } = this;
    if (start === end || !socket.writable) return;
    this.deliveries++;
    // Nothing may overtake what is queued.
    if (this.#direct && socket.writableLength === 0) start += this.#writeNow(bytes, start, end);
    if (start === end) return;
    this.#queuedWrites++;
    socket.write(Buffer.from(bytes.subarray(start, end)), this.#onWritten);
  }

  /** Writes what the kernel takes at once. Whatever goes wrong, `socket.write` meets it again. */
  #writeNow(bytes: Buffer, start: number, end: number): number {
    // Good for as long as the socket is writable. Windows has no descriptor to offer.
    this.#fd ??= (this.socket as { _handle?: { fd?: number } })._handle?.fd ?? -1;
    try {
      return this.#fd < 0 ? 0 : writeSync(this.#fd, bytes, start, end - start);
    } catch {
      return 0;
    }
  }

  readonly #onWritten = (): void => {
    if (--this.#queuedWrites === 0 && !this.socket.destroyed) this.#reader?.onDrain();
  };

  #onRead(length: number): boolean {
    const chunk = firstBytesRead(length);
    if (this.#reader === undefined) return this.socket.push(Buffer.from(chunk));
    if (length === READ_BYTES) return this.#readInTurn(chunk, this.#reader);
    this.#reader.onData(chunk);
    return true;
  }

  /**
   * After a full read, libuv reads again at once, up to 32 times. If the bytes were slow to handle,
   * as a flood of one-byte chunks is, this wire first sits out for as long as it took.
   */
  #readInTurn(chunk: Buffer, reader: WireReader): boolean {
    const started = performance.now();
    reader.onData(chunk);
    const tookMs = performance.now() - started;
    if (tookMs < SLOW_READ_MS) return true;
    setTimeout(() => this.#paused || this.socket.resume(), tookMs);
    return false;
  }
}
