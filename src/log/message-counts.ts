import { firstIndexWhere } from '../base/integers.js';
import type { PartitionLog } from './partition-log.js';
import type { Segment } from './segment.js';
import type { SegmentSearch } from './segment-search.js';

/** Counts a log's messages, where some offsets may hold none. A log without gaps needs only a subtraction. */
export class MessageCounts {
  readonly #log: PartitionLog;
  readonly #segments: readonly Segment[];
  readonly #search: SegmentSearch;
  #sealedGapCount = 0;
  /** The gaps in front of a start in mid-segment. */
  #hidden: { readonly segment: Segment; readonly gapCount: number } | undefined;

  /** `segments` is the log's own list, which it keeps changing. */
  constructor(log: PartitionLog, segments: readonly Segment[], search: SegmentSearch) {
    this.#log = log;
    this.#segments = segments;
    this.#search = search;
  }

  get gapCount(): number {
    const gapCount = this.#sealedGapCount + (this.#segments.at(-1)?.gapCount ?? 0);
    if (gapCount === 0) return 0;
    const [first] = this.#segments;
    if (first === undefined || first.firstOffset === this.#log.firstOffset) return gapCount;
    return gapCount - (this.#hidden?.segment === first ? this.#hidden.gapCount : first.gapCount);
  }

  /** Reads the headers of the indexes, and no segment. One that is lost waits for `recount`. */
  open(): void {
    if (!this.#log.mayHaveGaps) return;
    for (const segment of this.#segments) {
      try {
        segment.readIndex();
      } catch {
        // Whoever next needs the index hears why.
      }
    }
    this.tally();
  }

  /** It follows each change of the list. */
  tally(): void {
    const segments = this.#segments;
    this.#sealedGapCount = 0;
    for (let at = 0; at < segments.length - 1; at++)
      this.#sealedGapCount += (segments[at] as Segment).gapCount;
    this.#hidden = this.#hidden?.segment === segments[0] ? this.#hidden : undefined;
  }

  /** Makes `gapCount` exact: it rebuilds lost indexes, and looks into the segment that the log starts in. */
  async recount(): Promise<void> {
    if (!this.#log.mayHaveGaps) return;
    await this.#untilSettled(async () => {
      const [segment] = this.#segments;
      const gapCount = segment && (await this.#search.gapsBefore(segment, this.#log.firstOffset));
      this.#hidden = segment && gapCount !== undefined ? { segment, gapCount } : undefined;
      return gapCount;
    });
  }

  /** Of the messages at or after `offset`: at once, never too low, and zero only at the end. */
  estimateFrom(offset: number): number {
    const from = Math.max(offset, this.#log.firstOffset);
    let count = this.#log.nextOffset - from;
    if (count <= 0 || this.gapCount === 0) return Math.max(0, count);
    const at = this.#indexOf(from);
    const { nextOffset, messageCount } = this.#segments[at] as Segment;
    count = Math.min(nextOffset - from, messageCount) + this.#countInSegmentsFrom(at + 1);
    return Math.max(1, count);
  }

  /** Of the messages at or after `offset`. */
  async countFrom(offset: number): Promise<number> {
    const log = this.#log;
    if (!this.#log.mayHaveGaps) return Math.max(0, log.nextOffset - Math.max(offset, log.firstOffset));
    return this.#untilSettled(() => this.#countFrom(offset));
  }

  /** Where the newest `count` messages below `endOffset` start, or the first offset if there are fewer. */
  async offsetOfLast(count: number, endOffset: number): Promise<number> {
    const log = this.#log;
    if (!this.#log.mayHaveGaps || count === 0) return Math.max(log.firstOffset, endOffset - count);
    const offset = await this.#untilSettled(async () => {
      if (endOffset <= log.firstOffset) return 0;
      const end = Math.min(endOffset, log.nextOffset);
      let at = this.#indexOf(end);
      const last = this.#segments[at] as Segment;
      const gapCount = await this.#search.gapsBefore(last, end);
      if (gapCount === undefined) return undefined;
      let skipped = end - last.firstOffset - gapCount - count;
      while (skipped < 0 && at > 0) skipped += this.#segments[--at]?.messageCount ?? 0;
      const segment = this.#segments[at];
      return skipped < 0 || segment === undefined ? 0 : this.#search.offsetOfMessage(segment, skipped);
    });
    return Math.max(log.firstOffset, offset);
  }

  async #countFrom(offset: number): Promise<number | undefined> {
    const from = Math.max(offset, this.#log.firstOffset);
    if (from >= this.#log.nextOffset) return 0;
    const at = this.#indexOf(from);
    const segment = this.#segments[at] as Segment;
    const gapCount = await this.#search.gapsBefore(segment, from);
    if (gapCount === undefined) return undefined;
    return this.#countInSegmentsFrom(at) - (from - segment.firstOffset - gapCount);
  }

  /** Runs `count` with every index in place, and again if the log's start moved or a rewrite came meanwhile. */
  async #untilSettled(count: () => Promise<number | undefined>): Promise<number> {
    const log = this.#log;
    for (;;) {
      const { firstOffset, rewriteCount } = log;
      const [first] = this.#segments;
      if (first === undefined) return 0;
      for (const segment of this.#segments.filter(({ isIndexed }) => !isIndexed))
        await this.#search.gapsBefore(segment, 0);
      this.tally();
      const found = await count();
      const isSettled =
        firstOffset === log.firstOffset && rewriteCount === log.rewriteCount && first === this.#segments[0];
      if (found !== undefined && isSettled) return found;
    }
  }

  #indexOf(offset: number): number {
    const segments = this.#segments;
    return firstIndexWhere(segments.length, (at) => (segments[at] as Segment).firstOffset > offset) - 1;
  }

  #countInSegmentsFrom(first: number): number {
    let count = 0;
    for (let at = first; at < this.#segments.length; at++)
      count += (this.#segments[at] as Segment).messageCount;
    return count;
  }
}
