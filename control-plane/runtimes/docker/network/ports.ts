import { randomInt } from 'node:crypto';
import { createServer } from 'node:net';
import type { Config } from '../../../config/schema.ts';
import type { SandboxStore } from '../../../store/sandbox-store.ts';
import { dockerError } from '../errors.ts';
import { recordedPorts, type PortMap } from './network.ts';

/**
 * Hands out host ports. A port is bound only while its container runs, so those of sandboxes that
 * are being created, or are suspended, have to be remembered.
 */
export class Ports {
  readonly #config: Config['docker'];
  readonly #store: SandboxStore;
  readonly #reserved = new Map<number, string>();

  constructor(config: Config['docker'], store: SandboxStore) {
    this.#config = config;
    this.#store = store;
  }

  /** Holds until `release`, and so an attempt that is repeated gets other ports. */
  async reserve(sandboxId: string, sandboxPorts: readonly number[]): Promise<PortMap> {
    const chosen: Record<number, number> = {};
    const candidates = this.#candidates();
    for (const port of sandboxPorts) {
      while (chosen[port] === undefined) {
        const candidate = candidates.next().value;
        this.#reserved.set(candidate, sandboxId);
        if (!(await isBound(this.#config.publish_host, candidate))) chosen[port] = candidate;
        else this.#reserved.delete(candidate);
      }
    }
    return chosen;
  }

  release(sandboxId: string): void {
    for (const [port, holder] of this.#reserved)
      if (holder === sandboxId) this.#reserved.delete(port);
  }

  /** The whole range once, from a random point, so that replicas seldom choose alike. */
  *#candidates(): Generator<number, never> {
    const { port_range_min: min, port_range_max: max } = this.#config;
    const recorded = new Set(
      [...this.#store.all()].flatMap(({ observed }) => Object.values(recordedPorts(observed))),
    );
    const size = max - min + 1;
    const start = randomInt(size);
    for (let step = 0; step < size; step++) {
      const port = min + ((start + step) % size);
      if (!recorded.has(port) && !this.#reserved.has(port)) yield port;
    }
    const message = `Every port from ${min} to ${max} is taken. Delete a sandbox, or widen docker.port_range_min and port_range_max.`;
    throw dockerError('DOCKER::NO_FREE_PORT', message, { 'retry-after': '1' });
  }
}

/** Only a hint: the engine may be on another machine, and has the last word anyway. */
function isBound(host: string, port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const probe = createServer((socket) => socket.destroy());
    probe.once('error', (error: NodeJS.ErrnoException) => resolve(error.code === 'EADDRINUSE'));
    probe.listen(port, host, () => probe.close(() => resolve(false)));
  });
}
