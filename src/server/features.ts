import type { MessagePort } from 'node:worker_threads';
import { z } from 'zod/v3';
import { startApps } from '../apps/feature.js';
import { type ArchiveFeatureHost, startArchive } from '../archive/feature.js';
import type { Config } from '../config/config.js';
import { startConnectors } from '../connectors/feature.js';
import type { Trust } from '../core/certs/trust.js';
import { addCompaction } from '../core/commands/compact.js';
import type { Coordinator } from '../core/coordinator.js';
import type { ClientHost, Feature, FeatureHost } from '../core/feature.js';
import type { CertifiedUser, CoordinatorClient, Service } from '../core/service.js';
import { startDashboard } from '../dashboard/feature.js';
import { startMetrics } from '../metrics/feature.js';
import { type SnapshotSources, snapshotReader } from '../metrics/snapshot.js';
import { MetricSources } from '../metrics/sources.js';
import { type RequestSpan, traceCoordinator } from '../metrics/telemetry/tracing.js';

export interface FeatureParts extends Omit<SnapshotSources, 'view' | 'startedAt'> {
  readonly coordinator: Coordinator;
  readonly archiveShards: ArchiveFeatureHost['shards'];
  readonly trust: Trust;
  reloadCertificates(): Promise<void>;
  /** Each port that is posted to the returned one becomes a connection with that certificate. */
  listenLocally(certificate: CertifiedUser, label: string): MessagePort;
  /** Called for each feature as it starts. They are to be closed in reverse. */
  onStarted(feature: Feature): void;
}

/** Hands each feature what it uses. Each loads its code only once it is used. */
export class Features {
  readonly metrics = new MetricSources();
  readonly #config: Config;

  constructor(config: Config) {
    this.#config = config;
  }

  /** The service for this thread's clients. */
  traced(service: Service<CoordinatorClient>): Service<CoordinatorClient> {
    return traceCoordinator(service, this.#config, (span) => this.recordSpan(span));
  }

  recordSpan(span: RequestSpan): void {
    this.metrics.onSpan?.(span);
  }

  async start(parts: FeatureParts): Promise<void> {
    const { coordinator, archiveShards, trust, reloadCertificates, listenLocally, onStarted, ...gauges } =
      parts;
    const { view, operations, startedAt } = coordinator;
    const { config, logger, state, catalog, topics, cluster, now } = view;
    operations.add('inspect', 'system.operations', z.object({}), () => operations.names);
    operations.add('manage', 'system.reloadCertificates', z.object({}), reloadCertificates);
    addCompaction(operations, view);

    const host: FeatureHost = {
      config,
      logger,
      state,
      cluster,
      operations,
      addMetric: (metric) => this.metrics.added.set(metric.name, metric),
    };
    const clientHost: ClientHost = {
      ...host,
      listenLocally(username, label) {
        // It is good for the name's present holder, and for no later one.
        const issuedAt = state.users.get(username)?.certifiedFrom;
        return listenLocally({ username, namespace: undefined, issuedAt }, label);
      },
    };
    const snapshot = snapshotReader({ ...gauges, view, startedAt });
    for (const start of [
      () => startMetrics({ ...host, sources: this.metrics, snapshot }),
      () => startDashboard({ ...host, trust }),
      () => startArchive({ ...host, catalog, topics, shards: archiveShards }),
      () => startApps(clientHost),
      () => startConnectors({ ...clientHost, now }),
    ]) {
      const feature = await start();
      if (feature) onStarted(feature);
    }
  }
}
