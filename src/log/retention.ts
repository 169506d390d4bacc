import { Ages } from './ages.js';
import type { LogStore } from './log-store.js';
import type { Segment } from './segment.js';

/** Whole segments expire, so one is sealed once it spans this much of the expiry. */
const SEGMENT_SHARE_OF_EXPIRY = 0.1;

/** `Infinity` switches a limit off. */
export interface Retention {
  readonly expiryMs: number;
  readonly maxBytes: number;
}

/** Decides which of a log's segments have been kept long enough. Dating one may throw `IndexLost`. */
export class RetentionJudge {
  readonly ages: Ages;
  readonly #store: LogStore;
  readonly #directory: string;
  #hasWarnedOfTime = false;

  constructor(store: LogStore, directory: string) {
    this.ages = new Ages(store.steadyNow());
    this.#store = store;
    this.#directory = directory;
  }

  /** How many of the oldest must go. The last is being written, and goes only by its age. */
  countOverdue(segments: readonly Segment[], sizeBytes: number, { expiryMs, maxBytes }: Retention): number {
    const cutoff = this.#store.steadyNow() - expiryMs * 1000;
    let bytes = sizeBytes;
    let count = 0;
    for (const segment of segments) {
      const isOverSize = bytes > maxBytes && count < segments.length - 1;
      if (!isOverSize && !(cutoff > 0 && this.lastWriteOf(segment) <= cutoff)) break;
      bytes -= segment.sizeBytes;
      count += 1;
    }
    return count;
  }

  lastWriteOf(segment: Segment): number {
    if (!Number.isNaN(segment.lastWriteAt)) return segment.lastWriteAt;
    return this.ages.writtenAt(segment.readIndex().lastTimestamp, segment.nextOffset);
  }

  /** Whether the segment's first message would outstay its expiry by too much if more were added. */
  spansEnough(active: Segment | undefined, { expiryMs }: Retention): boolean {
    if (active === undefined || active.sizeBytes === 0 || expiryMs === Infinity) return false;
    const firstWriteAt = Number.isNaN(active.firstWriteAt)
      ? this.ages.writtenAt(active.firstTimestamp, active.firstOffset + 1)
      : active.firstWriteAt;
    return this.#store.steadyNow() - firstWriteAt >= expiryMs * 1000 * SEGMENT_SHARE_OF_EXPIRY;
  }

  /** Warns once each time that the log's stamps get ahead of the clock. */
  noteFalseTime(timestamp: number | undefined): void {
    if (timestamp !== undefined && !this.#hasWarnedOfTime) {
      const file = this.#directory;
      const time = new Date(timestamp / 1000).toISOString();
      const message = `Messages in ${file} are stamped ${time}, which is ahead of the clock. They expire by how long they have been kept. New ones get that time too, until it has come or the partition is empty.`;
      this.#store.report('warn', message, { file });
    }
    this.#hasWarnedOfTime = timestamp !== undefined;
  }
}
