import { AggregatorRegistry, type Registry } from 'prom-client';
import { DURATION_BUCKETS, METRIC_PREFIX, METRICS, type Metric } from './metric-names.ts';
import { entriesOf, type Readings } from './readings.ts';

interface Sample {
  value: number;
  labels: Record<string, string>;
  metricName?: string;
}

/** A registry that prints these readings. Aggregation is prom-client's one way to take plain data. */
export function registryOf(readings: Readings): Registry {
  const metrics = entriesOf(readings).map(([shortName, value]) => {
    const { type, help, label = '' }: Metric = METRICS[shortName];
    const name = METRIC_PREFIX + shortName;
    let values: Sample[];
    if (typeof value === 'number') values = [{ value, labels: {} }];
    else if (type === 'histogram') values = histogramSamples(name, value);
    else values = Object.entries(value).map(([key, n]) => ({ value: n, labels: { [label]: key } }));
    return { name, type, help, values, aggregator: 'sum' };
  });
  return AggregatorRegistry.aggregate([metrics]);
}

function histogramSamples(name: string, counts: Record<string, number>): Sample[] {
  const sample = (suffix: string, key: string, labels = {}): Sample => ({
    metricName: `${name}_${suffix}`,
    value: counts[key] ?? 0,
    labels,
  });
  const bounds = [...DURATION_BUCKETS.map(String), '+Inf'];
  return [
    ...bounds.map((le) => sample('bucket', le, { le })),
    sample('sum', 'sum'),
    sample('count', '+Inf'),
  ];
}
