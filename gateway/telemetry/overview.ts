import type { Provider } from '../providers/provider.ts';
import type { Reporter } from '../reporter.ts';
import type { LookUps } from '../routes/look-ups.ts';
import type { RouteTable } from '../routes/table.ts';
import type { Serving } from '../serving.ts';
import { readProcess, sumReadings, type Readings } from './readings.ts';

export interface Health {
  ready: boolean;
  /** Why it is not ready, or what is amiss although it serves. */
  problems: string[];
}

interface Parts {
  provider: Provider;
  table: RouteTable;
  lookUps: LookUps;
  reporter: Reporter | undefined;
  wantedWorkers: number;
}

/** The state of the whole gateway, as the admin port tells it. */
export class Overview {
  /** Set once the port is open. */
  serving: Serving | undefined;
  draining = false;
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** An outage behind the gateway is no reason to take it out of service: it serves from memory. */
  health(): Health {
    if (this.draining) return { ready: false, problems: ['draining'] };
    if (this.serving === undefined) return { ready: false, problems: ['waiting for routes'] };
    const { provider, reporter, wantedWorkers } = this.#parts;
    const workers = this.serving.workers();
    const staleMs = provider.staleness();
    const problems = [
      workers < wantedWorkers && `${workers} of ${wantedWorkers} workers serve`,
      staleMs > 0 && `routes have been stale for ${Math.ceil(staleMs / 1000)} s`,
      reporter?.connected === false && 'Redis is unreachable, so nothing is renewed or woken',
    ];
    return { ready: workers > 0, problems: problems.filter((problem) => problem !== false) };
  }

  async read(): Promise<Readings> {
    const { provider, table, lookUps, reporter } = this.#parts;
    const served = (await this.serving?.read()) ?? {};
    const own: Readings = {
      intents_published_total: 0,
      intents_dropped_total: 0,
      wakes_total: 0,
      ...reporter?.read(),
      routes: table.size,
      watch_staleness_seconds: provider.staleness() / 1000,
      route_lookups_total: lookUps.rounds,
      ready: Number(this.health().ready),
      workers: this.serving?.workers() ?? 0,
    };
    return sumReadings([served, own, readProcess()]);
  }
}
