import { backoffMs, pause } from '../backoff.js';
import type { Link } from '../connection/link.js';
import { numberOption } from '../errors.js';
import type { TopicOptions } from '../topics.js';
import { optionCheck } from '../warnings.js';
import { DeadLetters } from './dead-letters.js';
import type { Message } from './message.js';
import type { ConsumerSettings } from './options.js';

/** `attempt` counts from 1. */
export type Handler<T> = (message: Message<T>, attempt: number) => unknown;

export interface HandlerOptions {
  /** Further attempts after the first. Default 3. */
  readonly retries?: number | undefined;
  /** The first pause, which doubles up to `maxDelayMs`. Default 100. */
  readonly delayMs?: number | undefined;
  /** Default 5,000. */
  readonly maxDelayMs?: number | undefined;
  /** Where a message goes after its last attempt. A string names a topic in the same stream, created if missing. */
  readonly deadLetter?: string | TopicOptions | undefined;
}

const checkOptions = optionCheck<HandlerOptions>('run', {
  retries: true,
  delayMs: true,
  maxDelayMs: true,
  deadLetter: true,
});

/** What happens to a message whose handler threw. */
export class Recovery<T> {
  readonly #retries: number;
  readonly #delayMs: number;
  readonly #maxDelayMs: number;
  readonly #deadLetters: DeadLetters | undefined;

  constructor(link: Link, settings: ConsumerSettings<T>, options: HandlerOptions) {
    const { deadLetter } = options;
    checkOptions(options);
    this.#retries = numberOption('retries', options.retries, 3, 0);
    this.#delayMs = numberOption('delayMs', options.delayMs, 100, 0);
    this.#maxDelayMs = numberOption('maxDelayMs', options.maxDelayMs, 5000, 0);
    this.#deadLetters = deadLetter === undefined ? undefined : new DeadLetters(link, settings, deadLetter);
  }

  async prepare(): Promise<void> {
    await this.#deadLetters?.prepare();
  }

  /** Rejects if the message has nowhere to go. `isLost` tells whether its partition has gone to another member. */
  async recover(
    message: Message<T>,
    handler: Handler<T>,
    firstError: unknown,
    signal: AbortSignal,
    isLost: () => boolean,
  ): Promise<'handled' | 'stopped' | 'lost'> {
    let error = firstError;
    for (let failures = 1; failures <= this.#retries; failures++) {
      await pause(backoffMs(failures, this.#delayMs, this.#maxDelayMs), signal).catch(() => {});
      if (signal.aborted) return 'stopped';
      if (isLost()) return 'lost';
      try {
        await handler(message, failures + 1);
        return 'handled';
      } catch (next) {
        error = next;
      }
    }
    if (this.#deadLetters === undefined) throw error;
    await this.#deadLetters.send(message, error);
    return 'handled';
  }
}
