import type { Piscina } from 'piscina';
import { transferable } from '../base/owned-bytes.js';
import { lengthOf } from '../base/pieces.js';
import { Serial } from '../base/serial.js';
import { lazy } from '../core/lazy.js';
import { BrokerError } from '../protocol/errors.js';
import convert, { inputsOf, type Job, type Products } from './conversions.js';
import type { Lifetime } from './lifetime.js';

/** Up to this size, a conversion takes about as long as handing it over. */
export const MAX_INLINE_BYTES = 16 * 1024;
/** The same for what the JSON kernel converts. */
export const MAX_SIMD_BYTES = 2 * 1024 * 1024;
export const MAX_SIMD_MESSAGES = 5000;
const IDLE_MS = 10_000;

/** Turns bodies into batches and batches into replies. Large ones go to a thread, to spare other clients. */
export class Converter {
  readonly #loadPiscina = lazy(() => import('piscina'));
  #pool: Piscina | undefined;
  /** One job at a time, so that those of clients that have gone are dropped before they start. */
  readonly #queue = new Serial();

  /** The job's bytes may be moved to the thread, and must not be used afterwards. */
  async run<Run extends Job>(job: Run, signal: Lifetime): Promise<Products[Run['kind']]> {
    const isSmall = lengthOf(inputsOf(job)) <= MAX_INLINE_BYTES;
    const outcome = isSmall ? convert(job) : await this.#onThread(job, signal);
    if ('code' in outcome) throw new BrokerError(outcome.code, outcome.message);
    return outcome as Products[Run['kind']];
  }

  async close(): Promise<void> {
    await this.#pool?.destroy();
  }

  #onThread(job: Job, signal: Lifetime): Promise<ReturnType<typeof convert>> {
    let waiting: Job | undefined = job;
    const drop = () => {
      waiting = undefined;
    };
    signal.addEventListener('abort', drop);
    return this.#queue.run(async () => {
      const { Piscina } = await this.#loadPiscina();
      signal.removeEventListener('abort', drop);
      signal.throwIfAborted();
      this.#pool ??= new Piscina({
        filename: new URL('./converter-thread.js', import.meta.url).href,
        minThreads: 0,
        maxThreads: 1,
        idleTimeout: IDLE_MS,
        resourceLimits: { maxYoungGenerationSizeMb: 6 },
      });
      try {
        return await this.#pool.run(waiting, {
          transferList: inputsOf(waiting as Job).flatMap(transferable),
        });
      } catch (error) {
        // A thread that could not load its code never will, so the next job gets a new one.
        await this.#pool.destroy();
        this.#pool = undefined;
        throw error;
      }
    });
  }
}
