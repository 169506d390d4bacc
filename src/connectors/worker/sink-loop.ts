import { messageOf } from '../../base/errors.js';
import type { Client } from '../../client/client.js';
import { readableHeaders } from '../../client/consumer/dead-letters.js';
import { lagAfter } from '../../client/consumer/lag.js';
import type { Message } from '../../client/consumer/message.js';
import type { HeadersToSend } from '../../client/messages/headers.js';
import { formatSize, MiB } from '../../config/quantities.js';
import type { PartitionPosition } from '../../protocol/epochs.js';
import type { SinkSpec } from '../config.js';
import { decodeValue } from '../formats.js';
import { keyOf, withKey, withKeyFields } from '../keys.js';
import { BadRecord, isBadRecord, type Sink, type SinkRecord } from '../plugin.js';
import { REPORT_INTERVAL_MS } from '../status.js';
import { type DeadLetter, DeadLetters } from './dead-letters.js';
import { History, type Mark, markAt } from './history.js';
import type { Job, Opened } from './job.js';
import type { Pipeline } from './pipeline.js';
import { startOf } from './sink-start.js';

const TOPIC_POLL_MS = 250;
/** A small fetch of compressed messages may expand to far more, so it is handled in parts. */
const MAX_PART_BYTES = 16 * MiB;

interface Item {
  readonly message: Message;
  readonly record: SinkRecord;
}

interface Refusal {
  readonly item: Item;
  readonly error: Error;
}

/** So many refusals in a row that the fault is more likely the target's, or a setting's, than the records'. */
class RunOfRefusals extends Error {}

/** Takes batches of messages to a sink. A batch is done when each is written, dropped or a dead letter. */
class Delivery {
  readonly #job: Job<SinkSpec>;
  readonly #pipeline: Pipeline;
  readonly #deadLetters: DeadLetters;
  #letters: DeadLetter[] = [];
  /** Those of the part in hand since the target last took a record. They are not given up yet. */
  #refusals: Refusal[] = [];
  #sink: Opened<Sink> | undefined;
  /** As the sink said when it was last open. */
  #takesTombstones = false;

  constructor(job: Job<SinkSpec>, client: Client, pipeline: Pipeline) {
    this.#job = job;
    this.#pipeline = pipeline;
    this.#deadLetters = new DeadLetters(job, client);
  }

  async open(): Promise<Sink> {
    this.#sink ??= await this.#job.open<Sink>('sink', this.#job.spec);
    this.#takesTombstones = this.#sink.part.takesTombstones === true;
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
      await this.#writePart(await this.#transformed(this.#takePart(messages)));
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
        const { key, deleted, headers, partitionId, offset, timestamp } = message;
        const payload = deleted ? undefined : message.value;
        byteCount += (payload?.length ?? 0) + (key?.length ?? 0);
        if (payload && payload.length > maxRecordBytes) {
          throw new BadRecord(`It is larger than max_record_size, ${formatSize(maxRecordBytes)}.`);
        }
        const value = payload ? decodeValue(payload, format) : null;
        const record = { value, headers, partitionId, offset, timestamp };
        items.push({
          message,
          record: key ? withKey({ ...record, ...(deleted && { deleted }) }, key) : record,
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
      else return this.#asWritten(message, { ...record, ...outcome }) ?? [];
      return [];
    });
  }

