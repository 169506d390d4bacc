/** Looks inside records that hold a Kafka batch, compressed or not. */
import assert from 'node:assert';
import { copyShared } from '../base/shared-memory.js';
import { type CodecExports, inflateRecords } from './kafka-codecs.js';
import { KERNEL_RESERVED_BYTES, type Kernel, scratchOfThread } from './kernel.js';
import {
  KafkaBatch,
  KafkaCodec,
  MAX_INFLATED_BYTES,
  RecordHeader,
  RecordHeaderV2,
  Refusal,
  Scratch,
  ZSTD_WORK_BYTES,
} from './layouts.js';
import { PrivateKernel } from './private-kernel.js';
import { isKafkaRecord } from './records.js';

const BATCH_AT = RecordHeaderV2.sizeBytes;
const CODEC_AT = BATCH_AT + KafkaBatch.attributesAt + 1;
const FRONT_BYTES = BATCH_AT + KafkaBatch.sizeBytes;
/** The decoders pass the ends of their ranges by less than this. */
const SLACK_BYTES = 64;
const INPUT_AT = KERNEL_RESERVED_BYTES + ZSTD_WORK_BYTES;
/** A WebAssembly memory never shrinks, so one that held a larger batch lasts only until it is collected. */
const MAX_KEPT_BYTES = 4 << 20;
const MAX_KEYLESS_FOUND = 1000;

interface BatchExports extends CodecExports {
  checkKafkaRecords(recordAt: number, requiresKeys: number): number;
  describeKafkaRecord(recordAt: number, at: number): number;
  lacksKafkaKey(): number;
  sealKafkaBatch(batchAt: number, endAt: number): void;
}

export function isCompressedBatch(view: DataView, recordAt: number): boolean {
  return isKafkaRecord(view, recordAt) && view.getUint8(recordAt + CODEC_AT) !== KafkaCodec.none;
}

let spare: Pick<WeakRef<OpenBatch>, 'deref'> | undefined;

/** A copy of one record, whose batch is not compressed. It lasts until the next is opened on this thread. */
class OpenBatch extends PrivateKernel {
  /** Or the `Refusal` of a batch that does not inflate. */
  recordAt = 0;
  endAt = 0;
  readonly #exports = this.exports as BatchExports;

  static of(
    view: DataView,
    at: number,
    bytes = view.getUint32(at + RecordHeader.recordBytesAt, true),
  ): OpenBatch {
    const batch = spare?.deref() ?? OpenBatch.#create();
    batch.#load(new Uint8Array(view.buffer, view.byteOffset + at, bytes));
    // How much a refused one has touched is not known.
    const isLarge = batch.recordAt < 0 || batch.endAt > MAX_KEPT_BYTES;
    if (isLarge && !(spare instanceof WeakRef)) spare = new WeakRef(batch);
    return batch;
  }

