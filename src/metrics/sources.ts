/** Where the parts of a running broker meet its metrics. It loads nothing. */
import type { FeatureHost } from '../core/feature.js';
import type { Service } from '../core/service.js';

export type Sample = readonly [value: number, ...labelValues: (string | number)[]];

export interface Metric {
  readonly name: string;
  readonly help: string;
  readonly type: 'gauge' | 'counter';
  readonly labels?: readonly string[];
  /** Called at each scrape. */
  read(): number | readonly Sample[];
}

export interface MetricSources {
  /** By name. */
  readonly added: Map<string, Metric>;
  httpRequestCount: number;
  /** Prometheus's text, if anyone may have it. */
  publicScrape?: () => Promise<Buffer>;
}

/** One process may run several brokers. */
const byService = new WeakMap<Service, MetricSources>();

export function metricSourcesOf(service: Service): MetricSources {
  const sources = byService.get(service) ?? { added: new Map(), httpRequestCount: 0 };
  byService.set(service, sources);
  return sources;
}

/** Adds a feature's own series to `/metrics`. */
export function addMetric(host: Pick<FeatureHost, 'acceptor'>, metric: Metric): void {
  metricSourcesOf(host.acceptor.service).added.set(metric.name, metric);
}
