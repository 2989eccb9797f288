import type { Logger } from '../../shared/logger.ts';
import type { Metrics } from '../metrics.ts';
import type { Runtime } from '../runtimes/runtime.ts';
import type { HistoryEvent } from '../store/history.ts';
import type { SandboxStore } from '../store/sandbox-store.ts';
import type { Clock } from './clock.ts';
import type { Records } from './records.ts';

/** What every part of the lifecycle works with. */
export interface Context {
  readonly runtime: Runtime;
  readonly store: SandboxStore;
  readonly records: Records;
  readonly clock: Clock;
  readonly log: Logger;
  readonly metrics: Metrics;
  /** Adds to the sandbox's history, and tells the log and the metrics. */
  readonly report: (id: string, event: Omit<HistoryEvent, 'at'>) => void;
}
