import type { Target } from '../route.ts';

export interface Poolable {
  readonly target: Target;
  /** What `IdlePool.ticketFor` said before the connection was made. */
  readonly ticket: number;
  /** False once the sandbox has closed it, or has sent something unasked. */
  readonly usable: boolean;
  destroy(): void;
  /** For the pool's own use. */
  idleUntil: number;
}

/** The idle connections to one sandbox instance. */
interface Shelf<Connection> {
  readonly ticket: number;
  readonly ports: Map<number, Connection[]>;
  keepUntil: number;
}

/** Under the five seconds of Node, Apache and uvicorn, so that we close first. */
export const MAX_IDLE_MS = 4000;

const SWEEP_MS = 250;

/**
 * Idle connections, by sandbox instance and port. A new sandbox at an old address is a new
 * instance, so it never inherits a connection. The pool holds nothing, not even a timer, for long.
 */
export class IdlePool<Connection extends Poolable> {
  readonly #shelves = new Map<string, Shelf<Connection>>();
  #tickets = 0;
  #sweeper: NodeJS.Timeout | undefined;
  /** As of the last sweep. A connection goes a little early, and no request reads the clock. */
  #now = 0;

  /** The sandbox instances that it has an entry for. */
  get size(): number {
    return this.#shelves.size;
  }

  /** An eviction voids the ticket, and so reaches the connections that are in use at the time. */
  ticketFor({ instance }: Target): number {
    if (this.#sweeper === undefined) {
      this.#now = performance.now();
      this.#sweeper = setInterval(() => this.#sweep(), SWEEP_MS).unref();
    }
    let shelf = this.#shelves.get(instance);
    if (shelf === undefined) {
      shelf = { ticket: ++this.#tickets, ports: new Map(), keepUntil: 0 };
      this.#shelves.set(instance, shelf);
    }
    shelf.keepUntil = this.#now + MAX_IDLE_MS;
    return shelf.ticket;
  }

  /** The most recently used first, so that a surplus goes unused and expires. */
  take({ instance, host, port }: Target): Connection | undefined {
    const idle = this.#shelves.get(instance)?.ports.get(port);
    for (let connection = idle?.pop(); connection; connection = idle?.pop()) {
      if (connection.usable && connection.target.host === host) return connection;
      connection.destroy();
    }
    return undefined;
  }

  /** `forMs` is at most `MAX_IDLE_MS`. */
  put(connection: Connection, forMs: number): void {
    const { instance, port } = connection.target;
    const shelf = this.#shelves.get(instance);
    if (forMs === 0 || shelf?.ticket !== connection.ticket) return connection.destroy();
    connection.idleUntil = this.#now + forMs;
    shelf.keepUntil = this.#now + MAX_IDLE_MS;
    const idle = shelf.ports.get(port);
    if (idle === undefined) shelf.ports.set(port, [connection]);
    else idle.push(connection);
  }

  evict(instance: string): void {
    for (const idle of this.#shelves.get(instance)?.ports.values() ?? []) {
      for (const connection of idle) connection.destroy();
    }
    this.#shelves.delete(instance);
  }

  clear(): void {
    for (const instance of this.#shelves.keys()) this.evict(instance);
  }

  #sweep(): void {
    this.#now = performance.now();
    for (const [instance, { ports, keepUntil }] of this.#shelves) {
      for (const [port, idle] of ports) {
        let kept = 0;
        for (const connection of idle) {
          if (connection.usable && connection.idleUntil > this.#now) idle[kept++] = connection;
          else connection.destroy();
        }
        if (kept === 0) ports.delete(port);
        else idle.length = kept;
      }
      if (keepUntil <= this.#now) this.evict(instance);
    }
    if (this.#shelves.size > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}
