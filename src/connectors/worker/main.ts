/** The thread of one connector. Each attempt has a connection of its own, and starts from what the broker has stored. */
import { Console } from 'node:console';
import { Writable } from 'node:stream';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { type Client, connect } from '../../client/client.js';
import { hasCode } from '../../client/errors.js';
import { connectLocally } from '../../client/local.js';
import type { SinkSpec, SourceSpec } from '../config.js';
import { redactor } from '../secrets.js';
import { Job, LoadFailure } from './job.js';
import { BEAT_INTERVAL_MS, type LogLevel, type ThreadData, type ThreadMessage } from './messages.js';
import { Pipeline } from './pipeline.js';
import { runSink } from './sink-loop.js';
import { runSource } from './source-loop.js';

const MAX_LOGS_PER_BEAT = 25;
const MAX_LOG_LENGTH = 4000;

const { spec, secrets, access, progress } = workerData as ThreadData;
const port = parentPort as MessagePort;
const post = (message: ThreadMessage) => port.postMessage(message);
const redact = redactor(secrets);
let logCount = 0;

function log(level: LogLevel, message: string): void {
  if (++logCount > MAX_LOGS_PER_BEAT) return;
  const known = level === 'warn' || level === 'error' ? level : 'info';
  post({ type: 'log', level: known, message: redact(String(message)).slice(0, MAX_LOG_LENGTH) });
}

function beat(): void {
  const droppedCount = logCount - MAX_LOGS_PER_BEAT;
  logCount = 0;
  if (droppedCount > 0) log('warn', `${droppedCount} log lines were dropped.`);
  const { heapUsed, external } = process.memoryUsage();
  post({ type: 'beat', progress, memoryBytes: heapUsed + external });
}

const logStream = (level: LogLevel) =>
  new Writable({
    write(chunk, _encoding, done) {
      log(level, String(chunk).trimEnd());
      done();
    },
  });

async function attempt(job: Job): Promise<void> {
  const pipeline = new Pipeline(job);
  let client: Client | undefined;
  try {
    await pipeline.open();
    client = await ('localListener' in access
      ? connectLocally(access.localListener)
      : connect({ ...access.options, reconnect: false }));
    if (spec.kind === 'source') await runSource(job as Job<SourceSpec>, client, pipeline);
    else await runSink(job as Job<SinkSpec>, client, pipeline);
  } finally {
    await client?.close().catch(() => {});
    await pipeline.close();
  }
}

// A plugin's console goes to the log, which hides secrets and keeps standard output for records.
globalThis.console = new Console(logStream('info'), logStream('warn'));
const stopping = new AbortController();
port.on('message', () => stopping.abort());
setInterval(beat, BEAT_INTERVAL_MS);
beat();

const job = new Job(spec, progress, stopping.signal, log, redact);
while (!stopping.signal.aborted) {
  await attempt(job).catch((error) => {
    if (error instanceof LoadFailure) throw error;
    if (stopping.signal.aborted) return undefined;
    // Its client never reconnects, and would speak of having given that up.
    return job.backOff(
      hasCode(error, 'closed') ? new Error('The connection to the broker was lost.') : error,
    );
  });
}
beat();
process.exit();
