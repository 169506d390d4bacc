import { firstIndexWhere, readU64 } from '../base/integers.js';
import type { Kernel } from '../kernel/kernel.js';
import { RecordHeader } from '../kernel/layouts.js';
import { recordCount, recordSpan } from '../kernel/records.js';
import { PooledFile } from './file-pool.js';
import { type Checkpoint, Field } from './index-format.js';
import type { LogStore } from './log-store.js';
import { GAPS_STEM } from './marks.js';
import { type PartitionFiles, type SegmentName, segmentStem } from './partition-files.js';
import { Preallocation } from './preallocation.js';
import { statedProducerTime } from './producer-times.js';
import { type WalkStep, walkRecords } from './record-walk.js';
import { recordBytes } from './record-writer.js';
import { BadIndex, INDEX_INTERVAL_BYTES, SegmentIndex } from './segment-index.js';
import { readSpanInBackground } from './span-reader.js';

/** How much of a file is walked between two turns of the event loop. */
const SLICE_BYTES = 256 * 1024;
/** Nobody looks at what is read into it, so all walks share it. */
let prefetched: Uint8Array | undefined;

/** Where a walk stands: at a record, which holds `offset` first. */
export interface Place {
  position: number;
  offset: number;
}

/** A place that the index names. */
export interface IndexedPlace extends Readonly<Place> {
  /** Of the segment's records in front of it. */
  readonly gapCount: number;
}

/** A search cannot be made until the segment's index has been rebuilt. */
export class IndexLost extends Error {
  readonly segment: Segment;

  constructor(segment: Segment) {
    super(`The index ${segment.index.path} is missing or damaged.`);
    this.segment = segment;
  }
}

/** A run of whole records in one segment. */
export interface Span {
  readonly segment: Segment;
  readonly position: number;
  readonly bytes: number;
  /** That of the first record in it. */
  readonly firstOffset: number;
}

/** One file of records, and its index. A sealed one is not opened until it is read. */
export class Segment {
  readonly firstOffset: number;
  readonly file: PooledFile;
  readonly index: SegmentIndex;
  readonly preallocation: Preallocation;
  /** Its name says that earlier segments may not be on disk, so it counts only if it continues them. */
  isPending: boolean;
  isNameDurable = true;
  isRemoved = false;
  sizeBytes = 0;
  syncedBytes = 0;
  nextOffset: number;
  /** Until it has a record, that of the segment before. */
  lastTimestamp = 0;
  /** By the steady clock, if this process made the first write and the last. */
  firstWriteAt = Number.NaN;
  lastWriteAt = Number.NaN;
  /** Reads in the background, which a removal waits for. */
  reads: Set<Promise<unknown>> | undefined;
  readonly #store: LogStore;
  readonly #files: PartitionFiles;
  /** `rebuilt` lasts until a search has succeeded. */
  #indexState: 'unread' | 'lost' | 'rebuilt' | 'ready' = 'ready';
  #rebuilding: Promise<void> | undefined;
  #hasLearnedProducerTimes = false;

  constructor(store: LogStore, files: PartitionFiles, name: SegmentName, mode: 'read' | 'write' | 'create') {
    const stem = segmentStem(name.firstOffset);
    this.#store = store;
    this.#files = files;
    this.firstOffset = name.firstOffset;
    this.nextOffset = name.firstOffset;
    this.isPending = name.isPending;
    this.file = new PooledFile(store.disk, files.segmentPath(name), name.isLost ? 'create' : mode);
    this.preallocation = new Preallocation(this.file);
    this.index = new SegmentIndex(store, files.path(stem, 'index'), name.firstOffset);
  }

  /** How many of its offsets hold no message. Until its index is read or rebuilt, it may be too low. */
  get gapCount(): number {
    return this.index.gapCount;
  }

  get isIndexed(): boolean {
    return this.#indexState === 'ready' || this.#indexState === 'rebuilt';
  }

