import { Worker } from 'node:worker_threads';
import { messageOf, systemCode } from '../base/errors.js';
import { backoffMs, pause } from '../client/backoff.js';
import { formatDuration, formatSize, MiB } from '../config/quantities.js';
import type { ConnectorSpec } from './config.js';
import { redactor } from './secrets.js';
import { type ConnectorReport, MAX_ERROR_LENGTH } from './status.js';
import {
  BEAT_INTERVAL_MS,
  type BrokerAccess,
  type LogLevel,
  type Progress,
  type ThreadData,
  type ThreadMessage,
} from './worker/messages.js';

export const STOP_GRACE_MS = 5000;
/** A thread that lasted this long starts its backoff afresh. */
export const STEADY_MS = 60_000;
const MIN_SILENCE_MS = 2000;

export interface RunnerHost {
  /** A way to the broker, for one thread. */
  access(): BrokerAccess;
  log(level: LogLevel, connector: string, message: string): void;
}

export function firstReport({
  name,
  kind,
  plugin,
  stream,
  topic,
  deadLetterTopic,
}: ConnectorSpec): ConnectorReport {
  const counts = {
    delivered: 0,
    filtered: 0,
    deadLettered: 0,
    retries: 0,
    restarts: 0,
    rewinds: 0,
    skipped: 0,
  };
  const lag = { lag: null, lagUnit: kind === 'sink' ? 'messages' : 'records' };
  return {
    name,
    kind,
    plugin,
    stream,
    topic,
    deadLetterTopic,
    state: 'starting',
    ...counts,
    ...lag,
    error: null,
    notice: null,
  };
}

/** Keeps one connector's thread running: one that dies, stalls or outgrows its memory is replaced. */
export class Supervisor {
  readonly #spec: ConnectorSpec;
  readonly #secrets: readonly string[];
  readonly #host: RunnerHost;
  readonly #redact: (text: string) => string;
  #progress: Progress;
  #restartCount = 0;
  /** Counted in checks and not by the clock, so that a machine which slept finds no thread stalled. */
  #missedBeats = 0;
  #kill: ((reason: string) => void) | undefined;

  constructor(spec: ConnectorSpec, secrets: readonly string[], host: RunnerHost) {
    this.#spec = spec;
    this.#secrets = secrets;
    this.#host = host;
    this.#redact = redactor(secrets);
    this.#progress = firstReport(spec);
  }

  report(): ConnectorReport {
    const error = this.#progress.error && this.#redact(this.#progress.error).slice(0, MAX_ERROR_LENGTH);
    return { ...firstReport(this.#spec), ...this.#progress, restarts: this.#restartCount, error };
  }

  /** Call it every `BEAT_INTERVAL_MS`. A thread that leaks in a tight loop cannot say so, but the process shows it. */
  check(isProcessTooLarge: boolean): void {
    const { timeoutMs, transformTimeoutMs } = this.#spec;
    const allowedMs = Math.max(timeoutMs, MIN_SILENCE_MS, 2 * transformTimeoutMs);
    this.#missedBeats += 1;
    if (isProcessTooLarge && this.#missedBeats > 2) this.#kill?.(this.#tooLarge());
    else if (this.#missedBeats * BEAT_INTERVAL_MS > allowedMs) {
      this.#kill?.(`It blocked its thread for longer than ${formatDuration(allowedMs)}.`);
    }
  }

  async run(stopping: AbortSignal): Promise<void> {
    const { name, retryDelayMs, maxRetryDelayMs } = this.#spec;
    for (let failureCount = 1; !stopping.aborted; failureCount++) {
      const startedAtMs = performance.now();
      const error = await this.#runThread(stopping);
      if (stopping.aborted) break;
      this.#host.log('error', name, `Will restart: ${this.#redact(error)}`);
      this.#progress = { ...this.#progress, state: 'retrying', error };
      this.#restartCount += 1;
      if (performance.now() - startedAtMs > STEADY_MS) failureCount = 1;
      await pause(backoffMs(failureCount, retryDelayMs, maxRetryDelayMs), stopping).catch(() => {});
    }
    this.#progress = { ...this.#progress, state: 'stopped', lag: null, error: null };
  }

  #tooLarge(): string {
    return `It needed more than memory_limit, ${formatSize(this.#spec.memoryLimitBytes)}.`;
  }

  /** Resolves to why it ended. */
  #runThread(stopping: AbortSignal): Promise<string> {
    const spec = this.#spec;
    const access = this.#host.access();
    const worker = new Worker(new URL('./worker/main.js', import.meta.url), {
      workerData: { spec, secrets: this.#secrets, access, progress: this.#progress } satisfies ThreadData,
      transferList: 'localListener' in access ? [access.localListener] : [],
      resourceLimits: { maxOldGenerationSizeMb: spec.memoryLimitBytes / MiB },
    });
    let reason: string | undefined;
    const kill = (why: string) => {
      reason ??= why;
      void worker.terminate();
    };
    let grace: NodeJS.Timeout | undefined;
    const stop = () => {
      worker.postMessage('stop');
      grace = setTimeout(() => kill('It did not stop in time.'), STOP_GRACE_MS);
    };
    stopping.addEventListener('abort', stop);
    worker.on('message', (message: ThreadMessage) => {
      if (message?.type === 'log') this.#host.log(message.level, spec.name, message.message);
      if (message?.type !== 'beat') return;
      // Only from its first beat, since loading our own code is not the plugin's time.
      this.#kill = kill;
      this.#missedBeats = 0;
      this.#progress = message.progress;
      if (message.memoryBytes > spec.memoryLimitBytes) kill(this.#tooLarge());
    });
    worker.on('error', (error) => {
      reason ??=
        systemCode(error) === 'ERR_WORKER_OUT_OF_MEMORY' ? this.#tooLarge() : `It threw: ${messageOf(error)}`;
    });
    return new Promise((resolve) => {
      worker.on('exit', (code) => {
        this.#kill = undefined;
        clearTimeout(grace);
        stopping.removeEventListener('abort', stop);
        resolve(reason ?? `It exited with code ${code}.`);
      });
    });
  }
}
