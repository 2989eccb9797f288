type Fields = Record<string, unknown>;

export interface PoolLogger {
  debug?(message: string, fields?: Fields): void;
  info?(message: string, fields?: Fields): void;
  warn?(message: string, fields?: Fields): void;
}

export interface LatencySummary {
  count: number;
  sum: number;
  max: number;
}

/** Since the pool object was made, and for this process only, except `pool_idle`. */
export interface PoolMetrics {
  pool_idle: number;
  acquire_latency_ms: LatencySummary;
  create_latency_ms: LatencySummary;
  pool_exhausted_total: number;
  create_failure_total: number;
  direct_create_total: number;
  direct_create_failure_total: number;
}

/** One observation: a gauge's level, a timer's milliseconds, or a counter's increase. */
export interface PoolMetric {
  name: keyof PoolMetrics;
  type: 'gauge' | 'timer' | 'counter';
  value: number;
  tags: Record<string, string>;
}

type Tags = PoolMetric['tags'];
type Counter = Extract<keyof PoolMetrics, `${string}_total`>;
type Timer = Extract<keyof PoolMetrics, `${string}_ms`>;

interface Observers {
  poolName: string;
  logger?: PoolLogger;
  onMetric?: (metric: PoolMetric) => void;
}

/** A broken observer, throwing or rejecting, must not cost a sandbox. */
function notify(observer: () => unknown): void {
  new Promise((resolve) => resolve(observer())).catch(() => {});
}

export class Telemetry {
  readonly #observers: Observers;
  readonly #metrics: PoolMetrics = {
    pool_idle: 0,
    acquire_latency_ms: { count: 0, sum: 0, max: 0 },
    create_latency_ms: { count: 0, sum: 0, max: 0 },
    pool_exhausted_total: 0,
    create_failure_total: 0,
    direct_create_total: 0,
    direct_create_failure_total: 0,
  };

  constructor(observers: Observers) {
    this.#observers = observers;
  }

  log(level: keyof PoolLogger, message: string, fields: Fields = {}): void {
    const { logger, poolName } = this.#observers;
    notify(() => logger?.[level]?.(message, { pool_name: poolName, ...fields }));
  }

  idle(count: number): void {
    this.#metrics.pool_idle = count;
    this.#emit('pool_idle', 'gauge', count, {});
  }

  count(name: Counter, tags: Tags): void {
    this.#metrics[name]++;
    this.#emit(name, 'counter', 1, tags);
  }

  /** `startedAt` is a reading of `performance.now()`. */
  time(name: Timer, startedAt: number, tags: Tags): void {
    const ms = performance.now() - startedAt;
    const { count, sum, max } = this.#metrics[name];
    this.#metrics[name] = { count: count + 1, sum: sum + ms, max: Math.max(max, ms) };
    this.#emit(name, 'timer', ms, tags);
  }

  snapshot(): PoolMetrics {
    return structuredClone(this.#metrics);
  }

  #emit(name: PoolMetric['name'], type: PoolMetric['type'], value: number, tags: Tags): void {
    const { onMetric, poolName } = this.#observers;
    notify(() => onMetric?.({ name, type, value, tags: { pool_name: poolName, ...tags } }));
  }
}
