import type { PoolConfig } from './config.ts';
import { Janitor } from './lifecycle/janitor.ts';
import { Server } from './lifecycle/server.ts';
import { InMemoryPoolStateStore } from './stores/memory-store.ts';
import { PoolStore } from './stores/pool-store.ts';
import { Telemetry } from './telemetry.ts';

/** What the foreground (acquire) and the background (reconcile) of one pool share. */
export interface Parts {
  config: PoolConfig;
  telemetry: Telemetry;
  server: Server;
  janitor: Janitor;
  store: PoolStore;
}

export function assembleParts(config: PoolConfig): Parts {
  const telemetry = new Telemetry(config);
  const server = new Server(config);
  const janitor = new Janitor(server, telemetry);
  const store = new PoolStore(config.stateStore ?? new InMemoryPoolStateStore(), config, janitor);
  return { config, telemetry, server, janitor, store };
}
