import type { Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

const IDLE_SWEEP_MS = 50;

/** A server's client connections, upgraded ones included, which Node itself loses sight of. */
export class Connections {
  readonly #server: Server;
  /** Each with its pipelined responses, which wait for their turn on it. */
  readonly #sockets = new Map<Socket, Set<ServerResponse>>();

  constructor(server: Server) {
    this.#server = server.on('connection', (socket) => this.#track(socket));
  }

  get size(): number {
    return this.#sockets.size;
  }

  /** Makes sure that the response emits `close`. Node forgets one whose turn never came. */
  watch(response: ServerResponse): void {
    if (response.socket !== null) return;
    const waiting = this.#sockets.get(response.req.socket)?.add(response);
    response.once('socket', () => waiting?.delete(response));
  }

  /** Closes connections as they fall idle, and all of them when the time is up. */
  drain(timeoutMs: number): void {
    const sweep = setInterval(() => this.#closeIdle(), IDLE_SWEEP_MS).unref();
    const cutOff = setTimeout(() => {
      for (const socket of this.#sockets.keys()) socket.destroy();
    }, timeoutMs).unref();
    this.#server.once('close', () => [sweep, cutOff].forEach(clearTimeout));
  }

  #track(socket: Socket): void {
    // A declined upgrade brings its socket here a second time.
    if (this.#sockets.has(socket)) return;
    const waiting = new Set<ServerResponse>();
    this.#sockets.set(socket, waiting);
    socket.once('close', () => {
      this.#sockets.delete(socket);
      for (const response of waiting) response.destroy().emit('close');
    });
  }

  #closeIdle(): void {
    this.#server.closeIdleConnections();
    // Node takes a connection that has sent nothing yet for a busy one. Browsers open such spares.
    for (const socket of this.#sockets.keys()) if (socket.bytesRead === 0) socket.destroy();
  }
}
