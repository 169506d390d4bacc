import assert from 'node:assert';
import { createSharedMemory } from '../../../dist/base/shared-memory.js';
import { Kernel, scratchOfThread } from '../../../dist/kernel/kernel.js';
import { BatchedFrame, BatchHeader, FrameFormat } from '../../../dist/kernel/layouts.js';
import { Slabs } from '../../../dist/ring/slabs.js';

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

  /** `messages` are `{ serial, bytes }`, and the serial number is the id. */
  write(messages, producer) {
    const { bytes, view } = Arena.#kernel;
    let size = BatchHeader.sizeBytes;
    for (const message of messages) size += BatchedFrame.sizeBytes + message.bytes;
    const startAt = this.#slabs.allocate(size);
    bytes.fill(0, startAt, startAt + size);
    view.setUint32(startAt + BatchHeader.batchBytesAt, size, true);
    view.setUint32(startAt + BatchHeader.countAt, messages.length, true);
    if (producer) {
      view.setUint8(startAt + BatchHeader.idempotentAt, 1);
      view.setUint32(startAt + BatchHeader.producerIdAt, producer.id, true);
      view.setUint32(startAt + BatchHeader.firstSequenceAt, producer.sequence, true);
    }
    let at = startAt + BatchHeader.sizeBytes;
    for (const [index, { serial, bytes: length }] of messages.entries()) {
      view.setUint32(at + BatchedFrame.idAt, serial, true);
      view.setUint32(at + BatchedFrame.offsetDeltaAt, index, true);
      view.setUint32(at + BatchedFrame.payloadBytesAt, length, true);
      at += BatchedFrame.sizeBytes;
      at += TEXT.copy(bytes, at, textAt(serial), textAt(serial) + length);
    }
    Arena.#kernel.sealBatch(startAt);
    return { format: FrameFormat.batched, count: messages.length, startAt, endAt: at };
  }

  /** It is wiped, so that a shard which reads it after answering is found out. */
  free({ startAt, endAt }) {
    Arena.#kernel.bytes.fill(0xee, startAt, endAt);
    this.#slabs.free(startAt, endAt - startAt);
  }
}

/** The serial numbers in a poll's reply. Each message must be whole, and numbered as the reply says. */
export function serialsOf({ bytes, startAt, endAt, firstOffset, count }) {
  const serials = [];
  for (let at = startAt; at < endAt; ) {
    const baseOffset = bytes.readUInt32LE(at + BatchHeader.baseOffsetAt);
    let left = bytes.readUInt32LE(at + BatchHeader.countAt);
    for (at += BatchHeader.sizeBytes; left > 0; left--) {
      const serial = bytes.readUInt32LE(at + BatchedFrame.idAt);
      const offset = baseOffset + bytes.readUInt32LE(at + BatchedFrame.offsetDeltaAt);
      const length = bytes.readUInt32LE(at + BatchedFrame.payloadBytesAt);
      at += BatchedFrame.sizeBytes;
      const isWhole =
        offset === firstOffset + serials.length &&
        at + length <= endAt &&
        TEXT.compare(bytes, at, at + length, textAt(serial), textAt(serial) + length) === 0;
      if (!isWhole) assert.fail(`a reader got a garbled message at offset ${firstOffset + serials.length}`);
      serials.push(serial);
      at += length;
    }
  }
  assert.equal(serials.length, count, 'a reader got a garbled reply');
  return serials;
}
