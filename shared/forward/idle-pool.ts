import type { Target } from '../route.ts';

export interface Poolable {
  readonly target: Target;
  /** False once the sandbox has closed it, or has sent something unasked. */
  readonly usable: boolean;
  destroy(): void;
  /** For the pool's own use. */
  idleUntil: number;
}

const SWEEP_MS = 250;

/**
 * Idle connections, by sandbox instance and port. A new sandbox at an old address is a new
 * instance, so it never inherits a connection. The pool holds nothing, not even a timer, for long.
 */
export class IdlePool<Connection extends Poolable> {
  readonly #instances = new Map<string, Map<number, Connection[]>>();
  #sweeper: NodeJS.Timeout | undefined;
  /** As of the last sweep. A connection goes a little early, and no request reads the clock. */
  #now = 0;

  /** The sandbox instances that it has an entry for. */
  get size(): number {
    return this.#instances.size;
  }

  /** The most recently used first, so that a surplus goes unused and expires. */
  take({ instance, host, port }: Target): Connection | undefined {
    const idle = this.#instances.get(instance)?.get(port);
    for (let connection = idle?.pop(); connection; connection = idle?.pop()) {
      if (connection.usable && connection.target.host === host) return connection;
      connection.destroy();
    }
    return undefined;
  }

  put(connection: Connection, forMs: number): void {
    if (forMs === 0) return connection.destroy();
    if (this.#sweeper === undefined) {
      this.#now = performance.now();
      this.#sweeper = setInterval(() => this.#sweep(), SWEEP_MS).unref();
    }
    connection.idleUntil = this.#now + forMs;
    const { instance, port } = connection.target;
    let ports = this.#instances.get(instance);
    if (ports === undefined)
      this.#instances.set(instance, (ports = new Map<number, Connection[]>()));
    const idle = ports.get(port);
    if (idle === undefined) ports.set(port, [connection]);
    else idle.push(connection);
  }

  evict(instance: string): void {
    for (const idle of this.#instances.get(instance)?.values() ?? []) {
      for (const connection of idle) connection.destroy();
    }
    this.#instances.delete(instance);
  }

  clear(): void {
    for (const instance of this.#instances.keys()) this.evict(instance);
  }

  #sweep(): void {
    this.#now = performance.now();
    for (const [instance, ports] of this.#instances) {
      for (const [port, idle] of ports) {
        let kept = 0;
        for (const connection of idle) {
          if (connection.usable && connection.idleUntil > this.#now) idle[kept++] = connection;
          else connection.destroy();
        }
        if (kept === 0) ports.delete(port);
        else idle.length = kept;
      }
      if (ports.size === 0) this.#instances.delete(instance);
    }
    if (this.#instances.size > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}
