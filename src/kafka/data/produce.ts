import type { Client } from '../../core/clients/client.js';
import { Right } from '../../core/users/rights.js';
import { KeylessSearch } from '../../kernel/kafka-batches.js';
import { FrameFormat, KafkaBatch, KafkaCodec, RecordHeaderV2 } from '../../kernel/layouts.js';
import { BrokerError } from '../../protocol/errors.js';
import type { SentMessages } from '../../protocol/message-data.js';
import type { Appended, Listener, Partition } from '../../shards/partitions.js';
import { type Handler, handler, type KafkaCall, type KafkaHost, type TopicRef } from '../handler.js';
import type { ReplyOf, RequestOf } from '../wire/api.js';
import { Produce } from '../wire/data-apis.js';
import { ErrorCode, KafkaError, type Refusal, refusal, refusalOf, refuse } from '../wire/errors.js';
import type { RecordsSpan } from '../wire/fields.js';
import { RefusedFirstBatches } from './first-batches.js';
import { writablePartition } from './leaders.js';

/** The shard writes a record's header in front of each batch. */
const HEADER_BYTES = RecordHeaderV2.sizeBytes;
const FIRST_ZSTD_VERSION = 7;
const MAX_NAME_LENGTH = 249;

const refusedFirstBatches = new WeakMap<Client, RefusedFirstBatches>();

/** One partition's batch: what the shard is sent, who hears from it, and that part of the reply. */
class Batch implements SentMessages, Listener<Appended> {
  readonly format = FrameFormat.kafka;
  readonly partitionId: number;
  count = 0;
  startAt: number;
  endAt: number;
  log: Partition | undefined;
  errorCode: ErrorCode = ErrorCode.none;
  errorMessage: string | null = null;
  recordErrors: { batchIndex: number; message: string }[] | undefined;
  baseOffset = -1;
  logStartOffset = -1;
  readonly #production: Production;

  constructor(production: Production, partitionId: number, { startAt, endAt }: RecordsSpan) {
    this.#production = production;
    this.partitionId = partitionId;
    this.startAt = startAt;
    this.endAt = endAt;
  }

  refuse({ errorCode, errorMessage }: Refusal): void {
    this.errorCode = errorCode;
    this.errorMessage = errorMessage;
  }

  succeed(appended: Appended): void {
    this.baseOffset = typeof appended === 'number' ? appended : appended.firstOffset;
    this.logStartOffset = (this.log as Partition).firstOffset;
    this.#production.answered();
  }

  fail(error: unknown): void {
    this.refuse(refusalOf(error));
    if (error instanceof BrokerError && error.code === 'keyRequired') this.#production.blameKeyless(this);
    this.#production.answered();
  }
}

/**
 * One request. Its batches lie so close that one's header would spoil the one before, so every other one is copied
 * away. Without memory for that they go one after another, as nothing may wait for memory while it holds some.
 */
class Production {
  readonly #host: KafkaHost;
  readonly #call: KafkaCall<ReplyOf<typeof Produce>>;
  readonly #wantsReply: boolean;
  readonly #topics: { name: string; topicId: string; partitions: Batch[] }[];
  /** Those that go to a shard, in the order in which they lie. */
  readonly #batches: Batch[] = [];
  #copiesAt = -1;
  #copiesBytes = 0;
  #sentCount = 0;
  #answeredCount = 0;
  /** Whether it sends one at a time. */
  #goesInTurn = false;
  #onFinished: (() => void) | undefined;
  /** Those with which a producer starts in a partition, by their keys. */
  #firstBatches: Map<string, Batch> | undefined;
  #keyless: KeylessSearch | undefined;

