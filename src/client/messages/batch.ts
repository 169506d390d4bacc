import { randomFillSync } from 'node:crypto';
import { viewOf, writeU64 } from '../../base/integers.js';
import {
  BatchedFrame,
  BatchHeader,
  FrameFlag,
  KeyedFrame,
  MAX_PAYLOAD_BYTES,
  MAX_USER_HEADERS_BYTES,
} from '../../kernel/layouts.js';
import { PrivateKernel } from '../../kernel/private-kernel.js';
import { Writer } from '../../protocol/codec/writer.js';
import { invalidArgument } from '../errors.js';
import { optionCheck } from '../warnings.js';
import { encodeHeaders, type HeadersToSend, hasWideValue } from './headers.js';
import { copyKey, encodeKey, type Key } from './keys.js';

/** Leaves room in a frame of 64 MiB for the request's header and metadata. */
export const MAX_BATCH_BYTES = 64 * 1024 * 1024 - 2048;
/** Up to this length, making room for the worst case is cheaper than measuring a string. */
const MAX_UNMEASURED_CHARACTERS = 16 * 1024;

const NO_PAYLOAD = new Uint8Array(0);

export type Payload = string | Uint8Array;

export interface OutgoingMessage {
  readonly payload: Payload;
  readonly headers?: HeadersToSend | undefined;
  /** 128 bits. By default a new one. */
  readonly id?: bigint | undefined;
  /** It is stored. A batch goes to one partition, which its keys pick only on a compacted topic. */
  readonly key?: Key | undefined;
}

/** Deletes its key. */
export interface OutgoingTombstone extends Omit<OutgoingMessage, 'payload'> {
  readonly key: Key;
  readonly deleted: true;
}

export type Outgoing = Payload | OutgoingMessage | OutgoingTombstone;

/** The broker stores a batch once, however often it arrives with the same three values. */
export interface Idempotence {
  /** A session times 2^20, plus any number below that. */
  readonly producerId: bigint;
  readonly epoch: number;
  /** Counts a producer's messages to one partition from zero, modulo 2^31. */
  readonly firstSequence: number;
}

export interface BatchStamp {
  /** Microseconds since the Unix epoch. By default, when the first message was added. */
  readonly originTimestamp?: number | undefined;
  readonly idempotence?: Idempotence | undefined;
}

const checkMessage = optionCheck<OutgoingMessage & OutgoingTombstone>('A message', {
  payload: true,
  headers: true,
  id: true,
  key: true,
  deleted: true,
});
const checkStamp = optionCheck<BatchStamp>("A batch's stamp", { originTimestamp: true, idempotence: true });

let kernel: PrivateKernel | undefined;

/** Returns the sealed batch, which the next call overwrites. */
function sealed(bytes: Buffer, { originTimestamp, idempotence }: BatchStamp): Buffer {
  kernel ??= new PrivateKernel();
  const at = kernel.reserve(bytes.length);
  const view = kernel.view;
  kernel.bytes.set(bytes, at);
  if (originTimestamp !== undefined) writeU64(view, at + BatchHeader.originTimestampAt, originTimestamp);
  if (idempotence) {
    view.setUint8(at + BatchHeader.idempotentAt, 1);
    view.setBigUint64(at + BatchHeader.producerIdAt, idempotence.producerId, true);
    view.setUint16(at + BatchHeader.producerEpochAt, idempotence.epoch, true);
    view.setUint32(at + BatchHeader.firstSequenceAt, idempotence.firstSequence, true);
  }
  kernel.sealBatch(at);
  return kernel.bytes.subarray(at, at + bytes.length);
}

/** Messages in their wire form, checksums included. Sending one copies nothing, and it can be sent again. */
export class Batch {
  readonly bytes: Buffer;
  readonly count: number;
  /** @internal It has a key, a tombstone or a wide header, none of which an older broker can store. */
  readonly needsKeyedFrames: boolean;

