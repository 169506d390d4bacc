import { z } from 'zod/v3';
import type { FeatureHost, StartFeature } from '../core/feature.js';
import { lazy } from '../core/lazy.js';
import { clusterSeries } from './cluster-series.js';
import { lagReader } from './group-lag.js';
import { paced } from './paced.js';
import { kafkaSeries } from './series.js';
import type { MetricsSnapshot } from './snapshot.js';
import type { MetricSources } from './sources.js';

export interface MetricsHost extends FeatureHost {
  readonly sources: MetricSources;
  snapshot(): Promise<MetricsSnapshot>;
}

/** Anyone may ask for public metrics, so all who do within this time share one text. */
const PUBLIC_REST_MS = 1000;

const loadPrometheus = lazy(() => import('./prometheus.js'));

export const startMetrics: StartFeature<MetricsHost> = async (host) => {
  const { config, logger, operations, sources, snapshot } = host;
  const readKafkaGroups = lagReader(async () => (await sources.kafkaGroups?.()) ?? []);
  const text = async () => {
    const [{ prometheusText }, figures, status, kafkaGroups] = await Promise.all([
      loadPrometheus(),
      snapshot(),
      host.cluster?.status(),
      sources.kafkaGroups && readKafkaGroups(),
    ]);
    const others = [
      ...(status ? clusterSeries(status) : []),
      ...(kafkaGroups ? kafkaSeries(kafkaGroups) : []),
    ];
    return prometheusText(logger, figures, sources, others);
  };
  operations.add('inspect', 'metrics.snapshot', z.object({}), snapshot);
  operations.add('inspect', 'metrics.prometheus', z.object({}), text);

  const { metrics, telemetry } = config.values;
  if (metrics.public) sources.publicScrape = paced(async () => Buffer.from(await text()), PUBLIC_REST_MS);
  if (telemetry.endpoint === undefined || !(telemetry.logs || telemetry.traces)) return undefined;
  return (await import('./telemetry/telemetry.js')).startTelemetry(host, telemetry.endpoint);
};
