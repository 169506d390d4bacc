/** What a partition keeps of its work for readers of another protocol than the writer's. */
import { readU64 } from '../../base/integers.js';
import { copyShared } from '../../base/shared-memory.js';
import { inflatedRecord } from '../../kernel/kafka-batches.js';
import { type FrameFormat, RecordHeader } from '../../kernel/layouts.js';
import { recordSpan } from '../../kernel/records.js';
import type { Window } from '../messages.js';
import type { ReadMemory } from './read-memory.js';
import type { Reading } from './reading.js';

const isInflated = (window: Window): boolean => 'isInflated' in window;

/** Inflates Kafka's batches, and keeps the last for the next poll. */
export class InflatedBatches {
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
}

/** Readers that follow the end of a log all ask for the same messages, so only the first need convert them. */
export class LastConversion {
  readonly #memory: ReadMemory;
  #format: FrameFormat | undefined;

  constructor(memory: ReadMemory) {
    this.#memory = memory;
  }

  /** Fills a reply from the last one, if that was the same. */
  copyTo(reply: Window, format: FrameFormat): boolean {
    const last = this.#memory.windowOf(this);
    const bytes = reply.endAt - reply.startAt;
    const isSame =
      format === this.#format &&
      last?.firstOffset === reply.firstOffset &&
      last.nextOffset === reply.nextOffset &&
      last.endAt - last.startAt === bytes;
    if (isSame) this.#memory.kernel.copy(reply.startAt, last.startAt, bytes);
    return isSame;
  }

  keep(reply: Window, format: FrameFormat): void {
    if (this.#memory.pool.isOverflow(reply.slabAt)) return;
    this.#format = format;
    this.#memory.keepWindow(this, reply);
  }
}
