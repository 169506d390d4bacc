import type { Segment } from './segment.js';
import type { SegmentList } from './segment-list.js';
import type { SegmentSearch } from './segment-search.js';

/** Counts a log's messages, where some offsets may hold none. A log without gaps needs only a subtraction. */
export class MessageCounts {
  readonly #list: SegmentList;
  readonly #segments: readonly Segment[];
  readonly #search: SegmentSearch;
  /** The gaps in front of a start in mid-segment. */
  #hidden: { readonly segment: Segment; readonly gapCount: number } | undefined;

  constructor(list: SegmentList, search: SegmentSearch) {
    this.#list = list;
    this.#segments = list.all;
    this.#search = search;
    if (list.mayHaveGaps) this.#readIndexes();
  }

  get #nextOffset(): number {
    return this.#segments.at(-1)?.nextOffset ?? 0;
  }

  get gapCount(): number {
    const gapCount = this.#list.sealedGapCount + (this.#segments.at(-1)?.gapCount ?? 0);
    if (gapCount === 0) return 0;
    const [first] = this.#segments;
    if (first === undefined || first.firstOffset === this.#list.firstOffset) return gapCount;
    return gapCount - (this.#hidden?.segment === first ? this.#hidden.gapCount : first.gapCount);
  }

  /** Reads the headers of the indexes, and no segment. One that is lost waits for `recount`. */
  #readIndexes(): void {
    for (const segment of this.#segments) {
      try {
        segment.readIndex();
      } catch {
        // Whoever next needs the index hears why.
      }
    }
    this.#list.tally();
  }

  /** Makes `gapCount` exact: it rebuilds lost indexes, and looks into the segment that the log starts in. */
  async recount(): Promise<void> {
    if (!this.#list.mayHaveGaps) return;
    await this.#untilSettled(async () => {
      const [segment] = this.#segments;
      const gapCount = segment && (await this.#search.gapsBefore(segment, this.#list.firstOffset));
      this.#hidden = segment && gapCount !== undefined ? { segment, gapCount } : undefined;
      return gapCount;
    });
  }

  /** Of the messages at or after `offset`: at once, never too low, and zero only at the end. */
  estimateFrom(offset: number): number {
    const from = Math.max(offset, this.#list.firstOffset);
    let count = this.#nextOffset - from;
    if (count <= 0 || this.gapCount === 0) return Math.max(0, count);
    const at = this.#list.indexOf(from);
    const { nextOffset, messageCount } = this.#segments[at] as Segment;
    count = Math.min(nextOffset - from, messageCount) + this.#countInSegmentsFrom(at + 1);
    return Math.max(1, count);
  }

  /** Of the messages at or after `offset`. */
  async countFrom(offset: number): Promise<number> {
    const list = this.#list;
    if (!this.#list.mayHaveGaps) return Math.max(0, this.#nextOffset - Math.max(offset, list.firstOffset));
    return this.#untilSettled(() => this.#countFrom(offset));
  }

  /** Where the newest `count` messages below `endOffset` start, or the first offset if there are fewer. */
  async offsetOfLast(count: number, endOffset: number): Promise<number> {
    const list = this.#list;
    if (!this.#list.mayHaveGaps || count === 0) return Math.max(list.firstOffset, endOffset - count);
    const offset = await this.#untilSettled(async () => {
      if (endOffset <= list.firstOffset) return 0;
      const end = Math.min(endOffset, this.#nextOffset);
      let at = this.#list.indexOf(end);
      const last = this.#segments[at] as Segment;
      const gapCount = await this.#search.gapsBefore(last, end);
      if (gapCount === undefined) return undefined;
      let skipped = end - last.firstOffset - gapCount - count;
      while (skipped < 0 && at > 0) skipped += this.#segments[--at]?.messageCount ?? 0;
      const segment = this.#segments[at];
      return skipped < 0 || segment === undefined ? 0 : this.#search.offsetOfMessage(segment, skipped);
    });
    return Math.max(list.firstOffset, offset);
  }

  async #countFrom(offset: number): Promise<number | undefined> {
    const from = Math.max(offset, this.#list.firstOffset);
    if (from >= this.#nextOffset) return 0;
    const at = this.#list.indexOf(from);
    const segment = this.#segments[at] as Segment;
    const gapCount = await this.#search.gapsBefore(segment, from);
    if (gapCount === undefined) return undefined;
    return this.#countInSegmentsFrom(at) - (from - segment.firstOffset - gapCount);
  }

  /** Runs `count` with every index in place, and again if the log's start moved or a rewrite came meanwhile. */
  async #untilSettled(count: () => Promise<number | undefined>): Promise<number> {
    const list = this.#list;
    for (;;) {
      const { firstOffset, rewriteCount } = list;
      const [first] = this.#segments;
      if (first === undefined) return 0;
      for (const segment of this.#segments.filter(({ isIndexed }) => !isIndexed))
        await this.#search.gapsBefore(segment, 0);
      this.#list.tally();
      const found = await count();
      const isSettled =
        firstOffset === list.firstOffset && rewriteCount === list.rewriteCount && first === this.#segments[0];
      if (found !== undefined && isSettled) return found;
    }
  }

  #countInSegmentsFrom(first: number): number {
    let count = 0;
    for (let at = first; at < this.#segments.length; at++)
      count += (this.#segments[at] as Segment).messageCount;
    return count;
  }
}
