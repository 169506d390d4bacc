/** The questions about a segment that may take more than its index to answer. None of them holds up its thread. */
import { Field, UNKNOWN_TIME } from './index-format.js';
import { whenIndexed } from './index-rebuild.js';
import type { PartitionLog } from './partition-log.js';
import { largestProducerTime, producerTimes } from './producer-times.js';
import type { WalkStep } from './record-walk.js';
import type { Segment } from './segment.js';
import { INDEX_INTERVAL_BYTES } from './segment-index.js';

/** Runs a step that may need an index or the disk, and turns what it throws into the log's errors. */
export type Reading = <T>(read: () => T) => T;

/** Each search gives undefined if its segment was removed or replaced meanwhile. */
export class SegmentSearch {
  readonly #log: PartitionLog;
  readonly #reading: Reading;

  constructor(log: PartitionLog, reading: Reading) {
    this.#log = log;
    this.#reading = reading;
  }

  /** How many of the segment's offsets below `offset` hold no message. */
  async gapsBefore(segment: Segment, offset: number): Promise<number | undefined> {
    const from = await this.#indexed(segment, () => segment.entryUpTo(Field.offset, offset));
    if (from === undefined || segment.gapCount === 0 || offset <= segment.firstOffset) return from && 0;
    let { gapCount } = from;
    await this.#walk(segment, from, INDEX_INTERVAL_BYTES, (step) => {
      const end = Math.min(offset, step.firstOffset + step.span);
      if (end === step.firstOffset + step.span) gapCount += step.span - step.messageCount;
      else if (step.messageCount < step.span)
        gapCount += end - step.firstOffset - this.#offsetsIn(step).filter((held) => held < end).length;
      return end === offset;
    });
    return segment.isRemoved ? undefined : gapCount;
  }

  /** The offset of the segment's message that has `count` of them before it. */
  async offsetOfMessage(segment: Segment, count: number): Promise<number | undefined> {
    const from = await this.#indexed(segment, () => segment.entryUpToMessage(count));
    if (from === undefined || segment.gapCount === 0) return from && segment.firstOffset + count;
    let left = count - (from.offset - segment.firstOffset - from.gapCount);
    let found = segment.nextOffset;
    await this.#walk(segment, from, INDEX_INTERVAL_BYTES, (step) => {
      const isHere = left < step.messageCount;
      if (!isHere) left -= step.messageCount;
      else if (step.messageCount === step.span) found = step.firstOffset + left;
      else found = this.#offsetsIn(step)[left] ?? step.firstOffset;
      return isHere;
    });
    return segment.isRemoved ? undefined : found;
  }

  /** The first offset from `fromOffset` on with a producer's time of `timestamp` or later, or the segment's end. */
  async offsetAtProducerTime(segment: Segment, timestamp: number, fromOffset: number) {
    await this.#learnProducerTimes(segment);
    const from = await this.#indexed(segment, () => segment.entryUpTo(Field.producerTime, timestamp - 1));
    let found = segment.nextOffset;
    if (from === undefined || segment.producerTime < timestamp) return from && found;
    await this.#walk(segment, from, undefined, (step) => {
      const end = step.firstOffset + step.span;
      if (step.state === 'setAside' || step.producerTime < timestamp || (end <= fromOffset && step.span > 0))
        return false;
      // Damage may hide it.
      let offset = step.state === 'damaged' ? Math.max(fromOffset, step.firstOffset) : undefined;
      if (step.state === 'good' && step.messageCount > 0) {
        this.#log.visitPlain(step.kernel, step.at, ({ view }, at) => {
          for (const message of producerTimes(view, at))
            if (message.offset >= fromOffset && message.timestamp >= timestamp) offset ??= message.offset;
        });
      }
      found = offset ?? Math.max(found, end);
      return offset !== undefined;
    });
    return segment.isRemoved ? undefined : found;
  }

  /** Of the messages from `fromOffset` on. */
  async largestProducerTime(segment: Segment, fromOffset: number): Promise<number> {
    await this.#learnProducerTimes(segment);
    if (segment.producerTime !== UNKNOWN_TIME && segment.firstOffset >= fromOffset)
      return segment.producerTime;
    let largest = 0;
    await this.#walk(segment, { position: 0, offset: segment.firstOffset }, undefined, (step) => {
      if (step.state !== 'good' || step.producerTime <= largest) return false;
      this.#log.visitPlain(step.kernel, step.at, ({ view }, at) => {
        for (const { offset, timestamp } of producerTimes(view, at))
          if (offset >= fromOffset) largest = Math.max(largest, timestamp);
      });
      return false;
    });
    return largest;
  }

  /** A version-1 record does not state its largest time. A sealed segment's are read once, into its index. */
  async #learnProducerTimes(segment: Segment): Promise<void> {
    await this.#indexed(segment, () => segment.readIndex());
    const isSealed = segment.firstOffset < this.#log.activeOffset;
    if (!isSealed || segment.isRemoved || segment.producerTime !== UNKNOWN_TIME) return;
    const rebuilt = segment.learnProducerTimes(({ kernel, at }) => {
      let largest = 0;
      this.#log.visitPlain(kernel, at, ({ view }, plainAt) => {
        largest = largestProducerTime(view, plainAt);
      });
      return largest;
    });
    await rebuilt.catch((error) => this.#fail(error));
  }

  #indexed<T>(segment: Segment, search: () => T): Promise<T | undefined> {
    return whenIndexed(() => this.#reading(() => (segment.isRemoved ? undefined : search())));
  }

  /** Until `visit` returns true. */
  async #walk(
    segment: Segment,
    { position, offset }: { position: number; offset: number },
    sliceBytes: number | undefined,
    visit: (step: WalkStep) => boolean,
  ): Promise<void> {
    const place = { position, offset };
    let isDone = false;
    const visitStep = (step: WalkStep) => {
      isDone ||= visit(step);
    };
    while (!isDone && place.position < segment.sizeBytes && !segment.isRemoved)
      await segment.walkSlice(place, false, visitStep, sliceBytes).catch((error) => this.#fail(error));
  }

  #offsetsIn({ state, kernel, at, messageCount }: WalkStep): number[] {
    const offsets: number[] = [];
    if (state !== 'good' || messageCount === 0) return offsets;
    this.#log.visitPlain(kernel, at, ({ view }, plainAt) => {
      for (const { offset } of producerTimes(view, plainAt)) offsets.push(offset);
    });
    return offsets;
  }

  #fail(error: unknown): never {
    return this.#reading(() => {
      throw error;
    });
  }
}
