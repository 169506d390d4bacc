import assert from 'node:assert';
import { readU64 } from '../../base/integers.js';
import { copyShared } from '../../base/shared-memory.js';
import { inflatedRecord } from '../../kernel/kafka-batches.js';
import type { Kernel } from '../../kernel/kernel.js';
import { RecordHeader } from '../../kernel/layouts.js';
import { recordHeaderBytes, recordSpan } from '../../kernel/records.js';
import { isCompressed, plainBytes, recordAt } from '../../log/packed-record.js';
import type { PartitionLog } from '../../log/partition-log.js';
import { recordBytes } from '../../log/record-writer.js';
import type { Window } from '../messages.js';
import type { Compressor } from './compression/compressor.js';
import type { Reader, ReadMemory } from './read-memory.js';
import type { Reading } from './reading.js';

/** What a poll can use, in plain bytes: up to `endOffset` the greater of the two, and past it `aheadBytes`. */
export interface Appetite {
  readonly offset: number;
  readonly endOffset: number;
  readonly wantedBytes: number;
  readonly aheadBytes: number;
}

/** Some records of a window that holds packed ones, on their way to a window of plain ones. */
export class Unpacking {
  readonly plainBytes: number = 0;
  /** Decrypted records are smaller than stored ones, so unless one is compressed they need no other slab. */
  readonly fitsInPlace: boolean = true;
  readonly #kernel: Kernel;
  readonly #firstOffset: number;
  readonly #records: { stored: Buffer; readonly bytes: number; readonly nextOffset: number }[] = [];

  /** It takes the record with `offset`, then as many as there is room for, however well they were compressed. */
  constructor(kernel: Kernel, packed: Window, { offset, endOffset, wantedBytes, aheadBytes }: Appetite) {
    this.#kernel = kernel;
    this.#firstOffset = packed.firstOffset;
    for (
      let at = packed.startAt, next = packed.firstOffset;
      at < packed.endAt;
      at += recordBytes(kernel, at)
    ) {
      const bytes = plainBytes(kernel, at);
      const roomBytes = next < endOffset ? Math.max(wantedBytes, aheadBytes) : aheadBytes;
      if (this.#records.length > 0 && this.plainBytes + bytes > roomBytes) break;
      next += recordSpan(kernel.view, at);
      if (next <= offset) {
        this.#firstOffset = next;
        continue;
      }
      this.#records.push({ stored: recordAt(kernel, at), bytes, nextOffset: next });
      this.plainBytes += bytes;
      this.fitsInPlace &&= !isCompressed(kernel, at);
    }
  }

  /** Frees the packed window for release, so that a poll never needs more of the pool than for plain records. */
  copyOut(): void {
    for (const record of this.#records) {
      const copy = Buffer.allocUnsafe(record.stored.length);
      copyShared(copy, 0, record.stored, 0, copy.length);
      record.stored = copy;
    }
  }

  /**
   * Writes the plain records from `startAt`. It fails only for the first: a later one's fault ends the window, and is
   * left for the poll that starts there. The slab is in use until a promise has settled.
   */
  writeTo(
    slabAt: number,
    startAt: number,
    log: PartitionLog,
    compressor: Compressor,
  ): Window | Promise<Window> {
    const kernel = this.#kernel;
    const firstOffset = this.#firstOffset;
    const window = { slabAt, startAt, endAt: startAt, firstOffset, nextOffset: firstOffset };
    const inflations: Promise<Window | undefined>[] = [];
    try {
      for (const { stored, bytes, nextOffset } of this.#records) {
        const deflatedBytes = log.decrypt(stored, kernel, window.endAt);
        if (deflatedBytes > 0) {
          const before = { ...window };
          const headerBytes = recordHeaderBytes(kernel.view, window.endAt);
          const inflation = compressor.inflate(
            window.endAt + headerBytes,
            deflatedBytes,
            bytes - headerBytes,
          );
          inflations.push(inflation.then((isWhole) => (isWhole ? undefined : before)));
        }
        window.endAt += bytes;
        window.nextOffset = nextOffset;
      }
    } catch (error) {
      if (window.endAt === startAt) throw error;
    }
    if (inflations.length === 0) return window;
    return Promise.all(inflations).then((shortened) => {
      const good = shortened.find((before) => before !== undefined) ?? window;
      if (good.endAt > startAt) return good;
      // The log puts the fault into words.
      log.unpack(this.#records[0]?.stored as Buffer, kernel, startAt);
      return assert.fail('a record inflated only at the second try');
    });
  }
}

const isInflated = (window: Window): boolean => 'isInflated' in window;

/** Inflates one partition's Kafka batches for readers of other protocols, and keeps the last for the next poll. */
export class InflatedBatches implements Reader {
  readonly #memory: ReadMemory;

  constructor(memory: ReadMemory) {
    this.#memory = memory;
  }

  /** A window of just that record, which the reading holds. Undefined if there is no memory. */
  windowOf(reading: Reading, recordAt: number): Window | undefined {
    const { kernel, pool } = this.#memory;
    const firstOffset = readU64(kernel.view, recordAt + RecordHeader.firstOffsetAt);
    let window = reading.windows.find((read) => read.firstOffset === firstOffset && isInflated(read));
    if (window) return window;
    if (kernel.replyCount > 0 && reading.hasReadEnough) return undefined;
    window = this.#memory.windowOf(this);
    if (window?.firstOffset === firstOffset) {
      pool.retain(window.slabAt);
    } else {
      const record = inflatedRecord(kernel.view, recordAt);
      const slabAt = reading.allocate(record.length);
      if (slabAt < 0) return undefined;
      copyShared(kernel.bytes, slabAt, record, 0, record.length);
      const nextOffset = firstOffset + recordSpan(kernel.view, recordAt);
      const endAt = slabAt + record.length;
      window = { slabAt, startAt: slabAt, endAt, firstOffset, nextOffset, isInflated: true } as Window;
    }
    reading.windows.push(window);
    return window;
  }

  /** Call it once the reply is made, as it may push out a window that the reply takes from. */
  keepLast({ windows }: Reading): void {
    const window = windows.findLast(isInflated);
    if (window && !this.#memory.pool.isOverflow(window.slabAt)) this.#memory.keepWindow(this, window);
  }

  /** The partition's reader does that for it. */
  tidy(): boolean {
    return false;
  }

  dropCopies(): void {
    this.#memory.dropWindow(this);
  }
}
