import assert from 'node:assert';
import { copyShared } from '../../base/shared-memory.js';
import type { Kernel } from '../../kernel/kernel.js';
import { recordHeaderBytes, recordSpan } from '../../kernel/records.js';
import { isCompressed, plainBytes, recordAt } from '../../log/packed-record.js';
import type { PartitionLog } from '../../log/partition-log.js';
import { recordBytes } from '../../log/record-writer.js';
import type { Window } from '../messages.js';
import type { Compressor } from './compression/compressor.js';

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
