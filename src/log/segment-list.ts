import assert from 'node:assert';
import { ignore } from '../base/errors.js';
import { firstIndexWhere } from '../base/integers.js';
import { Serial } from '../base/serial.js';
import { diskError, LogError } from './errors.js';
import { TEMPORARY_SUFFIX } from './files.js';
import type { LogStore } from './log-store.js';
import type { LogSyncer } from './log-syncer.js';
import { GAPS_STEM, markGaps, writeStart } from './marks.js';
import { type PartitionFiles, type SegmentName, segmentStem } from './partition-files.js';
import type { RecoveredLog } from './recovery.js';
import { finishRewrite } from './rewrite.js';
import { Segment } from './segment.js';

/** Which segments make up a log, and where it starts. Their files follow each change in an order that no crash can spoil. */
export class SegmentList {
  /** Oldest first. The last is being written, and the others are sealed. */
  readonly all: readonly Segment[];
  /** These two are sums over the sealed ones. */
  sealedBytes = 0;
  sealedGapCount = 0;
  rewriteCount = 0;
  readonly #store: LogStore;
  readonly #files: PartitionFiles;
  readonly #syncer: LogSyncer;
  readonly #segments: Segment[];
  readonly #changes = new Serial();
  /** Hidden from readers and still on disk, oldest first. */
  readonly #dropped: Segment[] = [];
  /** A rewrite that is decided, and still has files to remove. */
  #unfinished: (() => Promise<void>) | undefined;
  #startOffset: number;
  #hiddenBelow = 0;
  #hasSyncedRemovals = false;
  #closed: LogError | undefined;

  constructor(
    store: LogStore,
    files: PartitionFiles,
    syncer: LogSyncer,
    { segments, startOffset }: RecoveredLog,
  ) {
    this.#store = store;
    this.#files = files;
    this.#syncer = syncer;
    this.all = segments;
    this.#segments = segments;
    this.#startOffset = startOffset;
    this.#hideBelowStart();
  }

  get startOffset(): number {
    return this.#startOffset;
  }