  /** @internal */
  constructor(bytes: Buffer, needsKeyedFrames = false) {
    this.bytes = bytes;
    this.needsKeyedFrames = needsKeyedFrames;
    this.count = viewOf(bytes).getUint32(BatchHeader.countAt, true);
  }

  static of(messages: Iterable<Outgoing>, stamp?: BatchStamp): Batch {
    const builder = new BatchBuilder();
    checkStamp(stamp);
    for (const message of messages) {
      if (typeof message === 'string' || message instanceof Uint8Array) {
        builder.add(message);
        continue;
      }
      // One program makes them all, so the first stands for the rest.
      if (builder.count === 0) checkMessage(message);
      const headers = message?.headers && encodeHeaders(message.headers);
      if (isTombstone(message)) builder.addTombstone(message.key, headers, message.id);
      else builder.add(message?.payload, headers, message?.id, message?.key);
    }
    return builder.seal(stamp);
  }

  get isIdempotent(): boolean {
    return this.bytes[BatchHeader.idempotentAt] === 1;
  }

  /** Changes the batch in place, so no send of it may be in flight. */
  stamp(stamp: BatchStamp): void {
    sealed(this.bytes, stamp).copy(this.bytes, 0, 0, BatchHeader.sizeBytes);
  }
}

function isTombstone(message: OutgoingMessage | OutgoingTombstone): message is OutgoingTombstone {
  const { deleted, payload } = (message ?? {}) as Partial<OutgoingMessage & OutgoingTombstone>;
  if (deleted === true && payload?.length) throw invalidArgument('A tombstone has no payload.');
  return deleted === true;
}

// Ids are 96 random bits and a counter, since random bytes for each would cost more than the message.
const idWords = new Int32Array(4);
let idCounter = 0;

function writeNewId(view: DataView, at: number): void {
  if (idCounter === 0) randomFillSync(idWords);
  idCounter = (idCounter + 1) & 0x3fff_ffff;
  view.setInt32(at, (idWords[0] as number) + idCounter, true);
  view.setInt32(at + 4, idWords[1] as number, true);
  view.setInt32(at + 8, idWords[2] as number, true);
  view.setInt32(at + 12, idWords[3] as number, true);
}

/** Gathers messages with no allocation for each. After `seal` it is empty, and can be used again. */
export class BatchBuilder {
  readonly #writer = new Writer(1024);
  #count = 0;
  #originTimestamp = 0;
  #needsKeyedFrames = false;

  constructor() {
    this.#writer.zeros(BatchHeader.sizeBytes);
  }

  get count(): number {
    return this.#count;
  }

  /** @internal */
  get capacityBytes(): number {
    return this.#writer.bytes.length;
  }

  get sizeBytes(): number {
    return this.#writer.at;
  }

  /** Copies the message. `headers` come from `encodeHeaders`. If it throws, nothing was added. */
  add(payload: Payload, headers?: Uint8Array, id?: bigint, key?: Key): void {
    this.append(payload, headers, id, key === undefined ? undefined : encodeKey(key), 0);
  }

  addTombstone(key: Key, headers?: Uint8Array, id?: bigint): void {
    this.append(NO_PAYLOAD, headers, id, encodeKey(key), FrameFlag.tombstone);
  }

