import { Writable } from 'node:stream';
import { viewOf } from '../../base/integers.js';
import { BatchedFrame, BatchHeader } from '../../kernel/layouts.js';
import { Leaders } from '../cluster/leaders.js';
import type { Link } from '../connection/link.js';
import { ClientError, hasCode, invalidArgument, MAX_TIMER_MS, numberOption } from '../errors.js';
import { BatchBuilder, MAX_BATCH_BYTES, type Payload } from '../messages/batch.js';
import { codecs, type Encoder } from '../messages/codecs.js';
import { type Compression, wrapperFor } from '../messages/envelope.js';
import { encodeHeaders, type HeadersToSend, hasWideValue } from '../messages/headers.js';
import { encodeKey, type Key, needsNewerBroker } from '../messages/keys.js';
import { TOPIC_OPTIONS, type TopicOptions } from '../topics.js';
import { Wakeup } from '../wakeup.js';
import { optionCheck } from '../warnings.js';
import { Delivery, Lane, type LaneOwner, type Receipt } from './lane.js';
import type { Router } from './router.js';

const MIB = 1024 * 1024;
/** Keyed messages fill a builder for each partition at once, and growing a new one costs more than filling it. */
const MAX_SPARE_BYTES = 8 * MIB;

export interface ProducerOptions<T = Payload> extends TopicOptions {
  readonly codec?: Encoder<T> | undefined;
  /**
   * If false, a message's key only picks its partition. Stored keys are not encrypted, so the default is true
   * only without `encryptionKey`, or on a compacted topic.
   */
  readonly storeKeys?: boolean | undefined;
  /** For messages that name no partition and have no key. By default batches take the partitions in turn. */
  readonly partition?: number | ((value: T, partitionCount: number) => number) | undefined;
  /** Default 4,096. */
  readonly batchCount?: number | undefined;
  /** Default 256 KiB. */
  readonly batchBytes?: number | undefined;
  /** How long a batch waits to fill. Default 0: until the end of this turn of the event loop. */
  readonly lingerMs?: number | undefined;
  /** Unacknowledged bytes at which `needsDrain` turns true. Default 2 MiB. */
  readonly highWaterBytes?: number | undefined;
  /** Unacknowledged bytes at which messages are refused with `bufferFull`. Default 64 MiB. */
  readonly maxBufferedBytes?: number | undefined;
  /** How long a batch is retried. Default 120,000. */
  readonly deliveryTimeoutMs?: number | undefined;
  readonly compression?: Compression | undefined;
  /** 32 bytes, or their base64. */
  readonly encryptionKey?: Uint8Array | string | undefined;
}

export interface SendOptions {
  /** Picks the partition, and is stored with the message. It is never compressed or encrypted. */
  readonly key?: Key | undefined;
  readonly partitionId?: number | undefined;
  /** Or the result of `encodeHeaders`. */
  readonly headers?: HeadersToSend | Uint8Array | undefined;
  readonly id?: bigint | undefined;
  /** @internal Picks the partition in place of `key`. */
  readonly routingKey?: Uint8Array | undefined;
}

/** `partitionId` is for a key that was written before partitions were added. */
export type DeleteOptions = Omit<SendOptions, 'key'>;

const checkOptions = optionCheck<ProducerOptions>('A producer', {
  ...TOPIC_OPTIONS,
  codec: true,
  storeKeys: true,
  partition: true,
  batchCount: true,
  batchBytes: true,
  lingerMs: true,
  highWaterBytes: true,
  maxBufferedBytes: true,
  deliveryTimeoutMs: true,
  compression: true,
  encryptionKey: true,
});
const checkSendOptions = optionCheck<SendOptions>("A producer's message", {
  key: true,
  partitionId: true,
  headers: true,
  id: true,
  routingKey: true,
});
const checkDeleteOptions = optionCheck<DeleteOptions>('A deletion', {
  routingKey: true,
  partitionId: true,
  headers: true,
  id: true,
});

function checkedPartitionId(id: unknown): number {
  if (typeof id === 'number' && id >>> 0 === id) return id;
  throw invalidArgument(`A partition's id must be a whole number from 0, not ${String(id)}.`);
}

/** A batch that still takes messages. */
interface Filling {
  readonly partitionId: number;
  readonly builder: BatchBuilder;
  readonly delivery: Delivery;
}

