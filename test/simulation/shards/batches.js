import assert from 'node:assert';
import { gzipSync } from 'node:zlib';
import { createSharedMemory } from '../../../dist/base/shared-memory.js';
import { Kernel, scratchOfThread } from '../../../dist/kernel/kernel.js';
import {
  BatchedFrame,
  BatchHeader,
  FrameFlag,
  FrameFormat,
  KeyedFrame,
  RecordHeaderV2,
} from '../../../dist/kernel/layouts.js';
import { Slabs } from '../../../dist/ring/slabs.js';
import { encodeRecords, wrapBatch } from '../../support/kafka-format.js';

const ARENA_AT = 65_536;
const ARENA_BYTES = 16 << 20;

/** A payload is a slice of this, so a message is known by its serial number and its length. */
const TEXT = Buffer.from(Array.from({ length: 8000 }, (_, index) => (index * 7919).toString(36)).join(' '));
const textAt = (serial) => (serial * 31) % 16_384;

/** The memory in which sends lie. One serves every process in turn. */
export class Arena {
  static #memory = createSharedMemory(ARENA_AT + ARENA_BYTES);
  static #kernel = new Kernel(Arena.#memory, scratchOfThread(0));
  memory = Arena.#memory;
  #slabs = new Slabs(ARENA_AT, ARENA_BYTES);

  /** `messages` are `{ serial, bytes, key, isTombstone }`, and the serial number is the id. */
  write(messages, producer, originTimestamp = 0) {
    const { bytes, view } = Arena.#kernel;
    let size = BatchHeader.sizeBytes;
    for (const message of messages)
      size += BatchedFrame.sizeBytes + message.bytes + (message.key?.length ?? 0);
    const startAt = this.#slabs.allocate(size);
    bytes.fill(0, startAt, startAt + size);
    view.setUint32(startAt + BatchHeader.batchBytesAt, size, true);
    view.setUint32(startAt + BatchHeader.countAt, messages.length, true);
    view.setUint32(startAt + BatchHeader.originTimestampAt, originTimestamp, true);
    if (producer) {
      view.setUint8(startAt + BatchHeader.idempotentAt, 1);
      view.setUint32(startAt + BatchHeader.producerIdAt, producer.id, true);
      view.setUint32(startAt + BatchHeader.firstSequenceAt, producer.sequence, true);
    }
    let at = startAt + BatchHeader.sizeBytes;
    for (const [index, { serial, bytes: length, key = '', isTombstone }] of messages.entries()) {
      view.setUint32(at + BatchedFrame.idAt, serial, true);
      view.setUint32(at + BatchedFrame.offsetDeltaAt, index, true);
      view.setUint32(at + BatchedFrame.payloadBytesAt, length, true);
      view.setUint32(at + KeyedFrame.keyBytesAt, key.length, true);
      view.setUint32(at + KeyedFrame.flagsAt, isTombstone ? FrameFlag.tombstone : 0, true);
      at += BatchedFrame.sizeBytes;
      at += TEXT.copy(bytes, at, textAt(serial), textAt(serial) + length);
      if (key) at += bytes.write(key, at, 'latin1');
    }
    Arena.#kernel.sealBatch(startAt);
    const format = messages.some(({ key }) => key) ? FrameFormat.keyed : FrameFormat.batched;
    return { format, count: messages.length, startAt, endAt: at };
  }

  /** As `write`, in Kafka's layout, where the serial number is a header. Every other one is compressed. */
  writeKafka(messages, producer) {
    const records = encodeRecords(
      messages.map(({ serial, bytes }) => ({
        value: TEXT.subarray(textAt(serial), textAt(serial) + bytes),
        headers: [['n', Buffer.from(Uint32Array.of(serial).buffer)]],
      })),
    );
    const attributes = messages[0].serial % 2;
    const options = { attributes, producer: producer && { ...producer, epoch: 0 } };
    const batch = wrapBatch(attributes ? gzipSync(records) : records, messages.length, options);
    const slabAt = this.#slabs.allocate(RecordHeaderV2.sizeBytes + batch.length);
    const startAt = slabAt + RecordHeaderV2.sizeBytes;
    Arena.#kernel.bytes.set(batch, startAt);
    return {
      format: FrameFormat.kafka,
      count: messages.length,
      slabAt,
      startAt,
      endAt: startAt + batch.length,
    };
  }

  /** It is wiped, so that a shard which reads it after answering is found out. */
  free({ startAt, endAt, slabAt = startAt }) {
    Arena.#kernel.bytes.fill(0xee, slabAt, endAt);
    this.#slabs.free(slabAt, endAt - slabAt);
  }
}

/** Those in a poll's reply, as `{ offset, serial, key, isTombstone }`. Each must be whole. */
export function messagesOf({ bytes, startAt, endAt, count }) {
  const messages = [];
  for (let at = startAt; at < endAt; ) {
    const baseOffset = bytes.readUInt32LE(at + BatchHeader.baseOffsetAt);
    let left = bytes.readUInt32LE(at + BatchHeader.countAt);
    for (at += BatchHeader.sizeBytes; left > 0; left--) {
      const headersBytes = bytes.readUInt32LE(at + BatchedFrame.userHeadersBytesAt);
      const offset = baseOffset + bytes.readUInt32LE(at + BatchedFrame.offsetDeltaAt);
      const length = bytes.readUInt32LE(at + BatchedFrame.payloadBytesAt);
      const isTombstone = bytes.readUInt32LE(at + KeyedFrame.flagsAt) === FrameFlag.tombstone;
      const payloadAt = at + BatchedFrame.sizeBytes;
      const keyAt = payloadAt + length + headersBytes;
      const serial = bytes.readUInt32LE(headersBytes > 0 ? keyAt - 4 : at + BatchedFrame.idAt);
      at = keyAt + bytes.readUInt32LE(at + KeyedFrame.keyBytesAt);
      if (
        at > endAt ||
        TEXT.compare(bytes, payloadAt, payloadAt + length, textAt(serial), textAt(serial) + length) !== 0
      )
        assert.fail(`a reader got a garbled message at offset ${offset}`);
      const key = at > keyAt ? bytes.toString('latin1', keyAt, at) : undefined;
      messages.push({ offset, serial, key, isTombstone });
    }
  }
  assert.equal(messages.length, count, 'a reader got a garbled reply');
  return messages;
}

/** The serial numbers in a reply that has no gaps. */
export function serialsOf(reply) {
  return messagesOf(reply).map(({ offset, serial }, index) => {
    if (offset !== reply.firstOffset + index) assert.fail(`a reader got a garbled offset, ${offset}`);
    return serial;
  });
}
