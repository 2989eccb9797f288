import type { Socket } from 'node:net';

/** A set of sockets, each of which leaves it when it closes. */
export class OpenSockets {
  readonly #sockets = new Set<Socket>();
  readonly #whenEmpty: (() => void)[] = [];

  get size(): number {
    return this.#sockets.size;
  }

  add(socket: Socket): Socket {
    this.#sockets.add(socket);
    return socket.on('close', () => {
      this.#sockets.delete(socket);
      if (this.#sockets.size === 0) for (const resolve of this.#whenEmpty.splice(0)) resolve();
    });
  }

  /** Waits for them all to close, and closes those that are still open after `timeoutMs`. */
  async closeWithin(timeoutMs: number): Promise<void> {
    if (this.#sockets.size === 0) return;
    const deadline = setTimeout(() => {
      for (const socket of this.#sockets) socket.destroy();
    }, timeoutMs);
    await new Promise<void>((resolve) => this.#whenEmpty.push(resolve));
    clearTimeout(deadline);
  }
}