  /** @internal `key` comes from `encodeKey`. */
  append(
    payload: Payload,
    headers: Uint8Array | undefined,
    id: bigint | undefined,
    key: Uint8Array | undefined,
    kindFlag: number,
  ): void {
    const keyBytes = key === undefined ? 0 : key.length;
    const headersBytes = headers === undefined ? 0 : headers.length;
    const roomBytes = roomFor(payload);
    const writer = this.#writer;
    if (roomBytes > MAX_UNMEASURED_CHARACTERS * 3 || headersBytes > MAX_USER_HEADERS_BYTES) {
      checkSizes(roomBytes, headersBytes);
    }
    if (writer.at + BatchedFrame.sizeBytes + roomBytes + headersBytes + keyBytes > MAX_BATCH_BYTES) {
      throw invalidArgument(`A batch may have ${MAX_BATCH_BYTES} bytes.`);
    }
    if (id !== undefined && (typeof id !== 'bigint' || BigInt.asUintN(128, id) !== id)) {
      throw invalidArgument("A message's id must be a bigint from 0 to 2^128 - 1.");
    }

    const at = writer.reserve(BatchedFrame.sizeBytes + roomBytes + headersBytes + keyBytes);
    const { bytes, view } = writer;
    const payloadAt = at + BatchedFrame.sizeBytes;
    let payloadBytes = roomBytes;
    if (typeof payload === 'string') payloadBytes = bytes.write(payload, payloadAt);
    else bytes.set(payload, payloadAt);
    let flags = kindFlag;
    if (headers !== undefined) {
      bytes.set(headers, payloadAt + payloadBytes);
      if (hasWideValue(view, payloadAt + payloadBytes, headersBytes)) flags |= FrameFlag.wideHeaders;
    }
    const keyAt = payloadAt + payloadBytes + headersBytes;
    if (key !== undefined) copyKey(key, bytes, view, keyAt);
    writer.at = keyAt + keyBytes;

    if (id) {
      view.setBigUint64(at + BatchedFrame.idAt, id, true);
      view.setBigUint64(at + BatchedFrame.idAt + 8, id >> 64n, true);
    } else {
      writeNewId(view, at + BatchedFrame.idAt);
    }
    view.setUint32(at + BatchedFrame.offsetDeltaAt, this.#count, true);
    view.setUint32(at + BatchedFrame.originDeltaAt, 0, true);
    view.setUint32(at + BatchedFrame.userHeadersBytesAt, headersBytes, true);
    view.setUint32(at + BatchedFrame.payloadBytesAt, payloadBytes, true);
    view.setUint32(at + KeyedFrame.keyBytesAt, keyBytes, true);
    view.setUint32(at + KeyedFrame.flagsAt, flags, true);
    if ((keyBytes | flags) !== 0) this.#needsKeyedFrames = true;
    if (this.#count++ === 0) this.#originTimestamp = Date.now() * 1000;
  }

  seal(stamp: BatchStamp = {}): Batch {
    return this.sealInto(Buffer.allocUnsafe(this.sizeBytes), stamp);
  }

  /** @internal The batch takes the first `sizeBytes` of `memory`. */
  sealInto(memory: Buffer, stamp: BatchStamp): Batch {
    if (this.#count === 0) throw invalidArgument('A batch must hold at least one message.');
    const writer = this.#writer;
    writeU64(writer.view, BatchHeader.originTimestampAt, this.#originTimestamp);
    writeU64(writer.view, BatchHeader.batchBytesAt, writer.at);
    writer.view.setUint32(BatchHeader.countAt, this.#count, true);
    memory.set(sealed(writer.written(), stamp));
    const batch = new Batch(memory.subarray(0, writer.at), this.#needsKeyedFrames);
    this.#needsKeyedFrames = false;
    writer.at = BatchHeader.sizeBytes;
    this.#count = 0;
    return batch;
  }
}

/** The payload's size, or for a short string the most that it can be. */
export function roomFor(payload: Payload): number {
  if (typeof payload === 'string') {
    return payload.length <= MAX_UNMEASURED_CHARACTERS ? payload.length * 3 : Buffer.byteLength(payload);
  }
  if (payload instanceof Uint8Array) return payload.length;
  throw invalidArgument(`A payload must be a string or a Uint8Array, not ${typeof payload}.`);
}

function checkSizes(payloadBytes: number, headersBytes: number): void {
  if (payloadBytes > MAX_PAYLOAD_BYTES) {
    throw invalidArgument(`A payload may have ${MAX_PAYLOAD_BYTES} bytes, not ${payloadBytes}.`);
  }
  if (headersBytes > MAX_USER_HEADERS_BYTES) {
    throw invalidArgument(
      `A message's headers may have ${MAX_USER_HEADERS_BYTES} bytes, not ${headersBytes}.`,
    );
  }
}
