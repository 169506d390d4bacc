import { setTimeout as sleep } from 'node:timers/promises';
import { Piscina } from 'piscina';
import { messageOf } from '../../base/errors.js';
import { tapLogger } from '../../base/logger.js';
import { VERSION } from '../../base/version.js';
import type { Feature } from '../../core/feature.js';
import type { MetricsHost } from '../feature.js';
import { type ExportFailure, ExportQueue } from './export-queue.js';
import type { OtlpSetup } from './otlp-thread.js';

/** The longest that a collector can delay the broker's stop. */
const CLOSE_MS = 2000;
const REJECTION_LOG_INTERVAL_MS = 60_000;

const QUEUE_SERIES = [
  [
    'galgo_telemetry_exported_total',
    'counter',
    'exportedCount',
    'Log lines or spans that the collector took.',
  ],
  ['galgo_telemetry_dropped_total', 'counter', 'droppedCount', 'Log lines or spans that were given up.'],
  ['galgo_telemetry_queued_bytes', 'gauge', 'queuedBytes', 'What waits for the collector.'],
] as const;

/** Sends the log's lines and sampled requests to an OpenTelemetry collector. */
export function startTelemetry(host: MetricsHost, endpoint: string): Feature {
  const { logger, config } = host;
  const settings = config.values.telemetry;
  const thread = new Piscina({
    filename: new URL('./otlp-thread.js', import.meta.url).href,
    workerData: { endpoint, serviceName: settings.service_name, version: VERSION } satisfies OtlpSetup,
    execArgv: [],
    minThreads: 1,
    maxThreads: 1,
    concurrentTasksPerWorker: 2,
    // Waiting in `Atomics.wait` would hide from the thread that the collector has closed an idle connection.
    atomics: 'disabled',
  });
  thread.on('error', (error) => logger.error({ err: error }, 'The thread that sends telemetry failed.'));
  let isClosed = false;

  const queues = new Map<string, ExportQueue>();
  const openQueue = (signal: 'logs' | 'traces') => {
    let wasFailing = false;
    let nextRejectionLogAtMs = 0;
    const queue = new ExportQueue(async (batch) => {
      const failure: ExportFailure | undefined = await thread
        .run(batch, { name: signal })
        .catch((error) => ({ reason: messageOf(error), isFinal: true }));
      if (isClosed) return failure;
      const isFailing = failure !== undefined && failure.rejectedCount === undefined;
      // Once for each outage, and seldom for rejections: these lines join the queue too.
      if (isFailing && !wasFailing) {
        const fate = failure.isFinal ? ', and dropped them' : '';
        logger.warn(`Cannot send ${signal} to ${endpoint}${fate}: ${failure.reason}`);
      }
      if (!isFailing && wasFailing) logger.info(`Sending ${signal} to ${endpoint} again`);
      if (failure && !isFailing && performance.now() >= nextRejectionLogAtMs) {
        nextRejectionLogAtMs = performance.now() + REJECTION_LOG_INTERVAL_MS;
        const verdict = failure.rejectedCount
          ? `rejected ${failure.rejectedCount} of ${batch.length}`
          : 'warns of';
        logger.warn({ reason: failure.reason }, `The collector at ${endpoint} ${verdict} ${signal}`);
      }
      wasFailing = isFailing;
      return failure;
    });
    queues.set(signal, queue);
    return queue;
  };

  if (settings.logs) {
    const queue = openQueue('logs');
    tapLogger(logger, (line) => queue.add(line));
  }
  if (settings.traces) {
    const queue = openQueue('traces');
    host.sources.onSpan = (span) => queue.add(JSON.stringify(span));
  }
  for (const [name, type, key, help] of QUEUE_SERIES) {
    const read = () => Array.from(queues, ([signal, queue]) => [queue[key], signal] as const);
    host.addMetric({ name, type, help, labels: ['signal'], read });
  }

  return {
    async close() {
      tapLogger(logger, undefined);
      const emptied = Promise.all(Array.from(queues.values(), (queue) => queue.close()));
      await Promise.race([emptied, sleep(CLOSE_MS, undefined, { ref: false })]);
      isClosed = true;
      await thread.destroy();
    },
  };
}
