/** Encodes batches as OTLP and posts them, on a thread where neither can hold up a client. */
import { subscribe } from 'node:diagnostics_channel';
import type { ClientRequest, IncomingMessage } from 'node:http';
import { hostname } from 'node:os';
import { DiagLogLevel, diag, type HrTime, SpanKind, SpanStatusCode } from '@opentelemetry/api';
import { SeverityNumber } from '@opentelemetry/api-logs';
import { OTLPLogExporter } from '@opentelemetry/exporter-logs-otlp-http';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { resourceFromAttributes } from '@opentelemetry/resources';
import { LoggerProvider, type ReadableLogRecord } from '@opentelemetry/sdk-logs';
import { AlwaysOnSampler, BasicTracerProvider, type ReadableSpan } from '@opentelemetry/sdk-trace-base';
import { workerData } from 'piscina';
import { ignore } from '../../base/errors.js';
import { retryAfterMs } from '../../base/retry-after.js';
import type { ExportFailure } from './export-queue.js';
import type { RequestSpan } from './tracing.js';

export interface OtlpSetup {
  readonly endpoint: string;
  readonly serviceName: string;
  readonly version: string;
}

const TIMEOUT_MS = 5000;
const MAX_REASON_LENGTH = 500;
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

// The exporters' result has neither a partial success nor a pause that outlasts their own retries. They tell
// the first to their logger, just before they call back, and Node shows the answers that hold the second.
let partialSuccess: Record<string, unknown> | undefined;
function warn(message: string, detail: unknown): void {
  if (/partial success/i.test(message)) partialSuccess = JSON.parse(String(detail));
}
diag.setLogger({ warn, error: ignore, info: ignore, debug: ignore, verbose: ignore }, DiagLogLevel.WARN);
const lastAnswers = new Map<string, IncomingMessage>();
subscribe('http.client.response.finish', (exchange) => {
  const { request, response } = exchange as { request: ClientRequest; response: IncomingMessage };
  lastAnswers.set(request.path.slice(request.path.lastIndexOf('/') + 1), response);
});

function failureOf(
  signal: 'logs' | 'traces',
  { code, error }: { code: number; error?: Error },
): ExportFailure | undefined {
  const { statusCode, headers } = lastAnswers.get(signal) ?? {};
  const { rejectedLogRecords, rejectedSpans, errorMessage } = partialSuccess ?? {};
  lastAnswers.delete(signal);
  partialSuccess = undefined;
  if (code === 0) {
    // JSON has a 64-bit count as a string.
    const rejectedCount = Math.max(
      0,
      Math.floor(Number(signal === 'logs' ? rejectedLogRecords : rejectedSpans)) || 0,
    );
    if (rejectedCount === 0 && !errorMessage) return undefined;
    const reason = String(errorMessage || 'no reason given').slice(0, MAX_REASON_LENGTH);
    return { reason, isFinal: true, rejectedCount };
  }
  const { code: status, message } = (error ?? {}) as { code?: string | number; message?: string };
  // The exporter gives a status only if OTLP forbids another try: any but 429, 502, 503 and 504.
  if (typeof status === 'number') return { reason: `HTTP ${status} ${message}`, isFinal: true };
  return {
    reason: statusCode && !status ? `HTTP ${statusCode}` : message || status || 'no answer',
    isFinal: false,
    retryAfterMs: retryAfterMs(headers?.['retry-after'], headers?.date),
  };
}

export function logs(lines: string[]): Promise<ExportFailure | undefined> {
  for (const line of lines) {
    const { level, time, msg, pid: _pid, hostname: _hostname, ...attributes } = JSON.parse(line);
    const severityText = SEVERITIES[level as keyof typeof SEVERITIES];
    const severityNumber = SeverityNumber[severityText];
    logger.emit({ timestamp: timeOf(time * 1000), severityText, severityNumber, body: msg, attributes });
  }
  return new Promise((resolve) =>
    logExporter.export(records.splice(0), (result) => resolve(failureOf('logs', result))),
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
    spanExporter.export(spans.splice(0), (result) => resolve(failureOf('traces', result))),
  );
}
