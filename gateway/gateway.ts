// Optional parts are imported when they are used, so that no process carries what it does not run.
import { once } from 'node:events';
import type { IntentSink } from '../shared/intent-queue.ts';
import type { Logger } from '../shared/logger.ts';
import { within } from '../shared/within.ts';
import type { GatewayOptions } from './options.ts';
import { Attempts } from './phases/attempts.ts';
import { loadProvider } from './providers/load.ts';
import type { Provider } from './providers/provider.ts';
import { Reporter } from './reporter.ts';
import { pacedLookUps } from './routes/look-ups.ts';
import { RouteTable } from './routes/table.ts';
import type { Primary, Serving } from './serving.ts';
import type { Admin } from './telemetry/admin.ts';
import { Overview } from './telemetry/overview.ts';

export interface GatewayParts {
  log: Logger;
  /** In place of the one that the options name. The gateway starts and closes it. */
  provider?: Provider;
  /** In place of Redis; turns intents on. The caller closes it. */
  intents?: IntentSink;
  /** Gives up a start that is still waiting for its first routes. */
  signal?: AbortSignal;
}

export interface Gateway {
  port: number;
  adminPort: number | undefined;
  /** Turns readiness off, lets requests finish, and sends the last intents. */
  close(): Promise<void>;
}

const FLUSH_TIMEOUT_MS = 3000;

/**
 * Starts the primary, which owns what a gateway has one of: the watch, the throttle, the queue and
 * the admin port. Resolves when the first routes are in and the port is open.
 */
export async function startGateway(options: GatewayOptions, parts: GatewayParts): Promise<Gateway> {
  const { log, signal } = parts;
  const {
    workers,
    serving: { mode, minIntervalMs },
  } = options;
  for (const warning of options.warnings) log.warn(warning);

  const provider = parts.provider ?? (await loadProvider(options.provider, log));
  const table = new RouteTable(parts.provider === undefined && 'kubeconfig' in options.provider);
  const lookUps = pacedLookUps(provider, log);
  const sink = parts.intents ?? (await openQueue(options, log));
  const reporter = sink && new Reporter({ sink, table, provider, minIntervalMs, log });
  const overview = new Overview({ provider, table, lookUps, reporter, wantedWorkers: workers });
  let admin: Admin | undefined;

  /** Routes and intents keep flowing until the last request has ended. */
  async function shutDown(): Promise<void> {
    overview.draining = true;
    await overview.serving?.drain();
    if (reporter) await within(FLUSH_TIMEOUT_MS, reporter.throttle.close());
    if (sink !== parts.intents) await sink?.close();
    await provider.close();
    admin?.close();
  }

  try {
    admin = await openAdmin(options, overview);
    signal?.throwIfAborted();
    await Promise.race([provider.start(table), ...(signal ? [once(signal, 'abort')] : [])]);
    signal?.throwIfAborted();
    const primary = { table, catchUp: lookUps.catchUp, activity: reporter };
    overview.serving = await serve(options, primary, admin ? [admin.port] : [], log);
  } catch (error) {
    await shutDown();
    throw error;
  }
  const ports = { port: overview.serving.port, adminPort: admin?.port };
  log.info({ ...ports, mode, workers, routes: table.size }, 'listening');
  let closing: Promise<void> | undefined;
  return { ...ports, close: () => (closing ??= shutDown()) };
}

async function openQueue({ queue }: GatewayOptions, log: Logger): Promise<IntentSink | undefined> {
  if (queue === undefined) return undefined;
  const { RedisIntentSink } = await import('../shared/redis-queue.ts');
  return new RedisIntentSink({ ...queue, log });
}

async function openAdmin(options: GatewayOptions, overview: Overview): Promise<Admin | undefined> {
  if (options.adminPort === undefined) return undefined;
  const { startAdmin } = await import('./telemetry/admin.ts');
  return startAdmin({ host: options.serving.listener.host, port: options.adminPort }, overview);
}

async function serve(
  options: GatewayOptions,
  primary: Primary,
  ownPorts: number[],
  log: Logger,
): Promise<Serving> {
  const { workers, logging } = options;
  const serving = { ...options.serving, listener: { ...options.serving.listener, ownPorts } };
  if (workers === 1) {
    const { startServing } = await import('./serving.ts');
    return startServing(serving, primary, new Attempts(serving.maxAuthFailures), log);
  }
  const { WorkerPool } = await import('./workers/pool.ts');
  const { byObjectName } = primary.table;
  const intents = primary.activity !== undefined;
  const pool = new WorkerPool({ serving, logging, byObjectName, intents }, primary, log);
  await pool.start(workers);
  return pool;
}
