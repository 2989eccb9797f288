import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { IntentSource } from '../shared/intent-queue.ts';
import { within } from '../shared/within.ts';
import { SANDBOX_STATES, type Sandbox } from './lifecycle/sandbox.ts';
import { statusOf } from './lifecycle/status.ts';
import { GATE_OUTCOMES, type GateOutcome } from './renewal/decisions.ts';
import { HISTORY_EVENT_TYPES, type HistoryEvent } from './store/history.ts';
import type { SandboxStore } from './store/sandbox-store.ts';

const PREFIX = 'opensandbox_server_';

/** Two default intervals: a sandbox in constant use was reported at least this recently. */
const RECENT_USE_MS = 120_000;

/** A silent Redis must not make a scrape time out. */
const DEPTH_WAIT_MS = 500;

/** The lifecycle's metrics. No label holds a sandbox id, and every series exists from the start. */
export class Metrics {
  readonly registry = new Registry();
  readonly #intents = this.#counter('intents_total', 'Intents received', 'source', [
    'gateway',
    'proxy',
  ]);
  readonly #outcomes = this.#counter(
    'gate_outcomes_total',
    'What became of each intent',
    'outcome',
    GATE_OUTCOMES,
  );
  readonly #events = this.#counter(
    'sandbox_events_total',
    'Lifecycle events, such as suspended and woken',
    'event',
    HISTORY_EVENT_TYPES,
  );
  readonly #expiredInUse = this.#counter(
    'expired_in_use_total',
    'Sandboxes that expired although recently used',
    'opted_in',
    ['true', 'false'],
  );
  readonly #lag = new Histogram({
    name: `${PREFIX}intent_lag_seconds`,
    help: 'Time from an access to the handling of its intent, the gateway throttle included',
    buckets: [0.01, 0.1, 1, 5, 30, 65, 120, 300],
    registers: [this.registry],
  });

  constructor(store: SandboxStore, queue: IntentSource | undefined) {
    this.#gauge('sandboxes', 'Sandboxes by state', ['state'], (gauge) => {
      for (const state of SANDBOX_STATES) gauge.set({ state }, 0);
      for (const sandbox of store.all()) gauge.inc({ state: statusOf(sandbox).state });
    });
    if (queue === undefined) return;
    this.#gauge('queue_up', '1 while intents can be read', [], (gauge) => {
      gauge.set(queue.reachableSince() === undefined ? 0 : 1);
    });
    this.#gauge('queue_depth', 'Intents waiting; NaN while unknown', [], async (gauge) => {
      const depth = await within(DEPTH_WAIT_MS, queue.depth()).catch(() => undefined);
      gauge.set(depth ?? NaN);
    });
  }

  intentHandled(source: 'gateway' | 'proxy', outcome: GateOutcome): void {
    this.#intents.inc({ source });
    this.#outcomes.inc({ outcome });
  }

  intentLag(ms: number): void {
    this.#lag.observe(Math.max(0, ms) / 1000);
  }

  event(type: HistoryEvent['type']): void {
    this.#events.inc({ event: type });
  }

  expired({ activity, extendMs }: Sandbox, now: number): void {
    // With a short extension, running out that soon after the last use is what was asked for.
    const recentMs = Math.min(RECENT_USE_MS, (extendMs ?? Infinity) / 2);
    if (activity === undefined || now - activity.at > recentMs) return;
    this.#expiredInUse.inc({ opted_in: `${extendMs !== undefined}` });
  }

  #counter(name: string, help: string, label: string, values: readonly string[]): Counter {
    const registers = [this.registry];
    const counter = new Counter({ name: PREFIX + name, help, labelNames: [label], registers });
    for (const value of values) counter.inc({ [label]: value }, 0);
    return counter;
  }

  #gauge(
    name: string,
    help: string,
    labelNames: string[],
    fill: (gauge: Gauge) => void | Promise<void>,
  ): void {
    const registers = [this.registry];
    const gauge: Gauge = new Gauge({
      name: PREFIX + name,
      help,
      labelNames,
      registers,
      collect: () => fill(gauge),
    });
  }
}
