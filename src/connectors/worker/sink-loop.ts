import type { Client } from '../../client/client.js';
import type { Message } from '../../client/consumer/message.js';
import type { HeadersToSend } from '../../client/messages/headers.js';
import { formatSize, MiB } from '../../core/config/quantities.js';
import { messageOf } from '../../log/errors.js';
import type { SinkSpec } from '../config.js';
import { decodeValue } from '../formats.js';
import { BadRecord, isBadRecord, type Sink, type SinkRecord } from '../plugin.js';
import { REPORT_INTERVAL_MS } from '../status.js';
import { type DeadLetter, DeadLetters } from './dead-letters.js';
import type { Job, Opened } from './job.js';
import type { Pipeline } from './pipeline.js';

const TOPIC_POLL_MS = 250;
/** A small fetch of compressed messages may expand to far more, so it is handled in parts. */
const MAX_PART_BYTES = 16 * MiB;

interface Item {
  readonly message: Message;
  readonly record: SinkRecord;
}

function typedHeadersOf(message: Message): HeadersToSend {
  try {
    return Object.fromEntries(message.typedHeaders.map(({ key, value }) => [String(key.value), value]));
  } catch {
    return {};
  }
}

/** Takes batches of messages to a sink. A batch is done when each is written, dropped or a dead letter. */
class Delivery {
  readonly #job: Job<SinkSpec>;
  readonly #pipeline: Pipeline;
  readonly #deadLetters: DeadLetters;
  #letters: DeadLetter[] = [];
  #sink: Opened<Sink> | undefined;

  constructor(job: Job<SinkSpec>, client: Client, pipeline: Pipeline) {
    this.#job = job;
    this.#pipeline = pipeline;
    this.#deadLetters = new DeadLetters(job, client);
  }

  async open(): Promise<Sink> {
    this.#sink ??= await this.#job.open<Sink>('sink', this.#job.spec);
    return this.#sink.part;
  }

  async close(): Promise<void> {
    await this.#sink?.close();
    this.#sink = undefined;
  }

  /** It empties `messages`, so that what they expanded to can be freed. */
  async handle(messages: Message[]): Promise<void> {
    messages.reverse();
    while (messages.length > 0) {
      const items = await this.#transformed(this.#takePart(messages));
      const maxCount = Math.max(1, Math.floor(this.#sink?.part.maxCount ?? Infinity) || 1);
      while (items.length > 0) await this.#write(items.splice(0, maxCount));
      await this.#deadLetters.send(this.#letters.splice(0));
    }
    this.#job.running();
  }

  #takePart(reversed: Message[]): Item[] {
    const { format, maxRecordBytes } = this.#job.spec;
    const items: Item[] = [];
    for (let byteCount = 0; byteCount < MAX_PART_BYTES && reversed.length > 0; ) {
      const message = reversed.pop() as Message;
      try {
        const { value, headers, partitionId, offset, timestamp } = message;
        byteCount += value.length;
        if (value.length > maxRecordBytes) {
          throw new BadRecord(`It is larger than max_record_size, ${formatSize(maxRecordBytes)}.`);
        }
        items.push({
          message,
          record: { value: decodeValue(value, format), headers, partitionId, offset, timestamp },
        });
      } catch (error) {
        this.#giveUp(message, error);
      }
    }
    return items;
  }

  async #transformed(items: readonly Item[]): Promise<Item[]> {
    const outcomes = await this.#pipeline.run(items.map(({ record }) => record));
    return items.flatMap(({ message, record }, index) => {
      const outcome = outcomes[index];
      if (outcome instanceof BadRecord) this.#giveUp(message, outcome);
      else if (outcome === undefined) this.#job.progress.filtered += 1;
      else return { message, record: { ...record, ...outcome } };
      return [];
    });
  }

  /** An outage is waited out here, and not by starting over, so that what has been written is not repeated. */
  async #write(items: readonly Item[]): Promise<void> {
    const job = this.#job;
    for (;;) {
      job.stopping.throwIfAborted();
      let sink: Sink | undefined;
      try {
        sink = await this.open();
        await job.call('Writing', () => sink?.write(items.map(({ record }) => record)));
        job.progress.delivered += items.length;
        return job.running();
      } catch (error) {
        if (sink && isBadRecord(error)) return this.#isolate(items, error);
        await this.close();
        await job.backOff(error);
      }
    }
  }

  async #isolate(items: readonly Item[], error: Error): Promise<void> {
    if (items.length === 1) return this.#giveUp((items[0] as Item).message, error);
    await this.#write(items.slice(0, items.length >> 1));
    await this.#write(items.slice(items.length >> 1));
  }

  #giveUp(message: Message, error: unknown): void {
    const { stream, topic } = this.#job.spec;
    const origin: HeadersToSend = {
      'galgo-stream': stream,
      'galgo-topic': topic,
      'galgo-partition': { kind: 'u32', value: message.partitionId },
      'galgo-offset': BigInt(message.offset),
    };
    const { payload, id } = message;
    this.#letters.push({ payload, id, origin, headers: typedHeadersOf(message), reason: messageOf(error) });
  }
}

/** Over the whole topic, whichever runners have its partitions. */
async function lagOf(client: Client, { stream, topic }: SinkSpec, group: string): Promise<number> {
  const partitions = (await client.getTopic(stream, topic))?.partitions ?? [];
  const lags = await Promise.all(
    partitions.map(async ({ id, currentOffset, messageCount }) => {
      const stored = await client.getOffset({ stream, topic, group, partitionId: id });
      return Math.max(0, Math.min(messageCount, currentOffset - (stored?.storedOffset ?? -1)));
    }),
  );
  return lags.reduce((total, lag) => total + lag, 0);
}

/** Consumes from the group's offsets until the job stops or the broker fails. */
export async function runSink(job: Job<SinkSpec>, client: Client, pipeline: Pipeline): Promise<void> {
  const { spec, progress, stopping } = job;
  const { name, stream, topic, from, batchCount, maxRecordBytes } = spec;
  const group = `connector.${name}`;
  // It is not created here, since its source knows how many partitions it should have.
  while (!(await client.getTopic(stream, topic))) {
    job.standBy(`There is no topic ${topic} in the stream ${stream} yet.`);
    await job.sleep(TOPIC_POLL_MS);
    if (stopping.aborted) return;
  }
  const reading = { stream, topic, group, from, batchCount, maxExpandedBytes: maxRecordBytes };
  const consumer = await client.consumer({ ...reading, signal: stopping });
  let isOpen = false;
  let measuring: Promise<unknown> | undefined;
  const measureLag = () => {
    measuring ??= lagOf(client, spec, group)
      .catch(() => null)
      .then((lag) => {
        progress.lag = lag;
        if (lag === 0 && isOpen) job.running();
        measuring = undefined;
      });
    return measuring;
  };
  const timer = setInterval(measureLag, REPORT_INTERVAL_MS);
  const delivery = new Delivery(job, client, pipeline);
  try {
    await measureLag();
    await delivery.open();
    isOpen = true;
    // After a failure that a waiting batch may bring back, only that batch can show that all is well.
    if (progress.state !== 'retrying' || progress.lag === 0) job.running();
    // A batch is committed when the next is asked for, and not if this throws.
    for await (const messages of consumer.batches()) await delivery.handle(messages);
  } finally {
    isOpen = false;
    clearInterval(timer);
    await delivery.close();
  }
}
