import { writeSync } from 'node:fs';
import type { OnReadOpts, Socket } from 'node:net';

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
/** Up to this size a copy is cheaper than a second system call. */
const STAGE_BYTES = 16 * 1024;
const MAX_QUEUED_BYTES = 16 * 1024;
const MAX_QUEUED_WRITES = 8;
const PROBE_MS = 1000;

// Both buffers serve every wire of the process. Neither is ever given to `socket.write`, which
// would hold on to it: bytes leave by a synchronous write or as a copy.
const readBuffer = Buffer.allocUnsafeSlow(READ_BYTES);
const stage = Buffer.allocUnsafeSlow(STAGE_BYTES);
let stagedBytes = 0;
let stagedFor: Wire | undefined;

const wires = new WeakMap<Socket, Wire>();

/** Sockets that are not being read hear nothing of a reset. An empty write finds it out. */
const deaf = new Set<Socket>();
setInterval(() => {
  for (const socket of deaf) if (socket.writable && socket.writableLength === 0) socket.write('');
}, PROBE_MS).unref();

/** A socket without the cost of streams: no allocation for a read, and none for most writes. */
export class Wire {
  readonly socket: Socket;
  /** Made by `open`: plain TCP that reads into the shared buffer. */
  readonly #direct: boolean;
  #reader: WireReader | undefined;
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

  /** Gathers Latin-1 text for the next `flush`. */
  putText(text: string): void {
    if (this.#makeRoom(text.length)) stagedBytes += stage.write(text, stagedBytes, 'latin1');
    else this.send(Buffer.from(text, 'latin1'));
  }

  /** Gathers bytes for the next `flush`. The caller may reuse them at once. */
  put(bytes: Buffer): void {
    if (!this.#makeRoom(bytes.length)) return this.send(bytes);
    stage.set(bytes, stagedBytes);
    stagedBytes += bytes.length;
  }

  flush(): void {
    if (stagedFor !== this) return;
    const length = stagedBytes;
    stagedFor = undefined;
    stagedBytes = 0;
    this.#write(stage, length);
  }

  /** `put` and `flush`, without the copy. */
  send(bytes: Buffer): void {
    this.flush();
    this.#write(bytes, bytes.length);
  }

  /** Sends FIN after everything written. */
  end(): void {
    this.flush();
    this.socket.end();
  }

  destroy(): void {
    this.flush();
    this.socket.destroy();
  }

  #makeRoom(length: number): boolean {
    if (stagedFor !== this || stagedBytes + length > STAGE_BYTES) stagedFor?.flush();
    if (length > STAGE_BYTES) return false;
    // eslint-disable-next-line @typescript-eslint/no-this-alias -- records who owns the stage
    stagedFor = this;
    return true;
  }

  #write(bytes: Buffer, length: number): void {
    const { socket } = this;
    if (length === 0 || !socket.writable) return;
    const mayOvertake = socket.writableLength > 0;
    const written = this.#direct && !mayOvertake ? writeNow(socket, bytes, length) : 0;
    if (written === length) return;
    this.#queuedWrites++;
    socket.write(Buffer.from(bytes.subarray(written, length)), this.#onWritten);
  }

  readonly #onWritten = (): void => {
    if (--this.#queuedWrites === 0 && !this.socket.destroyed) this.#reader?.onDrain();
  };

  #onRead(length: number): boolean {
    const chunk = readBuffer.subarray(0, length);
    if (this.#reader === undefined) return this.socket.push(Buffer.from(chunk));
    this.#reader.onData(chunk);
    return true;
  }
}

/** Writes what the kernel takes at once. Whatever goes wrong, `socket.write` meets it again. */
function writeNow(socket: Socket, bytes: Buffer, length: number): number {
  // Windows has no descriptor to offer.
  const fd = (socket as { _handle?: { fd?: number } })._handle?.fd ?? -1;
  try {
    return fd < 0 ? 0 : writeSync(fd, bytes, 0, length);
  } catch {
    return 0;
  }
}
