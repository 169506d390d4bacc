import { z } from 'zod/v3';
import { lazy } from '../base/lazy.js';
import type { StartFeature } from '../core/feature.js';
import { paced } from './paced.js';
import { snapshotReader } from './snapshot.js';
import { metricSourcesOf } from './sources.js';

/** Anyone may ask for public metrics, so all who do within this time share one text. */
const PUBLIC_REST_MS = 1000;

const loadPrometheus = lazy(() => import('./prometheus.js'));

export const startMetrics: StartFeature = async (host) => {
  const { core } = host;
  const sources = metricSourcesOf(host.acceptor.service);
  const snapshot = snapshotReader(host);
  const text = async () => (await loadPrometheus()).prometheusText(core, await snapshot(), sources);
  core.operations.add('inspect', 'metrics.snapshot', z.object({}), snapshot);
  core.operations.add('inspect', 'metrics.prometheus', z.object({}), text);

  const { metrics, telemetry } = core.config.values;
  if (metrics.public) sources.publicScrape = paced(async () => Buffer.from(await text()), PUBLIC_REST_MS);
  if (telemetry.endpoint === undefined || !(telemetry.logs || telemetry.traces)) return undefined;
  return (await import('./telemetry/telemetry.js')).startTelemetry(host, telemetry.endpoint);
};