  static #create(): OpenBatch {
    const batch = new OpenBatch();
    spare = { deref: () => batch };
    return batch;
  }

  #load(record: Uint8Array): void {
    const codec = record[CODEC_AT] as number;
    this.recordAt = Refusal.inflatesTooFar;
    if (codec !== KafkaCodec.none && record.length > MAX_INFLATED_BYTES) return;
    this.recordAt = INPUT_AT;
    this.endAt = INPUT_AT + record.length;
    const toAt = this.endAt + SLACK_BYTES + FRONT_BYTES;
    const limitAt = toAt + MAX_INFLATED_BYTES;
    this.reserve(limitAt);
    const { bytes } = this;
    copyShared(bytes, INPUT_AT, record, 0, record.length);
    if (codec === KafkaCodec.none) return;

    const job = {
      bytes,
      kernel: this.#exports,
      fromAt: INPUT_AT + FRONT_BYTES,
      endAt: this.endAt,
      toAt,
      limitAt,
      workAt: KERNEL_RESERVED_BYTES,
    };
    this.endAt = inflateRecords(codec, job);
    this.recordAt = this.endAt < 0 ? this.endAt : toAt - FRONT_BYTES;
    if (this.recordAt < 0) return;
    bytes.copyWithin(this.recordAt, INPUT_AT, INPUT_AT + FRONT_BYTES);
    bytes[this.recordAt + CODEC_AT] = KafkaCodec.none;
    this.view.setUint32(this.recordAt + RecordHeader.recordBytesAt, this.endAt - this.recordAt, true);
  }

  /** For one that has been admitted. */
  verified(): this {
    assert(this.recordAt >= 0, 'a batch that once inflated no longer does');
    return this;
  }

  /** Zero, or a `Refusal`. */
  check(requiresKeys: boolean): number {
    return this.recordAt < 0
      ? this.recordAt
      : this.#exports.checkKafkaRecords(this.recordAt, Number(requiresKeys));
  }

  sealed(): Buffer {
    this.#exports.sealKafkaBatch(this.recordAt + BATCH_AT, this.endAt);
    return this.bytes.subarray(this.recordAt, this.endAt);
  }

  /** The indexes of the records that have no key, as far as the batch is well formed. */
  keyless(count: number, maxFound: number): number[] {
    const indexes: number[] = [];
    if (this.recordAt < 0) return indexes;
    this.view.setUint32(this.recordAt + RecordHeader.recordBytesAt, this.endAt - this.recordAt, true);
    let at = this.recordAt + FRONT_BYTES;
    for (let index = 0; index < count && indexes.length < maxFound; index++) {
      at = this.#exports.describeKafkaRecord(this.recordAt, at);
      if (at === 0) break;
      if (this.#exports.lacksKafkaKey()) indexes.push(index);
    }
    return indexes;
  }

  *times(): Generator<{ offset: number; timestamp: number }> {
    const scratchAt = scratchOfThread(0);
    for (let at = this.recordAt + FRONT_BYTES; at < this.endAt; ) {
      at = this.#exports.describeKafkaRecord(this.recordAt, at);
      if (at === 0) return;
      yield {
        offset: this.view.getFloat64(scratchAt + Scratch.messageOffsetAt, true),
        timestamp: this.view.getFloat64(scratchAt + Scratch.messageTimestampAt, true),
      };
    }
  }
}

interface SentBatch {
  readonly startAt: number;
  readonly endAt: number;
  readonly count: number;
}

/** Of a batch that has not been checked yet. */
export function saysCompressed(view: DataView, { startAt, endAt }: SentBatch): boolean {
  return (
    endAt - startAt >= KafkaBatch.sizeBytes &&
    view.getUint8(startAt - BATCH_AT + CODEC_AT) !== KafkaCodec.none
  );
}

/** As `Kernel.admit`. The record's header takes the 96 bytes in front of the batch. */
export function admitKafkaBatch(
  kernel: Kernel,
  { startAt, endAt, count }: SentBatch,
  offset: number,
  time: number,
  requiresKeys: boolean,
): number {
  const recordAt = kernel.admitKafka(startAt, endAt, count, offset, time, requiresKeys);
  if (recordAt < 0 || !isCompressedBatch(kernel.view, recordAt)) return recordAt;
  const open = OpenBatch.of(kernel.view, recordAt);
  const refusal = open.check(requiresKeys);
  if (refusal < 0) return refusal;
  const { maxOriginTimestampAt } = RecordHeaderV2;
  const latest = open.view.getBigUint64(open.recordAt + maxOriginTimestampAt, true);
  kernel.view.setBigUint64(recordAt + maxOriginTimestampAt, latest, true);
  return recordAt;
}

/** Finds the records for which batches were refused as lacking a key, until it has found or read enough. */
export class KeylessSearch {
  #foundLeft = MAX_KEYLESS_FOUND;
  #bytesLeft: number = MAX_INFLATED_BYTES;

  indexesIn(view: DataView, { startAt, endAt, count }: SentBatch): number[] {
    if (this.#foundLeft === 0 || endAt - startAt > this.#bytesLeft) return [];
    const open = OpenBatch.of(view, startAt - BATCH_AT, BATCH_AT + endAt - startAt);
    const indexes = open.keyless(count, this.#foundLeft);
    this.#foundLeft -= indexes.length;
    this.#bytesLeft -= open.recordAt < 0 ? MAX_INFLATED_BYTES : open.endAt - open.recordAt;
    return indexes;
  }
}

/**
 * A plain, verified record with its batch inflated, and valid for Kafka's readers. Its header's two checksums go stale.
 * The bytes last until the next call of this module.
 */
export function inflatedRecord(view: DataView, recordAt: number): Buffer {
  return OpenBatch.of(view, recordAt).verified().sealed();
}

/** Of a plain, verified record's messages, in order, in microseconds. Take them before the next call of this module. */
export function kafkaTimes(
  view: DataView,
  recordAt: number,
): Generator<{ offset: number; timestamp: number }> {
  return OpenBatch.of(view, recordAt).verified().times();
}