  /** False if its partition has never had one. */
  get mayHaveGaps(): boolean {
    return this.#files.hasSideFile(GAPS_STEM);
  }

  get messageCount(): number {
    return this.nextOffset - this.firstOffset - this.gapCount;
  }

  /** The largest that a producer gave, or `UNKNOWN_TIME`. It needs the index. */
  get producerTime(): number {
    return this.index.producerTime;
  }

  /** Takes it as wholly synced and ending before `nextOffset`, and reads nothing. */
  assumeSealed(nextOffset: number): void {
    this.sizeBytes = this.#store.disk.sizeOf(this.file.path) ?? 0;
    this.syncedBytes = this.sizeBytes;
    this.nextOffset = nextOffset;
    this.#indexState = 'unread';
  }

  /** Makes the index and `lastTimestamp` of a sealed segment real, or throws `IndexLost`. */
  readIndex(): this {
    if (this.#indexState === 'unread') {
      const checkpoint = this.index.resume();
      const isWhole = checkpoint?.sizeBytes === this.sizeBytes;
      if (isWhole) this.lastTimestamp = checkpoint.lastTimestamp;
      else this.index.clear();
      this.#indexState = isWhole ? 'ready' : 'lost';
    }
    if (this.#indexState === 'lost') throw new IndexLost(this);
    return this;
  }

  /** As `readIndex`, but it rebuilds a lost one on the spot. */
  load(): this {
    try {
      return this.readIndex();
    } catch (error) {
      if (!(error instanceof IndexLost)) throw error;
      this.rebuildIndex();
      return this;
    }
  }

  checkpoint(): Checkpoint {
    const { nextOffset, lastTimestamp, sizeBytes, index } = this;
    return {
      nextOffset,
      lastTimestamp,
      sizeBytes,
      entryCount: index.count,
      nextEntryPosition: index.nextEntryPosition,
      gapCount: index.gapCount,
      producerTime: index.producerTime,
    };
  }

  /** Gives it its final name. Every earlier segment must be durable. */
  confirm(): void {
    const path = this.#files.path(segmentStem(this.firstOffset), 'log');
    this.#store.disk.rename(this.file.path, path);
    this.file.path = path;
    this.isPending = false;
  }

  walk(
    position: number,
    offset: number,
    headersOnly: boolean,
    endPosition = this.sizeBytes,
  ): Generator<WalkStep> {
    const { mayHaveGaps } = this;
    return walkRecords(this.#store, this.file, { position, offset, endPosition, headersOnly, mayHaveGaps });
  }

  /**
   * Walks a little way from `place`, and moves it on. The bytes are first read off this thread, so the walk finds
   * them in the system's cache. It does nothing once the segment is removed.
   */
  async walkSlice(
    place: Place,
    headersOnly: boolean,
    visit: (step: WalkStep) => void,
    sliceBytes = SLICE_BYTES,
  ): Promise<void> {
    const { position, offset } = place;
    // Twice the slice, to cover what the walk reads ahead.
    prefetched ??= new Uint8Array(2 * SLICE_BYTES);
    const bytes = Math.min(2 * sliceBytes, this.sizeBytes - position);
    if (this.isRemoved) return;
    await readSpanInBackground({ segment: this, position, bytes, firstOffset: offset }, prefetched, 0);
    for (const step of this.isRemoved ? [] : this.walk(position, offset, headersOnly)) {
      visit(step);
      place.position += step.bytes;
      place.offset += step.span;
      if (place.position >= position + sliceBytes) break;
    }
  }

  note(step: WalkStep): void {
    this.lastTimestamp = Math.max(this.lastTimestamp, step.timestamp);
    this.#index(step, this.lastTimestamp, step.producerTime);
  }

  #index(
    { position, bytes, firstOffset, span, messageCount }: WalkStep,
    timestamp: number,
    producerTime: number,
  ): void {
    this.index.noteRecord(position, bytes, firstOffset, timestamp, span - messageCount, producerTime);
  }

  noteAppended(kernel: Kernel, recordAt: number): void {
    const { view } = kernel;
    const bytes = recordBytes(kernel, recordAt);
    const span = recordSpan(view, recordAt);
    this.lastTimestamp = Math.max(this.lastTimestamp, readU64(view, recordAt + RecordHeader.timestampAt));
    // A rebuild will come to this record by itself.
    if (this.#indexState !== 'lost')
      this.index.noteRecord(
        this.sizeBytes,
        bytes,
        this.nextOffset,
        this.lastTimestamp,
        span - recordCount(view, recordAt),
        statedProducerTime(view, recordAt),
      );
    this.sizeBytes += bytes;
    this.nextOffset += span;
  }

  locate(offset: number, count: number, maxBytes: number): Span {
    return this.#withIndex(() => {
      const { index } = this;
      const after = index.countUpTo(Field.offset, offset);
      const position = after === 0 ? 0 : this.#boundary(after - 1);
      let end = after;
      const nextOffset = after < index.count ? index.get(after, Field.offset) : Infinity;
      if (nextOffset < offset + count && this.#boundary(after) - position < maxBytes) {
        end = index.countUpTo(Field.offset, offset + count - 1);
        const limit = position + maxBytes + INDEX_INTERVAL_BYTES;
        if (this.#boundary(end) > limit) end = Math.max(after, index.countUpTo(Field.position, limit) - 1);
      }
      const firstOffset = after === 0 ? this.firstOffset : index.get(after - 1, Field.offset);
      return { segment: this, position, bytes: this.#boundary(end) - position, firstOffset };
    });
  }

  /** The first offset stamped at or after `timestamp`, or that of damage which may hide it. */
  offsetAt(timestamp: number): number {
    return this.#withIndex(() => {
      const entry = this.index.countUpTo(Field.timestamp, timestamp - 1) - 1;
      let candidate = entry < 0 ? this.firstOffset : this.index.get(entry, Field.offset);
      for (const step of this.walk(entry < 0 ? 0 : this.#boundary(entry), candidate, true)) {
        if (step.timestamp >= timestamp) break;
        if (step.timestamp > 0) candidate = step.firstOffset + step.span;
      }
      return candidate;
    });
  }

  /** The last entry whose `field` is at most `value`, or the segment's start. */
  entryUpTo(field: Field, value: number): IndexedPlace {
    return this.#withIndex(() => this.#placeOf(this.index.countUpTo(field, value) - 1));
  }

  /** The last entry that has at most `count` messages in front of it. */
  entryUpToMessage(count: number): IndexedPlace {
    return this.#withIndex(() => {
      const isPast = (entry: number): boolean => {
        const { offset, gapCount } = this.#placeOf(entry);
        return offset - this.firstOffset - gapCount > count;
      };
      return this.#placeOf(firstIndexWhere(this.index.count, isPast) - 1);
    });
  }

  #placeOf(entry: number): IndexedPlace {
    const { index } = this;
    if (entry < 0) return { position: 0, offset: this.firstOffset, gapCount: 0 };
    return {
      position: index.get(entry, Field.position),
      offset: index.get(entry, Field.offset),
      gapCount: index.get(entry, Field.gapCount),
    };
  }

  /** That of its first record, or zero. */
  get firstTimestamp(): number {
    return this.#withIndex(() => (this.index.count > 0 ? this.index.get(0, Field.timestamp) : 0));
  }

  rebuildIndex(): void {
    const note = this.#beginRebuild();
    for (const step of this.walk(0, this.firstOffset, true)) note(step);
    this.#endRebuild();
  }

  /** Appends may go on meanwhile. All who ask share one rebuild. */
  rebuildIndexInBackground(timeOf?: (record: WalkStep) => number): Promise<void> {
    const rebuild = async () => {
      const note = this.#beginRebuild(timeOf);
      const place = { position: 0, offset: this.firstOffset };
      while (place.position < this.sizeBytes && !this.isRemoved) await this.walkSlice(place, !timeOf, note);
      if (!this.isRemoved) this.#endRebuild();
    };
    this.#rebuilding ??= rebuild().finally(() => {
      this.#rebuilding = undefined;
    });
    return this.#rebuilding;
  }

  /** Rebuilds the index with the time that `timeOf` reads from each good record; once, as damage leaves it unknown. */
  async learnProducerTimes(timeOf: (record: WalkStep) => number): Promise<void> {
    if (this.#hasLearnedProducerTimes) return;
    this.#hasLearnedProducerTimes = true;
    await this.rebuildIndexInBackground(timeOf);
  }

  /**
   * Takes a whole file that is not yet in the log as its own, and indexes it in memory. False unless its records run
   * from `firstOffset` to `nextOffset`.
   */
  async adopt(path: string, nextOffset: number): Promise<boolean> {
    this.file.path = path;
    this.assumeSealed(nextOffset);
    await this.file.sync();
    const note = this.#beginRebuild();
    const place = { position: 0, offset: this.firstOffset };
    let isWhole = true;
    while (isWhole && place.position < this.sizeBytes) {
      await this.walkSlice(place, true, (step) => {
        isWhole &&= step.state !== 'damaged';
        note(step);
      });
    }
    this.#indexState = 'ready';
    return isWhole && place.offset === nextOffset && place.position === this.sizeBytes;
  }

  /** Until the walk ends the index is partial, so after a failure it is still lost. */
  #beginRebuild(timeOf?: (record: WalkStep) => number): (step: WalkStep) => void {
    let timestamp = 0;
    this.#indexState = 'lost';
    this.index.clear();
    return (step) => {
      timestamp = Math.max(timestamp, step.timestamp);
      this.lastTimestamp = Math.max(this.lastTimestamp, timestamp);
      this.#index(step, timestamp, timeOf && step.state === 'good' ? timeOf(step) : step.producerTime);
    };
  }

  #endRebuild(): void {
    this.#indexState = 'rebuilt';
    if (this.syncedBytes === this.sizeBytes && this.isNameDurable) this.index.write(this.checkpoint());
    this.#store.report('info', `Rebuilt the index ${this.index.path}.`, { file: this.index.path });
  }

  /** Records that `checkpoint`, taken before a sync, is on disk. */
  markSynced(checkpoint: Checkpoint): void {
    this.syncedBytes = checkpoint.sizeBytes;
    if (this.#indexState === 'unread' || this.#indexState === 'lost') return;
    // A rebuild during the sync may have numbered the entries differently.
    this.index.write({ ...checkpoint, entryCount: this.index.countBefore(checkpoint.sizeBytes) });
  }

  async close(): Promise<void> {
    this.isRemoved = true;
    if (this.reads !== undefined) await Promise.allSettled(this.reads);
    this.preallocation.release(this.sizeBytes);
    this.file.close();
    this.index.close();
  }

  /** The caller syncs the directory. */
  async remove(): Promise<void> {
    await this.close();
    await this.#store.disk.remove(this.file.path);
    await this.#store.disk.remove(this.index.path);
  }

  #boundary(entry: number): number {
    return entry < this.index.count ? this.index.get(entry, Field.position) : this.sizeBytes;
  }

  #withIndex<T>(search: () => T): T {
    this.readIndex();
    try {
      const found = search();
      this.#indexState = 'ready';
      return found;
    } catch (error) {
      if (!(error instanceof BadIndex)) throw error;
      // A disk that spoils every new index must not be asked for one without end.
      const wasJustRebuilt = this.#indexState === 'rebuilt';
      this.#indexState = 'lost';
      throw wasJustRebuilt ? new Error(`${this.index.path} is damaged again.`) : new IndexLost(this);
    }
  }
}
