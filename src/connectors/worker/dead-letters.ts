import type { Client } from '../../client/client.js';
import { encodeHeaders, type HeadersToSend } from '../../client/messages/headers.js';
import type { Producer } from '../../client/producer/producer.js';
import type { Job } from './job.js';

const MAX_HEADER_VALUE_BYTES = 255;
/** Leaves room for ours among a message's 100,000 bytes of headers. */
const MAX_ORIGINAL_HEADER_BYTES = 96_000;
const LOG_INTERVAL_MS = 10_000;

/** A position or an offset is stored once these are acknowledged, so they must outlast a power cut too. */
export const PERSISTED = { durability: 'persisted' };

export interface DeadLetter {
  readonly payload: string | Uint8Array;
  readonly reason: string;
  readonly headers?: HeadersToSend | undefined;
  /** More headers, which say where it came from. */
  readonly origin?: HeadersToSend;
  readonly id?: bigint;
}

function fitting(headers: HeadersToSend = {}): HeadersToSend {
  try {
    return encodeHeaders(headers).length <= MAX_ORIGINAL_HEADER_BYTES ? headers : {};
  } catch {
    // They may be why it failed.
    return {};
  }
}

/** A connector's dead-letter topic, which is created when it is first needed. */
export class DeadLetters {
  readonly #job: Job;
  readonly #client: Client;
  #producer: Producer | undefined;
  #nextLogAtMs = 0;

  constructor(job: Job, client: Client) {
    this.#job = job;
    this.#client = client;
  }

  /** Resolves when the broker has them all. */
  async send(letters: readonly DeadLetter[]): Promise<void> {
    const [first] = letters;
    if (first === undefined) return;
    const { name, stream, deadLetterTopic: topic } = this.#job.spec;
    this.#producer ??= await this.#client.producer({ stream, topic, create: { options: PERSISTED } });
    for (const { payload, reason, headers, origin, id } of letters) {
      const text = Buffer.alloc(MAX_HEADER_VALUE_BYTES);
      const error = text.toString('utf8', 0, text.write(this.#job.redact(reason))) || 'unknown';
      const all = { ...fitting(headers), ...origin, 'galgo-error': error, 'galgo-connector': name };
      if (!this.#producer.write(payload, { headers: all, id })) await this.#producer.drained();
    }
    await this.#producer.flush();
    this.#job.progress.deadLettered += letters.length;
    if (performance.now() < this.#nextLogAtMs) return;
    this.#nextLogAtMs = performance.now() + LOG_INTERVAL_MS;
    this.#job.log('warn', `A record went to the topic ${topic}: ${first.reason}`);
  }
}
