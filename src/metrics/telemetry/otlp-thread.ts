/** Encodes batches as OTLP and posts them, on a thread where neither can hold up a client. */
import { hostname } from 'node:os';
import { type HrTime, SpanKind, SpanStatusCode } from '@opentelemetry/api';
import { SeverityNumber } from '@opentelemetry/api-logs';
import { OTLPLogExporter } from '@opentelemetry/exporter-logs-otlp-http';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { resourceFromAttributes } from '@opentelemetry/resources';
import { LoggerProvider, type ReadableLogRecord } from '@opentelemetry/sdk-logs';
import { AlwaysOnSampler, BasicTracerProvider, type ReadableSpan } from '@opentelemetry/sdk-trace-base';
import { workerData } from 'piscina';
import type { ExportFailure } from './export-queue.js';
import type { RequestSpan } from './tracing.js';

export interface OtlpSetup {
  readonly endpoint: string;
  readonly serviceName: string;
  readonly version: string;
}

const TIMEOUT_MS = 5000;
/** Statuses that fault the batch. After any other, such as a 401, the collector may yet be put right. */
const FINAL_STATUSES = [400, 413];
/** By pino's level. */
const SEVERITIES = { 10: 'TRACE', 20: 'DEBUG', 30: 'INFO', 40: 'WARN', 50: 'ERROR', 60: 'FATAL' } as const;

const { endpoint, serviceName, version } = workerData as OtlpSetup;
const resource = resourceFromAttributes({
  'service.name': serviceName,
  'service.version': version,
  'host.name': hostname(),
  'process.pid': process.pid,
});
const target = (signal: string) => ({
  url: `${endpoint.replace(/\/+$/, '')}/v1/${signal}`,
  timeoutMillis: TIMEOUT_MS,
});
const logExporter = new OTLPLogExporter(target('logs'));
const spanExporter = new OTLPTraceExporter(target('traces'));

// The broker's queue does the batching, so these processors only gather what one call makes.
const records: ReadableLogRecord[] = [];
const spans: ReadableSpan[] = [];
const unbuffered = { async forceFlush() {}, async shutdown() {} };
const logger = new LoggerProvider({
  resource,
  processors: [{ ...unbuffered, onEmit: (record) => void records.push(record) }],
}).getLogger('galgo', version);
const tracer = new BasicTracerProvider({
  resource,
  sampler: new AlwaysOnSampler(),
  spanProcessors: [{ ...unbuffered, onStart() {}, onEnd: (span) => void spans.push(span) }],
}).getTracer('galgo', version);

const timeOf = (microseconds: number): HrTime => [
  Math.floor(microseconds / 1e6),
  (microseconds % 1e6) * 1000,
];

function failureOf({ code, error }: { code: number; error?: Error }): ExportFailure | undefined {
  if (code === 0) return undefined;
  const { code: status, message } = (error ?? {}) as { code?: string | number; message?: string };
  const reason = typeof status === 'number' ? `HTTP ${status} ${message}` : message || status || 'no answer';
  return { reason, isFinal: FINAL_STATUSES.includes(status as number) };
}

export function logs(lines: string[]): Promise<ExportFailure | undefined> {
  for (const line of lines) {
    const { level, time, msg, pid: _pid, hostname: _hostname, ...attributes } = JSON.parse(line);
    const severityText = SEVERITIES[level as keyof typeof SEVERITIES];
    const severityNumber = SeverityNumber[severityText];
    logger.emit({ timestamp: timeOf(time * 1000), severityText, severityNumber, body: msg, attributes });
  }
  return new Promise((resolve) =>
    logExporter.export(records.splice(0), (result) => resolve(failureOf(result))),
  );
}

export function traces(items: string[]): Promise<ExportFailure | undefined> {
  for (const item of items) {
    const { name, startedAt, endedAt, attributes, errorCode } = JSON.parse(item) as RequestSpan;
    const span = tracer.startSpan(name, { kind: SpanKind.SERVER, startTime: timeOf(startedAt), attributes });
    if (errorCode) span.setStatus({ code: SpanStatusCode.ERROR }).setAttribute('error.type', errorCode);
    span.end(timeOf(endedAt));
  }
  return new Promise((resolve) =>
    spanExporter.export(spans.splice(0), (result) => resolve(failureOf(result))),
  );
}
