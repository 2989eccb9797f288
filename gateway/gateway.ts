import { once } from 'node:events';
import type { IntentSink } from '../shared/intent-queue.ts';
import type { Logger } from '../shared/logger.ts';
import { within } from '../shared/within.ts';
import type { GatewayOptions } from './options.ts';
import { Attempts } from './phases/attempts.ts';
import { loadProvider } from './providers/load.ts';
import type { Provider } from './providers/provider.ts';
import { Reporter } from './reporter.ts';
import { inRounds } from './routes/look-ups.ts';
import { RouteTable } from './routes/table.ts';
import type { Primary, Serving } from './serving.ts';
import type { Admin, Health } from './telemetry/admin.ts';
import { readProcess, sumReadings, type Readings } from './telemetry/readings.ts';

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

const LOOKUP_GAP_MS = 100;
const FLUSH_TIMEOUT_MS = 3000;

/** Resolves when the first routes are in and the port is open. */
export async function startGateway(options: GatewayOptions, parts: GatewayParts): Promise<Gateway> {
  const { log } = parts;
  for (const warning of options.warnings) log.warn(warning);
  const provider = parts.provider ?? (await loadProvider(options.provider, log));
  const ownSink = parts.intents ? undefined : await openQueue(options.queue, log);
  const gateway = new PrimaryProcess(options, { ...parts, provider }, ownSink);
  try {
    return await gateway.start();
  } catch (error) {
    await gateway.close();
    throw error;
  }
}

async function openQueue(
  queue: GatewayOptions['queue'],
  log: Logger,
): Promise<IntentSink | undefined> {
  if (queue === undefined) return undefined;
  const { RedisIntentSink } = await import('../shared/redis-queue.ts');
  return new RedisIntentSink({ ...queue, log });
}

/** Owns what a gateway has one of: the watch, the throttle, the queue and the admin port. */
class PrimaryProcess {
  readonly #options: GatewayOptions;
  readonly #parts: GatewayParts & { provider: Provider };
  readonly #ownSink: IntentSink | undefined;
  readonly #table: RouteTable;
  readonly #reporter: Reporter | undefined;
  readonly #lookUps = { answered: 0, failed: 0 };
  #admin: Admin | undefined;
  #serving: Serving | undefined;
  #closing: Promise<void> | undefined;

  constructor(
    options: GatewayOptions,
    parts: GatewayParts & { provider: Provider },
    ownSink: IntentSink | undefined,
  ) {
    const { provider, log } = parts;
    const sink = parts.intents ?? ownSink;
    const table = new RouteTable('kubeconfig' in options.provider);
    const { minIntervalMs } = options.serving;
    const watching = (): boolean => provider.staleness() === 0;
    this.#options = options;
    this.#parts = parts;
    this.#ownSink = ownSink;
    this.#table = table;
    this.#reporter = sink && new Reporter({ sink, table, minIntervalMs, watching, log });
  }

  async start(): Promise<Gateway> {
    const { provider, log, signal } = this.#parts;
    const { adminPort: wanted, serving, workers } = this.#options;
    if (wanted !== undefined) {
      const { startAdmin } = await import('./telemetry/admin.ts');
      this.#admin = await startAdmin({
        host: serving.listener.host,
        port: wanted,
        health: () => this.#health(),
        read: () => this.#read(),
      });
    }
    signal?.throwIfAborted();
    await Promise.race([provider.start(this.#table), ...(signal ? [once(signal, 'abort')] : [])]);
    signal?.throwIfAborted();

    this.#serving = await this.#serve();
    const ports = { port: this.#serving.port, adminPort: this.#admin?.port };
    log.info({ ...ports, mode: serving.mode, workers, routes: this.#table.size }, 'listening');
    return { ...ports, close: () => this.close() };
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#shutDown());
  }

  async #serve(): Promise<Serving> {
    const { workers, logging } = this.#options;
    const { log } = this.#parts;
    const listener = {
      ...this.#options.serving.listener,
      ownPorts: [this.#admin?.port ?? []].flat(),
    };
    const serving = { ...this.#options.serving, listener };
    const primary: Primary = {
      table: this.#table,
      catchUp: this.#parts.provider.catchUp
        ? inRounds((ids) => this.#catchUp(ids), LOOKUP_GAP_MS)
        : () => Promise.resolve(true),
      activity: this.#reporter,
    };
    // Imported here, so that a primary with workers does not carry the relay.
    if (workers === 1) {
      const { startServing } = await import('./serving.ts');
      return startServing(serving, primary, new Attempts(serving.maxAuthFailures), log);
    }
    const { WorkerPool } = await import('./workers/pool.ts');
    const { byObjectName } = this.#table;
    const intents = this.#reporter !== undefined;
    const pool = new WorkerPool({ serving, logging, byObjectName, intents }, primary, log);
    await pool.start(workers);
    return pool;
  }

  async #catchUp(ids: readonly string[]): Promise<boolean> {
    try {
      await this.#parts.provider.catchUp?.(ids);
      this.#lookUps.answered++;
      return true;
    } catch (err) {
      this.#lookUps.failed++;
      this.#parts.log.debug({ err }, 'a route look-up failed');
      return false;
    }
  }

  /** An outage behind the gateway is no reason to take it out of service: it serves from memory. */
  #health(): Health {
    if (this.#closing !== undefined) return { ready: false, problems: ['draining'] };
    if (this.#serving === undefined) return { ready: false, problems: ['waiting for routes'] };
    const workers = this.#serving.workers();
    const staleMs = this.#parts.provider.staleness();
    const problems = [
      workers < this.#options.workers && `${workers} of ${this.#options.workers} workers serve`,
      staleMs > 0 && `routes have been stale for ${Math.ceil(staleMs / 1000)} s`,
      this.#reporter?.connected === false && 'Redis is unreachable, so nothing is renewed or woken',
    ];
    return { ready: workers > 0, problems: problems.filter((problem) => problem !== false) };
  }

  async #read(): Promise<Readings> {
    const served = (await this.#serving?.read()) ?? {};
    const own: Readings = {
      intents_published_total: 0,
      intents_dropped_total: 0,
      wakes_total: 0,
      ...this.#reporter?.read(),
      routes: this.#table.size,
      watch_staleness_seconds: this.#parts.provider.staleness() / 1000,
      route_lookups_total: this.#lookUps,
      ready: Number(this.#health().ready),
      workers: this.#serving?.workers() ?? 0,
    };
    return sumReadings([served, own, readProcess()]);
  }

  /** Routes and intents keep flowing until the last request has ended. */
  async #shutDown(): Promise<void> {
    await this.#serving?.drain();
    if (this.#reporter) await within(FLUSH_TIMEOUT_MS, this.#reporter.throttle.close());
    await this.#ownSink?.close();
    await this.#parts.provider.close();
    this.#admin?.close();
  }
}
