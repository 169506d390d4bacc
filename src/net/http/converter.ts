import type { Piscina } from 'piscina';
import { Serial } from '../../log/serial.js';
import { BrokerError } from '../../protocol/errors.js';
import convert, { type Job } from './conversions.js';

/** Up to this size, a conversion takes about as long as handing it over. */
const MAX_INLINE_BYTES = 16 * 1024;
const IDLE_MS = 10_000;

/** Turns bodies into batches and batches into replies. Large ones go to a thread, to spare other clients. */
export class Converter {
  #pool: Promise<Piscina> | undefined;
  /** One job at a time, so that those of clients that have gone are dropped before they start. */
  readonly #queue = new Serial();

  async run(job: Job, inputBytes: number, signal: AbortSignal): Promise<Uint8Array> {
    const outcome = inputBytes <= MAX_INLINE_BYTES ? convert(job) : await this.#onThread(job, signal);
    if (outcome instanceof Uint8Array) return outcome;
    throw new BrokerError(outcome.code, outcome.message);
  }

  async close(): Promise<void> {
    await (await this.#pool)?.destroy();
  }

  #onThread(job: Job, signal: AbortSignal): Promise<ReturnType<typeof convert>> {
    const pool = this.#pool ?? startPool();
    this.#pool = pool;
    let waiting: Job | undefined = job;
    const drop = () => {
      waiting = undefined;
    };
    signal.addEventListener('abort', drop);
    return this.#queue.run(async () => {
      const threads = await pool;
      signal.removeEventListener('abort', drop);
      signal.throwIfAborted();
      return threads.run(waiting);
    });
  }
}

async function startPool(): Promise<Piscina> {
  const filename = new URL('./conversions.js', import.meta.url).href;
  const { Piscina } = await import('piscina');
  return new Piscina({ filename, minThreads: 0, maxThreads: 1, idleTimeout: IDLE_MS });
}
