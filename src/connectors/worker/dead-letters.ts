import type { Client } from '../../client/client.js';
import { headerText, isPersisted, withOriginals } from '../../client/consumer/dead-letters.js';
import {
  decodeTypedHeaders,
  encodeHeaders,
  type HeadersToSend,
  type TypedHeader,
} from '../../client/messages/headers.js';
import type { Producer } from '../../client/producer/producer.js';
import { openTopic } from '../../client/topics.js';
import { MAX_USER_HEADERS_BYTES } from '../../kernel/layouts.js';
import type { Key } from '../keys.js';
import type { Job } from './job.js';

const LOG_INTERVAL_MS = 10_000;

/** A position or an offset is stored once these are acknowledged, so they must outlast a power cut too. */
export const PERSISTED = { durability: 'persisted' };

export interface DeadLetter {
  /** Null for a tombstone, which has a key. */
  readonly payload: string | Uint8Array | null;
  readonly key?: Key | undefined;
  readonly reason: string;
  readonly headers?: readonly TypedHeader[];
  /** More headers, which say where it came from. */
  readonly origin?: HeadersToSend;
  readonly id?: bigint;
}

export function typedHeaders(headers: HeadersToSend = {}): readonly TypedHeader[] {
  try {
    return decodeTypedHeaders(encodeHeaders(headers));
  } catch {
    // They may be why it failed.
    return [];
  }
}

/** A connector's dead-letter topic, which is created when it is first needed. */
export class DeadLetters {
  readonly #job: Job;
  readonly #client: Client;
  #producer: Producer | undefined;
  #mustFlush = false;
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
    this.#producer ??= await this.#open();
    for (const { payload, key, reason, headers = [], origin, id } of letters) {
      const added = {
        ...origin,
        'galgo-error': headerText(this.#job.redact(reason)),
        'galgo-connector': name,
      };
      const all = withOriginals(added, headers, MAX_USER_HEADERS_BYTES);
      if (payload === null) this.#producer.writeDelete(key as Key, { headers: all, id });
      else this.#producer.write(payload, { key, headers: all, id });
      if (this.#producer.needsDrain) await this.#producer.drained();
    }
    await this.#producer.flush();
    if (this.#mustFlush) {
      const { partitions } = await openTopic(this.#client, { stream, topic });
      for (const { id } of partitions) await this.#client.flush({ stream, topic, partitionId: id });
    }
    this.#job.progress.deadLettered += letters.length;
    if (performance.now() < this.#nextLogAtMs) return;
    this.#nextLogAtMs = performance.now() + LOG_INTERVAL_MS;
    this.#job.log('warn', `A record went to the topic ${topic}: ${first.reason}`);
  }

  async #open(): Promise<Producer> {
    const { stream, deadLetterTopic: topic } = this.#job.spec;
    // Deduplication would drop a message whose id was used before, as one of another topic may have been.
    const create = { options: { ...PERSISTED, deduplication: false } };
    // A topic that was there before may promise less.
    this.#mustFlush = !isPersisted(await openTopic(this.#client, { stream, topic, create }));
    return this.#client.producer({ stream, topic });
  }
}