  get removedBelow(): number {
    return Math.max(this.#startOffset, this.#hiddenBelow);
  }

  get firstOffset(): number {
    return Math.max(this.#startOffset, this.#segments[0]?.firstOffset ?? 0);
  }

  /** False if the log has never had one. */
  get mayHaveGaps(): boolean {
    return this.#files.hasSideFile(GAPS_STEM);
  }

  /** Those that may be rewritten: each is on disk, and so is the name of a later one. */
  get rewritable(): readonly Segment[] {
    const count = this.#segments.findLastIndex((segment) => segment.isNameDurable);
    return this.#segments.slice(0, Math.max(0, count));
  }

  /** The place of the last segment that starts at or before `offset`. */
  indexOf(offset: number): number {
    const segments = this.#segments;
    return firstIndexWhere(segments.length, (at) => (segments[at] as Segment).firstOffset > offset) - 1;
  }

  /** Seals the last one. */
  add(segment: Segment): void {
    const previous = this.#segments.at(-1);
    this.sealedBytes += previous?.sizeBytes ?? 0;
    this.sealedGapCount += previous?.gapCount ?? 0;
    this.#segments.push(segment);
  }

  /** Works out the sums anew, as is needed once indexes have been read or rebuilt. */
  tally(): void {
    this.sealedBytes = 0;
    this.sealedGapCount = 0;
    for (const { sizeBytes, gapCount } of this.#segments.slice(0, -1)) {
      this.sealedBytes += sizeBytes;
      this.sealedGapCount += gapCount;
    }
  }

  /** It comes before the first gap is written. */
  allowGaps(): void {
    this.#store.format?.raise();
    if (this.mayHaveGaps) return;
    try {
      this.#files.make();
      markGaps(this.#store.disk, this.#files);
    } catch (error) {
      throw diskError(error, 'write to', this.#files.directory);
    }
  }

  /** Drops up to `count` of the oldest sealed ones: from view at once, and then durably. */
  async drop(count: number): Promise<void> {
    if (this.#closed) throw this.#closed;
    if (count > 0) this.#hide(count);
    if (this.#dropped.length > 0) await this.#changes.run(() => this.#removeDropped());
  }

  /** Durably, and then for readers. Every offset below it must be synced. */
  moveStart(offset: number): Promise<void> {
    return this.#changes.run(async () => {
      if (this.#closed) throw this.#closed;
      if (offset > this.#startOffset) {
        this.#store.format?.raise();
        await writeStart(this.#store.disk, this.#files, offset).catch((error) => {
          throw diskError(error, 'write to', this.#files.directory);
        });
        this.#startOffset = offset;
        this.#hideBelowStart();
      }
      await this.#removeDropped();
    });
  }

  rewritePath(firstOffset: number): string {
    return this.#files.path(segmentStem(firstOffset), 'log') + TEMPORARY_SUFFIX;
  }

  /** See `PartitionLog.replaceSegments`. */
  async replace(run: readonly Segment[]): Promise<boolean> {
    const [first, last] = [run[0], run.at(-1)];
    assert(first && last, 'a rewrite replaces at least one segment');
    const name = { firstOffset: first.firstOffset, isPending: false, rewriteEnd: last.nextOffset };
    const path = this.rewritePath(first.firstOffset);
    const segment = new Segment(this.#store, this.#files, name, 'write');
    segment.lastWriteAt = last.lastWriteAt;
    try {
      if (this.#closed) throw this.#closed;
      if (await segment.adopt(path, last.nextOffset))
        return await this.#changes.run(() => this.#swap(run, segment, name));
      const message = `${path} does not hold offsets ${first.firstOffset} to ${last.nextOffset - 1}, so it replaces nothing.`;
      throw new LogError('IO', message, { file: path });
    } catch (error) {
      throw diskError(error, 'rewrite segments in', this.#files.directory);
    } finally {
      if (segment.file.path === path) {
        await segment.close();
        await this.#store.disk.remove(path).catch(ignore);
      }
    }
  }

  /** Refuses further changes with `reason`, and waits for those under way. */
  stop(reason: LogError): Promise<void> {
    this.#closed = reason;
    return this.#changes.drain();
  }

  async close(): Promise<void> {
    for (const segment of [...this.#dropped, ...this.#segments]) await segment.close();
  }

  #hide(count: number): void {
    for (const segment of this.#segments.splice(0, Math.min(count, this.#segments.length - 1))) {
      this.#dropped.push(segment);
      this.#hiddenBelow = this.firstOffset;
    }
    this.tally();
  }

  #hideBelowStart(): void {
    this.#hide(Math.max(0, this.indexOf(this.#startOffset)));
  }

  async #swap(run: readonly Segment[], segment: Segment, name: SegmentName): Promise<boolean> {
    const { disk } = this.#store;
    await this.#unfinished?.();
    // A segment that came back could hold a value whose tombstone this rewrite drops.
    await this.#removeDropped();
    this.allowGaps();
    // Also for an earlier rewrite's last rename, so that two never overlap.
    await this.#files.sync();
    if (this.#closed) throw this.#closed;
    const { rewritable } = this;
    const at = rewritable.indexOf(run[0] as Segment);
    if (at < 0 || run.some((replaced, index) => rewritable[at + index] !== replaced)) return false;

    disk.rename(segment.file.path, this.#files.segmentPath(name));
    segment.file.path = this.#files.segmentPath(name);
    // Its index must not be written while the old one may still be removed.
    segment.isNameDurable = false;
    this.#segments.splice(at, run.length, segment);
    this.rewriteCount += 1;
    this.tally();
    const closed = Promise.all(run.map((replaced) => replaced.close()));
    this.#unfinished = async () => {
      await closed;
      await finishRewrite(disk, this.#files, name, (path) => {
        segment.file.path = path;
        this.#unfinished = undefined;
      });
      segment.isNameDurable = true;
      segment.markSynced(segment.checkpoint());
      await this.#files.sync();
    };
    await this.#unfinished();
    return true;
  }

  /** One at a time, so that a power cut leaves no hole between the segments that remain. */
  async #removeDropped(): Promise<void> {
    for (let segment = this.#dropped[0]; segment !== undefined; segment = this.#dropped[0]) {
      if (this.#syncer.hasUnsyncedNames) await this.#syncer.sync();
      try {
        await this.#unfinished?.();
        // The process before this one may have been killed between a removal and its sync.
        if (!this.#hasSyncedRemovals) await this.#files.sync();
        this.#hasSyncedRemovals = true;
        await segment.remove();
        await this.#files.sync();
      } catch (error) {
        throw diskError(error, 'remove', segment.file.path);
      }
      this.#dropped.shift();
    }
  }
}
