import type { AddressInfo } from 'node:net';
import type { IntentSource } from '../shared/intent-queue.ts';
import type { Logger } from '../shared/logger.ts';
import { RedisIntentSource } from '../shared/redis-queue.ts';
import { parseRedisDsn } from '../shared/redis.ts';
import { within } from '../shared/within.ts';
import { buildApi } from './api/app.ts';
import type { Config } from './config/schema.ts';
import { InventorySync } from './lifecycle/inventory-sync.ts';
import { createLifecycle } from './lifecycle/lifecycle.ts';
import { TICK_MS } from './lifecycle/scheduler.ts';
import type { RouteSource, SandboxService } from './lifecycle/service.ts';
import { loadBackend } from './runtimes/load.ts';
import type { SandboxStore } from './store/sandbox-store.ts';

export interface ControlPlaneOptions {
  readonly log: Logger;
  /** Takes the place of Redis. */
  readonly intents?: IntentSource;
}

export interface ControlPlane {
  readonly port: number;
  readonly sandboxes: SandboxService;
  readonly routes: RouteSource;
  readonly store: Pick<SandboxStore, 'all' | 'subscribe'>;
  /** Finishes open requests. Sandboxes keep running, and the next start finds them. */
  close(): Promise<void>;
}

/** A runtime call that takes longer is left behind. The next start repeats it, as after a crash. */
const CLOSE_WAIT_MS = 3000;

export async function startControlPlane(
  config: Config,
  options: ControlPlaneOptions,
): Promise<ControlPlane> {
  const { log } = options;
  const closers: (() => void | Promise<void>)[] = [];
  const close = async (): Promise<void> => {
    for (const closer of closers.splice(0).reverse()) await closer();
  };
  try {
    const backend = await (await loadBackend(config.runtime.type)).openBackend(config, log);
    closers.push(() => backend.close());

    const { enabled, redis } = config.renew_intent;
    const dsn = enabled && redis.enabled && options.intents === undefined ? redis.dsn : undefined;
    const intents =
      options.intents ??
      (dsn === undefined ? undefined : new RedisIntentSource({ dsn, key: redis.queue_key, log }));
    const { context, sandboxes, routes, gate, scheduler } = createLifecycle(config, backend, {
      log,
      intents,
    });
    closers.push(() => within(CLOSE_WAIT_MS, scheduler.close()));
    closers.push(() => gate.close());
    closers.push(() => intents?.close());

    const { runtime, store } = backend;
    if (runtime.inventory !== undefined) {
      const sync = new InventorySync(context, runtime.inventory);
      closers.push(() => within(CLOSE_WAIT_MS, sync.close()));
      await sync.start();
    }
    const ticker = setInterval(() => void scheduler.tick(), TICK_MS);
    closers.push(() => clearInterval(ticker));

    const api = await buildApi({
      config,
      log,
      backend,
      sandboxes,
      routes,
      registry: context.metrics.registry,
      submitIntent: async (intent) => {
        if (enabled) await gate.submit(intent, { source: 'proxy' });
      },
      problems: () =>
        [runtime.outage?.(), store.outage?.()].flatMap((error) => error?.message ?? []),
    });
    closers.push(() => api.close());
    const { host, backlog } = config.server;
    await api.listen({ host, port: config.server.port, backlog });
    const { port } = api.server.address() as AddressInfo;
    const redisPorts = dsn === undefined ? [] : parseRedisDsn(dsn).nodes.map((node) => node.port);
    routes.deny([port, ...redisPorts]);
    return { port, sandboxes, routes, store, close };
  } catch (error) {
    await close();
    throw error;
  }
}
