import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { stringify } from 'smol-toml';
import { parseConfig } from '../control-plane/config/load.ts';
import type { Config } from '../control-plane/config/schema.ts';
import { startControlPlane, type ControlPlane } from '../control-plane/control-plane.ts';
import { parseFlags } from '../gateway/flags/parse.ts';
import { startGateway } from '../gateway/gateway.ts';
import type { Logger } from '../shared/logger.ts';
import { MemoryIntentQueue } from '../shared/memory-queue.ts';
import { authority } from '../shared/route.ts';

export const LOOPBACK = '127.0.0.1';
export const DEFAULT_PORTS = { port: 8080, gatewayPort: 28_888 };

export type Ports = typeof DEFAULT_PORTS;

export interface Edge {
  readonly controlPlane: ControlPlane;
  readonly gatewayPort: number;
  readonly close: () => Promise<void>;
}

/** The process runtime on loopback, with its state in `folder` and sandboxes at `*.localhost`. */
export function localConfig(folder: string, apiKey: string, { port, gatewayPort }: Ports): Config {
  const toml = stringify({
    server: { host: LOOPBACK, port, api_key: apiKey },
    runtime: { type: 'process' },
    store: { path: join(folder, 'store.db') },
    renew_intent: { enabled: true },
    ingress: {
      mode: 'gateway',
      gateway: { address: `*.localhost:${gatewayPort}`, route: { mode: 'wildcard' } },
    },
  });
  return parseConfig(toml).config;
}

/** Starts both sides with a queue between them. The gateway is set up to match `config`. */
export async function startEdge(
  config: Config,
  gatewayFlags: string[],
  log: Logger,
): Promise<Edge> {
  const intents = new MemoryIntentQueue();
  const renew_intent = { ...config.renew_intent, enabled: true };
  const controlPlane = await startControlPlane({ ...config, renew_intent }, { log, intents });
  try {
    const flags = [...flagsFor(config, controlPlane.port), ...gatewayFlags];
    const gateway = await startGateway(parseFlags(flags, process.env), { log, intents });
    const close = (): Promise<void> => gateway.close().finally(() => controlPlane.close());
    return { controlPlane, gatewayPort: gateway.port, close };
  } catch (error) {
    await controlPlane.close();
    throw error;
  }
}

function flagsFor({ server, ingress, renew_intent }: Config, apiPort: number): string[] {
  const apiHost = server.host === '0.0.0.0' || server.host === '::' ? LOOPBACK : server.host;
  const keys = (ingress.secure_access?.keys ?? []).map(
    // The server takes keys without their padding too; the gateway does not.
    ({ key_id, key }) => `${key_id}=${Buffer.from(key, 'base64').toString('base64')}`,
  );
  return [
    '--workers=1',
    `--host=${server.host}`,
    `--mode=${ingress.gateway.route.mode ?? 'header'}`,
    '--provider-type=server',
    `--server-url=http://${authority(apiHost, apiPort)}`,
    `--server-token=${server.api_key}`,
    `--secure-access-keys=${keys.join(',')}`,
    '--renew-intent-enabled',
    `--renew-intent-min-interval=${renew_intent.min_interval_seconds}`,
  ];
}

/** `preferred` if nothing listens on it, else any free port. */
export async function freePort(preferred = 0): Promise<number> {
  const probe = createServer().listen(preferred, LOOPBACK);
  try {
    await once(probe, 'listening');
  } catch (error) {
    if (preferred === 0) throw error;
    return freePort();
  }
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}
