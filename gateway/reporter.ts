import { ActivityThrottle } from '../shared/activity-throttle.ts';
import type { IntentSink } from '../shared/intent-queue.ts';
import type { Intent } from '../shared/intent.ts';
import type { Logger } from '../shared/logger.ts';
import { WakeSignals } from '../shared/wake/signals.ts';
import type { Provider } from './providers/provider.ts';
import type { RouteTable } from './routes/table.ts';
import type { Readings } from './telemetry/readings.ts';

export interface ReporterOptions {
  sink: IntentSink;
  table: RouteTable;
  minIntervalMs: number;
  provider: Provider;
  log: Logger;
}

/** The one place from which a gateway's intents leave, however many workers it has. */
export class Reporter {
  readonly throttle: ActivityThrottle;
  readonly #options: ReporterOptions;
  readonly #signals: WakeSignals;
  #published = 0;
  #dropped = 0;
  #failing = false;

  constructor(options: ReporterOptions) {
    const { sink, table, provider, minIntervalMs } = options;
    const push = (intents: readonly Intent[]): Promise<void> => this.#push(intents);
    this.#options = options;
    this.throttle = new ActivityThrottle({ minIntervalMs, push });
    const inTouch = (): boolean => sink.connected && provider.staleness() === 0;
    this.#signals = new WakeSignals({ push, inTouch });
    table.subscribe((id, route) => this.#signals.routeChanged(id, route));
  }

  get connected(): boolean {
    return this.#options.sink.connected;
  }

  /** Requests are waiting for these sandboxes. */
  wake(ids: readonly string[]): void {
    void this.#signals.want(ids.flatMap((id) => this.#options.table.find(id)?.route ?? []));
  }

  read(): Readings {
    return {
      intents_published_total: this.#published,
      intents_dropped_total: this.#dropped,
      wakes_total: this.#signals.sent,
      queue_connected: Number(this.connected),
    };
  }

  async #push(intents: readonly Intent[]): Promise<void> {
    const { sink, log } = this.#options;
    try {
      await sink.push(intents);
    } catch (err) {
      // Once for each outage, not for each retry.
      if (!this.#failing) log.warn({ err }, 'intents were dropped; their sandboxes stay due');
      this.#failing = true;
      this.#dropped += intents.length;
      throw err;
    }
    if (this.#failing) log.info('intents are being published again');
    this.#failing = false;
    this.#published += intents.length;
  }
}