/** Batches messages for one topic. Each is stored once, in the order of its partition, or fails. */
export class Producer<T = Payload> implements AsyncDisposable {
  readonly #options: ProducerOptions<T>;
  readonly #router: Router;
  readonly #codec: Encoder<T>;
  readonly #wrap: ReturnType<typeof wrapperFor>;
  /** Undefined if it does so only on a compacted topic. */
  readonly #storesKeys: boolean | undefined;
  readonly #batchCount: number;
  readonly #batchBytes: number;
  readonly #lingerMs: number;
  readonly #highWaterBytes: number;
  readonly #maxBufferedBytes: number;
  readonly #laneOwner: LaneOwner;
  readonly #onClosed: () => void;
  readonly #lanes = new Map<number, Lane>();
  readonly #filling = new Map<number, Filling>();
  readonly #unsettled = new Set<Delivery>();
  readonly #spareBuilders: BatchBuilder[] = [];
  readonly #drained = new Wakeup();
  #spareBytes = 0;
  #bufferedBytes = 0;
  #cancelLinger: (() => void) | undefined;
  /** Of a message that was given to `write`, until someone has been told. */
  #unreportedFailure: unknown;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(link: Link, router: Router, options: ProducerOptions<T>, onClosed: () => void) {
    checkOptions(options);
    this.#options = options;
    this.#router = router;
    this.#onClosed = onClosed;
    this.#codec = options.codec ?? (codecs.bytes as Encoder<T>);
    this.#wrap = wrapperFor(options.compression, options.encryptionKey);
    this.#storesKeys = options.storeKeys ?? (options.encryptionKey === undefined || undefined);
    this.#batchCount = numberOption('batchCount', options.batchCount, 4096);
    this.#batchBytes = numberOption('batchBytes', options.batchBytes, MIB / 4, 1, MAX_BATCH_BYTES);
    this.#lingerMs = numberOption('lingerMs', options.lingerMs, 0, 0, MAX_TIMER_MS);
    const most = numberOption('maxBufferedBytes', options.maxBufferedBytes, 64 * MIB);
    this.#maxBufferedBytes = most;
    this.#highWaterBytes = numberOption(
      'highWaterBytes',
      options.highWaterBytes,
      Math.min(2 * MIB, most),
      1,
      most,
    );
    this.#laneOwner = {
      link,
      leaders: new Leaders(link, options),
      deliveryTimeoutMs: numberOption('deliveryTimeoutMs', options.deliveryTimeoutMs, 120_000),
      settled: (byteCount, delivery, error) => this.#settled(byteCount, delivery, error),
    };
  }

  /** Accepted, and not yet acknowledged. */
  get bufferedBytes(): number {
    return this.#bufferedBytes;
  }

  /** While this is true, await `drained` before sending more. */
  get needsDrain(): boolean {
    return this.#bufferedBytes >= this.#highWaterBytes;
  }

  async drained(): Promise<void> {
    while (this.needsDrain) {
      this.#sealDue();
      await this.#drained.wait();
    }
  }

  /** Copies the message, and resolves when the broker has stored it. */
  send(value: T, options?: SendOptions): Promise<Receipt> {
    try {
      return this.#watched(this.#add(value, options));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Sends a tombstone, which readers see as `message.deleted`. Compaction then drops the key. */
  async delete(key: Key, options?: DeleteOptions): Promise<Receipt> {
    return this.#watched(this.#addTombstone(key, options));
  }

  /** As `send`, with no promise: the next `write`, `flush` or `close` throws a failure. False means `needsDrain`. */
  write(value: T, options?: SendOptions): boolean {
    this.#reportFailure();
    return this.#unwatched(this.#add(value, options));
  }

  /** Is to `delete` what `write` is to `send`. */
  writeDelete(key: Key, options?: DeleteOptions): boolean {
    this.#reportFailure();
    return this.#unwatched(this.#addTombstone(key, options));
  }

  /** Sends what lingers, and resolves when every earlier message is stored or has failed. */
  async flush(): Promise<void> {
    this.#stopLingering();
    for (const filling of this.#filling.values()) this.#seal(filling);
    await Promise.allSettled([...this.#unsettled].map(({ stored }) => stored));
    this.#reportFailure();
  }

  /** Flushes first. */
  close(): Promise<void> {
    this.#closing ??= this.flush().finally(this.#onClosed);
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** One message for each value. It finishes when all are stored, and leaves the producer open. */
  toWritable(): Writable {
    return new Writable({
      objectMode: true,
      write: (value, _encoding, done) => void this.#writeAndDrain(value).then(() => done(), done),
      final: (done) => void this.flush().then(() => done(), done),
    });
  }

  toWebStream(): WritableStream<T> {
    return new WritableStream({ write: (value) => this.#writeAndDrain(value), close: () => this.flush() });
  }

  async #writeAndDrain(value: T): Promise<void> {
    if (!this.write(value)) await this.drained();
  }

  #watched(filling: Filling): Promise<Receipt> {
    const receipt = filling.delivery.receiptOf(filling.builder.count - 1);
    this.#sealIfFull(filling);
    return receipt;
  }

  #unwatched(filling: Filling): boolean {
    filling.delivery.isUnwatched = true;
    this.#sealIfFull(filling);
    return !this.needsDrain;
  }

  #reportFailure(): void {
    const failure = this.#unreportedFailure;
    if (failure === undefined) return;
    this.#unreportedFailure = undefined;
    throw failure;
  }

  #partitionFor(value: T, options: SendOptions | undefined): number {
    const choice = options?.partitionId ?? this.#options.partition;
    if (choice === undefined) return this.#router.inTurn();
    return checkedPartitionId(
      typeof choice === 'function' ? choice(value, this.#router.partitionCount) : choice,
    );
  }

  #checkRoom(): void {
    if (this.#closing !== undefined) throw new ClientError('closed', 'The producer is closed.');
    if (this.#bufferedBytes >= this.#maxBufferedBytes) {
      const message = `${this.#bufferedBytes} bytes await the broker. Await drained() whenever needsDrain is true.`;
      throw new ClientError('bufferFull', message);
    }
  }

  #add(value: T, options: SendOptions | undefined): Filling {
    this.#checkRoom();
    const givenKey = options?.key;
    let partitionId = givenKey === undefined ? this.#partitionFor(value, options) : 0;
    let payload = this.#codec.encode(value);
    let headers = this.#encodedHeaders(options);
    if (this.#wrap !== undefined) ({ payload, headers } = this.#wrap(payload, headers));
    let key: Uint8Array | undefined;
    if (givenKey !== undefined) {
      if (options?.partitionId !== undefined) throw invalidArgument('Give a partition or a key, not both.');
      key = encodeKey(givenKey);
      partitionId = this.#router.forKey(options?.routingKey ?? key);
      // An older broker would refuse the batch, so there a key only picks the partition.
      if (!(this.#storesKeys ?? this.#router.isCompacted) || !this.#laneOwner.link.storesKeys)
        key = undefined;
    } else if (headers !== undefined && (options?.partitionId ?? this.#options.partition) === undefined) {
      partitionId = this.#router.forHeaders(headers) ?? partitionId;
    }

    // A string's length is the least that it takes, which is close enough to decide on.
    const filling = this.#withRoom(
      partitionId,
      payload?.length + (headers?.length ?? 0) + (key?.length ?? 0),
    );
    // A batch's first message stands for the rest.
    if (filling === undefined) checkSendOptions(options);
    const builder = filling?.builder ?? this.#emptyBuilder();
    const bytesBefore = builder.sizeBytes;
    builder.append(payload, headers, options?.id, key, 0);
    this.#bufferedBytes += builder.sizeBytes - bytesBefore;
    return filling ?? this.#begin(partitionId, builder);
  }

  #addTombstone(givenKey: Key, options: DeleteOptions | undefined): Filling {
    this.#checkRoom();
    checkDeleteOptions(options);
    if (!this.#laneOwner.link.storesKeys) throw needsNewerBroker('deleting by key');
    let headers = this.#encodedHeaders(options);
    if (this.#wrap !== undefined && headers !== undefined) ({ headers } = this.#wrap('', headers));
    const key = encodeKey(givenKey);
    const partitionId =
      options?.partitionId === undefined
        ? this.#router.forKey(options?.routingKey ?? key)
        : checkedPartitionId(options.partitionId);
    const filling = this.#withRoom(partitionId, (headers?.length ?? 0) + key.length);
    const builder = filling?.builder ?? this.#emptyBuilder();
    const bytesBefore = builder.sizeBytes;
    builder.addTombstone(key, headers, options?.id);
    this.#bufferedBytes += builder.sizeBytes - bytesBefore;
    return filling ?? this.#begin(partitionId, builder);
  }

  #encodedHeaders(options: SendOptions | undefined): Uint8Array | undefined {
    const given = options?.headers;
    if (given === undefined) return undefined;
    const headers = given instanceof Uint8Array ? given : encodeHeaders(given);
    // Here, so that the message fails alone and not with its batch.
    if (!this.#laneOwner.link.storesKeys && hasWideValue(viewOf(headers), 0, headers.length))
      throw needsNewerBroker('a header that is empty or longer than 255 bytes');
    return headers;
  }

  /** The partition's open batch, unless it has none or a message of `contentBytes` had to seal it. */
  #withRoom(partitionId: number, contentBytes: number): Filling | undefined {
    const filling = this.#filling.get(partitionId);
    if (filling === undefined) return undefined;
    const isFull = filling.builder.sizeBytes + BatchedFrame.sizeBytes + contentBytes > this.#batchBytes;
    if (!isFull) return filling;
    this.#seal(filling);
    return undefined;
  }

  #emptyBuilder(): BatchBuilder {
    const spare = this.#spareBuilders.pop();
    this.#spareBytes -= spare?.capacityBytes ?? 0;
    return spare ?? new BatchBuilder();
  }

  #begin(partitionId: number, builder: BatchBuilder): Filling {
    const filling = { partitionId, builder, delivery: new Delivery(partitionId) };
    this.#filling.set(partitionId, filling);
    this.#unsettled.add(filling.delivery);
    this.#bufferedBytes += BatchHeader.sizeBytes;
    this.#linger();
    return filling;
  }

  #linger(): void {
    if (this.#cancelLinger !== undefined) return;
    if (this.#lingerMs === 0) {
      const immediate = setImmediate(this.#sealDue);
      this.#cancelLinger = () => clearImmediate(immediate);
    } else {
      const timer = setTimeout(this.#sealDue, this.#lingerMs);
      this.#cancelLinger = () => clearTimeout(timer);
    }
  }

  #stopLingering(): void {
    this.#cancelLinger?.();
    this.#cancelLinger = undefined;
  }

  /** A batch that could not be sent yet goes on filling. */
  readonly #sealDue = (): void => {
    this.#stopLingering();
    for (const filling of this.#filling.values()) {
      if (!this.#lanes.get(filling.partitionId)?.isSaturated) this.#seal(filling);
    }
  };

  #sealIfFull(filling: Filling): void {
    const { count, sizeBytes } = filling.builder;
    // Full means that another message of the average size would not fit.
    const isFull = sizeBytes - BatchHeader.sizeBytes > (this.#batchBytes - sizeBytes) * count;
    if (isFull || count >= this.#batchCount) this.#seal(filling);
  }

  #seal({ partitionId, builder, delivery }: Filling): void {
    const { sizeBytes } = builder;
    let lane = this.#lanes.get(partitionId);
    if (lane === undefined) {
      const { stream, topic } = this.#options;
      lane = new Lane(this.#laneOwner, { stream, topic, partitionId });
      this.#lanes.set(partitionId, lane);
    }
    this.#filling.delete(partitionId);
    if (this.#filling.size === 0) this.#stopLingering();
    this.#router.sealed(partitionId);
    try {
      lane.push(builder, delivery);
      if (this.#spareBytes + builder.capacityBytes > MAX_SPARE_BYTES) return;
      this.#spareBuilders.push(builder);
      this.#spareBytes += builder.capacityBytes;
    } catch (error) {
      delivery.reject(error);
      this.#settled(sizeBytes, delivery, error);
    }
  }

  #settled(byteCount: number, delivery: Delivery, error: unknown): void {
    this.#bufferedBytes -= byteCount;
    this.#unsettled.delete(delivery);
    if (delivery.isUnwatched) this.#unreportedFailure ??= error;
    if (hasCode(error, 'partitionNotFound')) this.#router.refresh();
    if (this.#filling.size > 0) this.#linger();
    this.#drained.wake();
  }
}