  constructor(host: KafkaHost, request: RequestOf<typeof Produce>, call: KafkaCall<ReplyOf<typeof Produce>>) {
    this.#host = host;
    this.#call = call;
    this.#wantsReply = request.acks !== 0;
    this.#topics = request.topics.map((ref) => {
      const topic = host.topics.find(call.client, ref, Right.sendMessages);
      const maxBytes =
        'errorCode' in topic ? 0 : Number(topic.entry.options.kafka?.['max.message.bytes'] ?? Infinity);
      const partitions = ref.partitions.map((sent) => {
        const batch = new Batch(this, sent.partitionId, sent.records);
        const objection = this.#checkTurn(batch, ref);
        this.#take(batch, objection ?? writablePartition(host.view, topic, sent.partitionId), maxBytes);
        return batch;
      });
      return { name: ref.name, topicId: ref.topicId, partitions };
    });
  }

  /** Notes a producer's first batch, and objects to one that follows a first which was refused. */
  #checkTurn(batch: Batch, { name, topicId }: TopicRef): Refusal | undefined {
    const { bytes, view } = this.#host.memory.kernel;
    const { startAt, endAt, partitionId } = batch;
    const producerAt = startAt + KafkaBatch.producerIdAt;
    const sequenceAt = startAt + KafkaBatch.firstSequenceAt;
    if (endAt - startAt < KafkaBatch.sizeBytes || view.getInt8(producerAt) < 0) return undefined;
    const isFirst = view.getInt32(sequenceAt) === 0;
    const refused = refusedFirstBatches.get(this.#call.client);
    if (!isFirst && refused === undefined) return undefined;
    const key = `${bytes.toString('hex', producerAt, sequenceAt)} ${partitionId} ${name?.slice(0, MAX_NAME_LENGTH) || topicId}`;
    if (!isFirst) return refused?.objectionTo(key);
    this.#firstBatches ??= new Map();
    this.#firstBatches.set(key, batch);
    return undefined;
  }

  #noteFirstBatches(batches: ReadonlyMap<string, Batch>): void {
    const { client } = this.#call;
    for (const [key, { errorCode }] of batches) {
      if (errorCode !== ErrorCode.none && !refusedFirstBatches.has(client))
        refusedFirstBatches.set(client, new RefusedFirstBatches());
      refusedFirstBatches.get(client)?.noteOutcome(key, errorCode);
    }
  }

  #take(batch: Batch, log: Partition | Refusal, maxBytes: number): void {
    const { view } = this.#host.memory.kernel;
    const isWhole = batch.endAt - batch.startAt >= KafkaBatch.sizeBytes;
    const codec = isWhole ? view.getUint16(batch.startAt + KafkaBatch.attributesAt) : KafkaCodec.none;
    if ('errorCode' in log) {
      batch.refuse(log);
    } else if (batch.endAt - batch.startAt > maxBytes) {
      batch.refuse(refusal('messageTooLarge', `The topic's max.message.bytes is ${maxBytes}.`));
    } else if (codec === KafkaCodec.zstd && this.#call.version < FIRST_ZSTD_VERSION) {
      batch.refuse(
        refusal('unsupportedCompressionType', `zstd needs version ${FIRST_ZSTD_VERSION} of Produce.`),
      );
    } else {
      batch.log = log;
      if (isWhole) batch.count = view.getUint32(batch.startAt + KafkaBatch.countAt);
      this.#batches.push(batch);
    }
  }

  /** If it returns a promise, the client's later batches must not be sent before that resolves. */
  start(): Promise<void> | undefined {
    const batches = this.#batches;
    if (batches.length === 0) {
      this.#finish();
      return undefined;
    }
    this.#goesInTurn = batches.length > 1 && !this.#makeRoom();
    const finished =
      this.#goesInTurn || this.#firstBatches
        ? new Promise<void>((resolve) => {
            this.#onFinished = resolve;
          })
        : undefined;
    do this.#sendNext();
    while (!this.#goesInTurn && this.#sentCount < batches.length);
    return finished;
  }

  #makeRoom(): boolean {
    const { memory } = this.#host;
    const crowded: Batch[] = [];
    let usedUpTo = 0;
    let bytes = 0;
    for (const batch of this.#batches) {
      if (batch.startAt - HEADER_BYTES >= usedUpTo) {
        usedUpTo = batch.endAt;
      } else {
        crowded.push(batch);
        bytes += HEADER_BYTES + batch.endAt - batch.startAt;
      }
    }
    if (bytes === 0) return true;
    this.#copiesAt = bytes <= memory.largestFrameBytes ? memory.allocateFrame(bytes) : -1;
    if (this.#copiesAt < 0) return false;
    this.#copiesBytes = bytes;
    let at = this.#copiesAt;
    for (const batch of crowded) {
      const batchBytes = batch.endAt - batch.startAt;
      memory.kernel.copy(at + HEADER_BYTES, batch.startAt, batchBytes);
      batch.startAt = at + HEADER_BYTES;
      batch.endAt = batch.startAt + batchBytes;
      at = batch.endAt;
    }
    return true;
  }

  #sendNext(): void {
    const batch = this.#batches[this.#sentCount++] as Batch;
    (batch.log as Partition).append(batch, this.#call.client.id, batch);
  }

  /** Clients then give the batch's other records another error, so that an application can send those again. */
  blameKeyless(batch: Batch): void {
    this.#keyless ??= new KeylessSearch();
    batch.recordErrors = this.#keyless
      .indexesIn(this.#host.memory.kernel.view, batch)
      .map((batchIndex) => ({ batchIndex, message: 'The topic is compacted, and this record has no key.' }));
  }

  answered(): void {
    if (++this.#answeredCount === this.#batches.length) this.#finish();
    else if (this.#goesInTurn) queueMicrotask(() => this.#sendNext());
  }

  #finish(): void {
    if (this.#copiesAt >= 0) this.#host.memory.freeFrame(this.#copiesAt, this.#copiesBytes);
    if (this.#firstBatches) this.#noteFirstBatches(this.#firstBatches);
    this.#onFinished?.();
    if (this.#wantsReply) {
      this.#call.succeed({ topics: this.#topics });
      return;
    }
    const failed = this.#topics
      .flatMap(({ partitions }) => partitions)
      .find(({ errorCode }) => errorCode !== ErrorCode.none);
    if (failed)
      this.#call.fail(
        new KafkaError({ errorCode: failed.errorCode, errorMessage: failed.errorMessage ?? '' }),
      );
    else this.#call.succeed(undefined);
  }
}

export function produceHandler(host: KafkaHost): Handler<RequestOf<typeof Produce>, ReplyOf<typeof Produce>> {
  /** What each client's next request waits for, if anything. */
  const turns = new WeakMap<Client, Promise<void>>();
  return handler(
    Produce,
    (request, call) => {
      if (Math.abs(request.acks) > 1)
        refuse('invalidRequiredAcks', `acks is -1, 0 or 1, not ${request.acks}.`);
      if (request.transactionalId)
        refuse('transactionalIdAuthorizationFailed', 'Galgo has no transactions. Unset transactional.id.');
      const { client } = call;
      const start = () => new Production(host, request, call).start();
      const earlier = turns.get(client);
      const turn = earlier ? earlier.then(start).catch((error) => call.fail(error)) : start();
      if (turn === undefined) return;
      turns.set(client, turn);
      void turn.then(() => turns.get(client) === turn && turns.delete(client));
    },
    { isPipelined: true },
  );
}
