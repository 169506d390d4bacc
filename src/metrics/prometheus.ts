import { Registry } from 'prom-client';
import type { Logger } from '../base/logger.js';
import type { Histogram } from '../base/meter.js';
import { VERSION } from '../base/version.js';
import type { Metric } from '../core/feature.js';
import { ownSeries, SHARD_HISTOGRAMS } from './series.js';
import type { MetricsSnapshot } from './snapshot.js';
import type { MetricSources } from './sources.js';

interface Value {
  readonly value: number;
  readonly labels: Record<string, string | number | undefined>;
  readonly metricName?: string;
}

function valuesOf({ read, labels = [] }: Metric): Value[] {
  const samples = read();
  if (typeof samples === 'number') return [{ value: samples, labels: {} }];
  return samples.map(([value, ...labelValues]) => ({
    value,
    labels: Object.fromEntries(labels.map((label, index) => [label, labelValues[index]])),
  }));
}

function bucketsOf(name: string, shard: number, histogram: Histogram, bounds: readonly number[]): Value[] {
  let total = 0;
  const buckets = histogram.counts.map((count, index) => {
    total += count;
    return { metricName: `${name}_bucket`, labels: { shard, le: bounds[index] ?? '+Inf' }, value: total };
  });
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels: { shard }, value: histogram.sumSeconds },
    { metricName: `${name}_count`, labels: { shard }, value: total },
  ];
}

export function prometheusText(
  logger: Logger,
  snapshot: MetricsSnapshot,
  sources: MetricSources,
  others: readonly Metric[] = [],
): Promise<string> {
  const registry = new Registry();
  // prom-client's own classes keep the counts themselves, and its histogram cannot be given finished buckets.
  const register = (name: string, help: string, type: string, values: Value[]) =>
    registry.registerMetric({ name, get: () => ({ name, help, type, values }) } as never);

  for (const metric of [
    ...ownSeries(snapshot, sources.httpRequestCount, VERSION),
    ...others,
    ...sources.added.values(),
  ]) {
    try {
      register(metric.name, metric.help, metric.type, valuesOf(metric));
    } catch (error) {
      logger.error({ err: error }, `The metric ${metric.name} is left out of this scrape.`);
    }
  }
  for (const [name, key, help] of snapshot.isCounting ? SHARD_HISTOGRAMS : []) {
    const values = snapshot.shards.flatMap((row) =>
      bucketsOf(name, row.shard, row[key], snapshot.bucketBoundsSeconds),
    );
    register(name, help, 'histogram', values);
  }
  return registry.metrics();
}
