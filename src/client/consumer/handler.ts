import { backoffMs, pause } from '../backoff.js';
import { sendCall } from '../commands/message-calls.js';
import type { Link } from '../connection/link.js';
import { numberOption } from '../errors.js';
import { BatchBuilder } from '../messages/batch.js';
import { encodeHeaders, type HeadersToSend } from '../messages/headers.js';
import { openTopic, type TopicOptions } from '../topics.js';
import type { Message } from './message.js';
import type { ConsumerSettings } from './options.js';

const MAX_HEADER_VALUE_BYTES = 255;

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

function headerText(text: string): string {
  const bytes = Buffer.alloc(MAX_HEADER_VALUE_BYTES);
  return bytes.toString('utf8', 0, bytes.write(text)) || 'unknown';
}

function originalHeaders(message: Message<unknown>): HeadersToSend {
  try {
    return Object.fromEntries(message.typedHeaders.map(({ key, value }) => [String(key.value), value]));
  } catch {
    // Unreadable headers may be why it failed. The source topic still has them.
    return {};
  }
}

/** What happens to a message whose handler threw. */
export class Recovery<T> {
  readonly #link: Link;
  readonly #settings: ConsumerSettings<T>;
  readonly #retries: number;
  readonly #delayMs: number;
  readonly #maxDelayMs: number;
  readonly #deadLetter: TopicOptions | undefined;

  constructor(link: Link, settings: ConsumerSettings<T>, options: HandlerOptions) {
    const { deadLetter } = options;
    this.#link = link;
    this.#settings = settings;
    this.#retries = numberOption('retries', options.retries, 3, 0);
    this.#delayMs = numberOption('delayMs', options.delayMs, 100, 0);
    this.#maxDelayMs = numberOption('maxDelayMs', options.maxDelayMs, 5000, 0);
    this.#deadLetter =
      typeof deadLetter === 'string'
        ? { stream: settings.target.stream, topic: deadLetter, create: true }
        : deadLetter;
  }

  async prepare(): Promise<void> {
    if (this.#deadLetter?.create) await openTopic(this.#link, this.#deadLetter);
  }

  /** Resolves to false if `signal` ended the attempts, and rejects if the message has nowhere to go. */
  async recover(
    message: Message<T>,
    handler: Handler<T>,
    firstError: unknown,
    signal: AbortSignal,
  ): Promise<boolean> {
    let error = firstError;
    for (let failures = 1; failures <= this.#retries; failures++) {
      await pause(backoffMs(failures, this.#delayMs, this.#maxDelayMs), signal).catch(() => {});
      if (signal.aborted) return false;
      try {
        await handler(message, failures + 1);
        return true;
      } catch (next) {
        error = next;
      }
    }
    if (this.#deadLetter === undefined) throw error;
    await this.#bury(message, error, this.#deadLetter);
    return true;
  }

  async #bury(message: Message<T>, error: unknown, { stream, topic }: TopicOptions): Promise<void> {
    const { target, cipher } = this.#settings;
    const headers = encodeHeaders({
      ...originalHeaders(message),
      'galgo-error': headerText(error instanceof Error ? error.message : String(error)),
      'galgo-stream': String(target.stream),
      'galgo-topic': String(target.topic),
      'galgo-partition': { kind: 'u32', value: message.partitionId },
      'galgo-offset': BigInt(message.offset),
    });
    const builder = new BatchBuilder();
    builder.add(message.payload, cipher ? cipher.encrypt(headers) : headers, message.id);
    // Twice in the dead-letter topic is better than a consumer that stops.
    await this.#link.run({ ...sendCall({ stream, topic }, builder.seal()), repeatable: true });
  }
}
