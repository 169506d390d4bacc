import { readU64 } from '../../base/integers.js';
import { BatchHeader, RecordHeader } from '../../kernel/layouts.js';
import { recordSpan } from '../../kernel/records.js';
import { LogError } from '../../log/errors.js';
import { isPacked, verifyStored } from '../../log/packed-record.js';
import type { PartitionLog, Span } from '../../log/partition-log.js';
import { recordsFrom } from '../../log/record-headers.js';
import { recordBytes } from '../../log/record-writer.js';
import { POLL_HEADROOM_BYTES } from '../../protocol/message-data.js';
import type { Window } from '../messages.js';
import { MAX_WINDOW_REPLY_BYTES } from '../setup.js';
import type { ReadMemory } from './read-memory.js';
import { covers, type Reading } from './reading.js';
import { type Appetite, Unpacking } from './unpacking.js';

/** In front of records read from disk, so that one can become a reply where it lies. */
const SPAN_HEADROOM_BYTES = POLL_HEADROOM_BYTES + BatchHeader.sizeBytes;

/** A promise means: ask again once it resolves. Undefined means that there is no memory. */
export type Loaded = Window | Promise<void> | undefined;

/** Adds windows of verified, plain records to a poll's reading, from one partition's log or from what the archive sent. */
export class WindowLoader {
  readonly #memory: ReadMemory;
  readonly #log: PartitionLog;

  constructor(memory: ReadMemory, log: PartitionLog) {
    this.#memory = memory;
    this.#log = log;
  }

  /** `isWarm` says that the records are likely to be in the page cache. */
  load(reading: Reading, appetite: Appetite, isWarm: boolean, fetched: Uint8Array | undefined): Loaded {
    const { offset } = appetite;
    if (reading.packed && covers(reading.packed, offset))
      return this.#unpack(reading, reading.packed, appetite);
    reading.dropPacked();
    const isArchived = offset < this.#log.firstOffset;
    const loaded = isArchived ? this.#copy(reading, fetched, offset) : this.#read(reading, appetite, isWarm);
    if (reading.packed === undefined) return loaded;
    return this.#unpack(reading, reading.packed, isArchived ? { ...appetite, aheadBytes: 0 } : appetite);
  }

  #read(reading: Reading, { offset, endOffset, wantedBytes, aheadBytes }: Appetite, isWarm: boolean): Loaded {
    let span = this.#log.locate(offset, endOffset - offset, wantedBytes) as Span;
    if (span.bytes <= Math.min(MAX_WINDOW_REPLY_BYTES, aheadBytes / 2)) {
      span = this.#log.locate(offset, Infinity, aheadBytes) as Span;
    }
    const slabAt = reading.allocate(SPAN_HEADROOM_BYTES + span.bytes);
    if (slabAt < 0) return undefined;
    if (!isWarm) return this.#readInBackground(reading, span, slabAt, offset);
    try {
      this.#log.read(span, this.#memory.kernel.bytes, slabAt + SPAN_HEADROOM_BYTES);
      return this.#verify(reading, span, slabAt, offset);
    } catch (error) {
      this.#memory.pool.release(slabAt);
      throw error;
    }
  }

  /** Old data may take the disk a while, and writers must not wait for that. */
  async #readInBackground(reading: Reading, span: Span, slabAt: number, offset: number): Promise<void> {
    try {
      await this.#log.readInBackground(span, this.#memory.kernel.bytes, slabAt + SPAN_HEADROOM_BYTES);
      this.#verify(reading, span, slabAt, offset);
    } catch (error) {
      this.#memory.pool.release(slabAt);
      // A segment that retention took meanwhile is no fault: the next attempt starts after it.
      if (!span.segment.isRemoved) reading.failure = error;
    }
  }

  #copy(reading: Reading, fetched: Uint8Array | undefined, offset: number): Window | undefined {
    const { kernel, pool } = this.#memory;
    const records = fetched && recordsFrom(fetched, offset);
    const slabAt = records ? reading.allocate(SPAN_HEADROOM_BYTES + records.length) : -1;
    if (records === undefined || slabAt < 0) return undefined;
    const startAt = slabAt + SPAN_HEADROOM_BYTES;
    const endAt = startAt + records.length;
    kernel.bytes.set(records, startAt);
    for (let at = startAt; at < endAt; at += recordBytes(kernel, at)) {
      if (verifyStored(kernel, at)) continue;
      pool.release(slabAt);
      throw new LogError('DAMAGED', `The archive's copy of the messages from offset ${offset} is damaged.`);
    }
    return this.#addWindow(reading, slabAt, startAt, endAt);
  }

  #verify(reading: Reading, span: Span, slabAt: number, offset: number): Window {
    const { kernel } = this.#memory;
    const { startAt, endAt } = this.#log.checkSpan(kernel, span, slabAt + SPAN_HEADROOM_BYTES, offset);
    return this.#addWindow(reading, slabAt, startAt, endAt);
  }

  #addWindow(reading: Reading, slabAt: number, startAt: number, endAt: number): Window {
    const { kernel } = this.#memory;
    const firstOffset = readU64(kernel.view, startAt + RecordHeader.firstOffsetAt);
    let nextOffset = firstOffset;
    let hasPacked = false;
    for (let at = startAt; at < endAt; at += recordBytes(kernel, at)) {
      nextOffset += recordSpan(kernel.view, at);
      hasPacked ||= isPacked(kernel, at);
    }
    const window = { slabAt, startAt, endAt, firstOffset, nextOffset };
    if (hasPacked) reading.packed = window;
    else reading.windows.push(window);
    return window;
  }

  /** Trades `packed` for a window of plain records. */
  #unpack(reading: Reading, packed: Window, appetite: Appetite): Loaded {
    const { kernel, pool, compressor } = this.#memory;
    const unpacking = new Unpacking(kernel, packed, appetite);
    let { slabAt, startAt } = packed;
    if (unpacking.fitsInPlace) {
      reading.packed = undefined;
    } else {
      unpacking.copyOut();
      reading.dropPacked();
      slabAt = reading.allocate(SPAN_HEADROOM_BYTES + unpacking.plainBytes);
      if (slabAt < 0) return undefined;
      startAt = slabAt + SPAN_HEADROOM_BYTES;
    }
    try {
      const window = unpacking.writeTo(slabAt, startAt, this.#log, compressor);
      if (window instanceof Promise) return this.#awaitInflated(reading, slabAt, window);
      reading.windows.push(window);
      return window;
    } catch (error) {
      pool.release(slabAt);
      throw error;
    }
  }

  async #awaitInflated(reading: Reading, slabAt: number, window: Promise<Window>): Promise<void> {
    try {
      reading.windows.push(await window);
    } catch (error) {
      this.#memory.pool.release(slabAt);
      reading.failure = error;
    }
  }
}
