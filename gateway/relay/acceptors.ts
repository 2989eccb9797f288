import type { Server } from 'node:net';

/** Linux lowers it to `net.core.somaxconn`. Node's 511 drops connections in a burst. */
export const BACKLOG = 65_535;

/** What `node:net` keeps behind a server, as `node:cluster` passes it between processes. */
export interface ListeningHandle {
  onconnection?: (status: number, client: unknown) => void;
  /** Returns 0, or an error's number. */
  listen(backlog: number): number;
  close(): void;
}

/**
 * libuv accepts one connection per descriptor in a turn of the event loop, and a busy turn takes
 * many milliseconds, so newcomers queue for seconds. Each copy of the descriptor accepts one more.
 */
export class Acceptors {
  /** Sending it to another process and back is Node's only way to copy it. */
  readonly original: ListeningHandle;
  readonly #server: Server;
  readonly #copies: ListeningHandle[] = [];

  /** `undefined` on Windows, which accepts many at once, and on a Node that works differently. */
  static of(server: Server): Acceptors | undefined {
    const { _handle: handle } = server as { _handle?: ListeningHandle };
    if (process.platform === 'win32' || !handle?.onconnection) return undefined;
    return new Acceptors(server, handle);
  }

  private constructor(server: Server, original: ListeningHandle) {
    this.#server = server;
    this.original = original;
  }

  /** What `copy` accepts becomes a connection of the server. */
  add(copy: ListeningHandle): void {
    copy.onconnection = (status, client) => this.original.onconnection?.(status, client);
    if (this.#server.listening && copy.listen(BACKLOG) === 0) this.#copies.push(copy);
    else copy.close();
  }

  /** The port stays open until this and the server have both been closed. */
  close(): void {
    for (const copy of this.#copies.splice(0)) copy.close();
  }
}