  /** Undefined for a record that the sink is not given. */
  #asWritten(message: Message, record: SinkRecord): Item | undefined {
    const { spec } = this.#job;
    if (record.deleted && !this.#takesTombstones && spec.deletedField === undefined) {
      this.#job.leftOutTombstone();
      return undefined;
    }
    try {
      if (record.deleted && !keyOf(record)?.length) throw new BadRecord('It is a tombstone without a key.');
      const isAsItIs = spec.keyFields.length === 0 || (record.deleted && spec.deletedField === undefined);
      return { message, record: isAsItIs ? record : { ...record, value: withKeyFields(record, spec) } };
    } catch (error) {
      this.#giveUp(message, error);
      return undefined;
    }
  }

  async #writePart(items: readonly Item[]): Promise<void> {
    const maxCount = Math.max(1, Math.floor(this.#sink?.part.maxCount ?? Infinity) || 1);
    for (let at = 0; at < items.length; ) {
      try {
        await this.#write(items.slice(at, at + maxCount));
        at += maxCount;
      } catch (error) {
        if (!(error instanceof RunOfRefusals)) throw error;
        const first = this.#refusals.splice(0)[0] as Refusal;
        at = items.indexOf(first.item) + Number(await this.#waitOut(error, first));
      }
    }
    this.#job.refusalCount += this.#refusals.length;
    this.#giveUpRefused();
  }

  /**
   * Offers the first record of a run, and no other, until the target's answer to it changes. A later one that
   * got through just as the target was mended would make those before it look bad. True if it was taken.
   */
  async #waitOut(run: RunOfRefusals, { item, error }: Refusal): Promise<boolean> {
    for (;;) {
      await this.#job.backOff(run);
      const refusal = await this.#offer([item]);
      if (refusal?.message !== error.message) return refusal === undefined;
    }
  }

  /** Finds the records that are refused by halving. */
  async #write(items: readonly Item[]): Promise<void> {
    const refusal = await this.#offer(items);
    if (refusal === undefined) return;
    if (items.length === 1) return this.#refuse(items[0] as Item, refusal);
    await this.#write(items.slice(0, items.length >> 1));
    await this.#write(items.slice(items.length >> 1));
  }

  /**
   * Resolves to the target's refusal, if any. An outage is waited out here, and not by starting over, so that
   * what has been written is not repeated.
   */
  async #offer(items: readonly Item[]): Promise<Error | undefined> {
    const job = this.#job;
    for (;;) {
      job.stopping.throwIfAborted();
      let sink: Sink | undefined;
      try {
        sink = await this.open();
        await job.call('Writing', () => sink?.write(items.map(({ record }) => record)));
        job.progress.delivered += items.length;
        job.refusalCount = 0;
        this.#giveUpRefused();
        job.running();
        return undefined;
      } catch (error) {
        if (sink && isBadRecord(error)) return error;
        await this.close();
        await job.backOff(error);
      }
    }
  }

  #refuse(item: Item, error: Error): void {
    const { maxRefusalCount } = this.#job.spec;
    if (this.#refusals.push({ item, error }) + this.#job.refusalCount < maxRefusalCount) return;
    throw new RunOfRefusals(
      `It has stopped, as the target refused ${maxRefusalCount} records in a row. If the records are at fault, ` +
        `raise max_refusals. The last refusal: ${error.message}`,
    );
  }

  #giveUpRefused(): void {
    for (const { item, error } of this.#refusals.splice(0)) this.#giveUp(item.message, error);
  }

  #giveUp(message: Message, error: unknown): void {
    const { stream, topic } = this.#job.spec;
    const origin: HeadersToSend = {
      'galgo-stream': stream,
      'galgo-topic': topic,
      'galgo-partition': { kind: 'u32', value: message.partitionId },
      'galgo-offset': BigInt(message.offset),
    };
    const { key, id } = message;
    const payload = message.deleted ? null : message.payload;
    this.#letters.push({
      payload,
      key,
      id,
      origin,
      headers: readableHeaders(message),
      reason: messageOf(error),
    });
  }
}

/** Over the whole topic, whichever runners have its partitions. */
async function lagOf(client: Client, { stream, topic }: SinkSpec, group: string): Promise<number> {
  const partitions = (await client.getTopic(stream, topic))?.partitions ?? [];
  const lags = await Promise.all(
    partitions.map(async (partition) => {
      const stored = await client.getOffset({ stream, topic, group, partitionId: partition.id });
      return lagAfter(client, { stream, topic }, partition, stored?.storedOffset);
    }),
  );
  return lags.reduce((total, lag) => total + lag, 0);
}

/**
 * A consumer lasts one connection, and the next begins at the stored offsets, which have gone back with the log.
 * To be able to say so, the job keeps marks. Returns the function that moves them past a batch.
 */
async function watchHistory(job: Job<SinkSpec>, client: Client, createdAt: number) {
  const { stream, topic } = job.spec;
  const history = new History(client, stream);
  const losses = await history.losses(job.reached);
  job.rewound(losses);
  const kept = job.reached.flatMap((reached) => (reached.createdAt === createdAt ? reached.marks : []));
  const marks = new Map<number, Mark>(kept.map((mark) => [mark[0], mark]));
  for (const { partitionId } of losses) marks.delete(partitionId);
  const keep = () => {
    job.reached = [{ topic, createdAt, marks: [...marks.values()] }];
  };
  keep();
  // Epochs begin only when the broker starts, so they hold for this connection.
  const positions = new Map<number, PartitionPosition | undefined>();
  return async ({ partitionId, offset }: Message) => {
    if (!positions.has(partitionId)) {
      positions.set(partitionId, (await history.positions(topic, [{ partitionId, known: [] }]))[0]);
    }
    const position = positions.get(partitionId);
    if (position) marks.set(partitionId, markAt(position, offset + 1));
    keep();
  };
}

/** Consumes from the group's offsets until the job stops or the broker fails. */
export async function runSink(job: Job<SinkSpec>, client: Client, pipeline: Pipeline): Promise<void> {
  const { spec, progress, stopping } = job;
  const { name, stream, topic, batchCount, maxRecordBytes } = spec;
  const group = `connector.${name}`;
  // It is not created here, since its source knows how many partitions it should have.
  let details = await client.getTopic(stream, topic);
  for (; details === undefined; details = await client.getTopic(stream, topic)) {
    job.standBy(`There is no topic ${topic} in the stream ${stream} yet.`);
    await job.sleep(TOPIC_POLL_MS);
    if (stopping.aborted) return;
  }
  const { from, isWanted } = await startOf(job, client, group, details);
  const reading = { stream, topic, group, from, batchCount, maxExpandedBytes: maxRecordBytes };
  const pass = await watchHistory(job, client, details.createdAt);
  const consumer = await client.consumer({
    ...reading,
    signal: stopping,
    onRewound: (jump) => job.rewound([{ ...jump, topic }]),
    onSkipped: (jump) => job.skipped(jump),
  });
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
    for await (const messages of consumer.batches()) {
      await pass(messages.at(-1) as Message);
      await delivery.handle(messages.splice(0).filter(isWanted));
    }
  } finally {
    isOpen = false;
    clearInterval(timer);
    await delivery.close();
  }
}
