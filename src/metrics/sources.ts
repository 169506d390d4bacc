import type { Metric } from '../core/feature.js';
import type { KafkaGroupLag } from '../protocol/kafka-groups.js';
import type { RequestSpan } from './telemetry/tracing.js';

/** Where the parts of a running broker meet its metrics. It loads nothing. */
export class MetricSources {
  /** The features' own series, by name. */
  readonly added = new Map<string, Metric>();
  httpRequestCount = 0;
  /** Prometheus's text, if anyone may have it. */
  publicScrape: (() => Promise<Buffer>) | undefined;
  /** Set while Kafka's clients are served: those of their groups that this node coordinates. */
  kafkaGroups: (() => Promise<KafkaGroupLag[]>) | undefined;
  /** Set once there is a collector to send traces to. */
  onSpan: ((span: RequestSpan) => void) | undefined;
}
