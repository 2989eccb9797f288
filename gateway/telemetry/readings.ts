import { METRICS, type MetricName } from './metric-names.ts';

/** Metric values as plain data, which crosses IPC. A labelled metric has one value for each label. */
export type Readings = Partial<Record<MetricName, number | Record<string, number>>>;

export function sumReadings(all: readonly Readings[]): Readings {
  const sum: Readings = {};
  for (const [name, value] of all.flatMap(entriesOf)) {
    const before = sum[name];
    if (typeof value === 'number') {
      sum[name] = value + (typeof before === 'number' ? before : 0);
      continue;
    }
    const byLabel = typeof before === 'object' ? before : {};
    for (const [label, count] of Object.entries(value)) {
      byLabel[label] = (byLabel[label] ?? 0) + count;
    }
    sum[name] = byLabel;
  }
  return sum;
}

/** What remains of a worker that has ended: counters must not fall. */
export function withoutGauges(readings: Readings): Readings {
  return Object.fromEntries(entriesOf(readings).filter(([name]) => METRICS[name].type !== 'gauge'));
}

export function readProcess(): Readings {
  const { user, system } = process.cpuUsage();
  return {
    resident_memory_bytes: process.memoryUsage.rss(),
    cpu_seconds_total: (user + system) / 1e6,
  };
}

export function entriesOf(readings: Readings): [MetricName, number | Record<string, number>][] {
  return (Object.keys(METRICS) as MetricName[]).flatMap((name) => {
    const value = readings[name];
    return value === undefined ? [] : [[name, value]];
  });
}
