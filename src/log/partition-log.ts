import assert from 'node:assert';
import { ignore } from '../base/errors.js';
import { firstIndexWhere, readU64 } from '../base/integers.js';
import type { Kernel } from '../kernel/kernel.js';
import { RecordHeader } from '../kernel/layouts.js';
import { isKafkaRecord, isVersion2, recordCount, recordSpan } from '../kernel/records.js';
import { type Ages, FALSE_TIME_MICROSECONDS } from './ages.js';
import type { SegmentExtent } from './archive-ledger.js';
import { EpochList } from './epoch-list.js';
import { diskError, LogError } from './errors.js';
import { cutFile } from './files.js';
import { FORMAT_VERSION, NEWEST_FORMAT } from './format-gate.js';
import { IndexRebuilding, whenIndexed } from './index-rebuild.js';
import type { LogStore } from './log-store.js';
import { LogSyncer } from './log-syncer.js';
import { type Damage, Mending } from './mending.js';
import { MessageCounts } from './message-counts.js';
import {
  type DeflatedBodies,
  decryptRecord,
  isPacked,
  MIN_STORED_MESSAGE_BYTES,
  packRecords,
  plainBytes,
  recordAt,
  unpackRecord,
} from './packed-record.js';
import type { PartitionFiles } from './partition-files.js';
import type { WalkStep } from './record-walk.js';
import { recordBytes, writeRecords } from './record-writer.js';
import type { RecoveredLog } from './recovery.js';
import { type Retention, RetentionJudge } from './retention.js';
import { IndexLost, Segment, type Span } from './segment.js';
import { SegmentList } from './segment-list.js';
import { SegmentSearch } from './segment-search.js';
import { type RecordRun, readSpan, readSpanInBackground, SpanChecker } from './span-reader.js';
import type { Cut } from './truncation.js';

export type { RecordRun, Retention, Span };

type RecordVisitor = (kernel: Kernel, at: number) => void;

/** Positions are stored as u32. */
const MAX_SEGMENT_BYTES = 2 ** 32 - 1;

/** The messages of one partition. Every failure is a `LogError`. */
export class PartitionLog {
  /** A segment is sealed by the first append that finds it this large. */
  segmentBytes: number;
  /** While set, it is called before each append and may refuse it by throwing. */
  beforeAppend: (() => void) | undefined;
  /** While set, a lost index is rebuilt by work that it is told of, and searches throw `IndexRebuilding`. */
  runInBackground: ((work: Promise<void>) => void) | undefined;
  /** While set, it hears of each write. The records are as stored, and last until it returns. */
  onWritten: ((kernel: Kernel, records: readonly number[]) => void) | undefined;
  /** While true, only `rollAt` starts a segment, so that those of all copies match. */
  isFollowing = false;
  /** Retention spares every segment that holds this offset or a later one. */
  sparedFrom = Infinity;
  /** The recovery saw damage at or after it. */
  readonly damagedFrom: number | undefined;
  readonly epochs: EpochList;
  readonly ages: Ages;
  readonly #store: LogStore;
  readonly #files: PartitionFiles;
  readonly #list: SegmentList;
  readonly #segments: readonly Segment[];
  readonly #syncer: LogSyncer;
  readonly #checker: SpanChecker;
  readonly #judge: RetentionJudge;
  readonly #search: SegmentSearch;
  readonly #counts: MessageCounts;
  #active: Segment | undefined;
  #lastTimestamp: number;
  #closed: LogError | undefined;
  #compresses = false;
  #packs: boolean;

  constructor(store: LogStore, files: PartitionFiles, recovered: RecoveredLog, segmentBytes: number) {
    this.segmentBytes = segmentBytes;
    this.damagedFrom = recovered.damagedFrom;
    this.#store = store;
    this.#files = files;
    this.#packs = store.keyring.encrypts;
    this.#search = new SegmentSearch(this, (read) => this.#reading(read));
    this.#checker = new SpanChecker(store.report);
    this.#active = recovered.segments.at(-1);
    this.#judge = new RetentionJudge(store, files.directory);
    this.ages = this.#judge.ages;
    this.epochs = new EpochList(store, files, recovered.ordinals, this.nextOffset);
    this.#syncer = new LogSyncer(files, store.report, this.epochs, recovered);
    this.#lastTimestamp = this.#active?.lastTimestamp ?? 0;
    this.#list = new SegmentList(store, files, this.#syncer, recovered);
    this.#segments = this.#list.all;
    this.#counts = new MessageCounts(this.#list, this.#search);
  }

  get firstOffset(): number {
    return this.#list.firstOffset;
  }

  /** Where `deleteBefore` has put the start, or zero. It may lie in front of the segments, in the archive. */
  get startOffset(): number {
    return this.#list.startOffset;
  }

  /** It is known to have been removed on purpose: by this opening, or by `deleteBefore`. */
  get removedBelow(): number {
    return this.#list.removedBelow;
  }

  get nextOffset(): number {
    return this.#active?.nextOffset ?? 0;
  }

  /** Every offset below it is on disk. */
  get syncedOffset(): number {
    return this.#syncer.syncedOffset;
  }

  /** Whether `sync` has anything to do. A new segment needs one even while it is empty, to get its final name. */
  get isDirty(): boolean {
    return this.syncedOffset < this.nextOffset || this.#syncer.hasUnsyncedNames;
  }

  /** The first offset of the segment that is being written. */
  get activeOffset(): number {
    return this.#active?.firstOffset ?? 0;
  }

  get sizeBytes(): number {
    return this.#list.sealedBytes + (this.#active?.sizeBytes ?? 0);
  }

  /** The one being written counts even before it has a file. */
  get segmentCount(): number {
    return Math.max(1, this.#segments.length);
  }

  /** How many offsets from `firstOffset` on hold no message. It may be too low until `recount` has ended. */
  get gapCount(): number {
    return this.#counts.gapCount;
  }

  /** False if it has never had one. */
  get mayHaveGaps(): boolean {
    return this.#list.mayHaveGaps;
  }

  get messageCount(): number {
    return this.nextOffset - this.firstOffset - this.gapCount;
  }

  /** Those that may be rewritten, oldest first: each is on disk, and so is the name of the next. */
  get sealedSegments(): readonly Segment[] {
    return this.#list.rewritable;
  }

  get rewriteCount(): number {
    return this.#list.rewriteCount;
  }

  /** That of its last record, or zero. */
  get lastTimestamp(): number {
    return this.#active?.lastTimestamp ?? 0;
  }

  /** Whether messages are stamped with a time that has not come. */
  get hasFalseTime(): boolean {
    return this.#lastTimestamp > this.#store.now() + FALSE_TIME_MICROSECONDS;
  }

  /** Applies to later appends. Each record says how it is stored. */
  setCompression(isOn: boolean): void {
    this.#compresses = isOn;
    this.#packs = isOn || this.#store.keyring.encrypts;
  }

  /** The clock, held back from ever decreasing. */
  nextTimestamp(): number {
    this.#lastTimestamp = Math.max(this.#lastTimestamp, Math.floor(this.#store.now()));
    return this.#lastTimestamp;
  }

  /** Hands admitted records, numbered from `nextOffset`, to the operating system: all of them or none. */
  append(kernel: Kernel, records: readonly number[], deflated?: DeflatedBodies): void {
    this.#checkWritable();
    if (records.length === 0) return;
    this.beforeAppend?.();
    // Before packing, as an encrypted record's tag covers it.
    for (let index = 0; index < records.length; index++)
      kernel.view.setUint32(
        (records[index] as number) + RecordHeader.leaderEpochAt,
        this.epochs.ordinal,
        true,
      );
    if (this.#packs) this.#writePacked(kernel, records, deflated ?? this.#compresses);
    else this.#write(kernel, records);
  }

  /** As `append`, for verified records as another copy has stored them. Their headers are changed. */
  appendCopies(kernel: Kernel, records: readonly number[]): void {
    this.#checkWritable();
    this.beforeAppend?.();
    this.#write(kernel, records);
    const segment = this.#active as Segment;
    this.#lastTimestamp = Math.max(this.#lastTimestamp, segment.lastTimestamp);
    // A refill must not make old messages young again.
    segment.lastWriteAt -= Math.max(0, this.#store.now() - this.#lastTimestamp);
    segment.firstWriteAt = Math.min(segment.firstWriteAt, segment.lastWriteAt);
  }

  #writePacked(source: Kernel, records: readonly number[], compression: boolean | DeflatedBodies): void {
    const kernel = this.#store.borrowKernel();
    try {
      this.#write(kernel, packRecords(source, records, kernel, this.#store.keyring, compression));
    } finally {
      this.#store.returnKernel(kernel);
    }
  }

  #write(kernel: Kernel, records: readonly number[]): void {
    const { view } = kernel;
    let bytes = 0;
    for (let index = 0; index < records.length; index++) {
      const at = records[index] as number;
      bytes += recordBytes(kernel, at);
      if (!isVersion2(view, at)) continue;
      this.#store.format?.raise(isKafkaRecord(view, at) ? NEWEST_FORMAT : FORMAT_VERSION);
      // A compressed Kafka batch may be so dense that, if it is damaged, it hides offsets as a gap does.
      const mostCount = Math.min(recordCount(view, at), recordBytes(kernel, at) / MIN_STORED_MESSAGE_BYTES);
      if (mostCount < recordSpan(view, at)) this.#list.allowGaps();
    }
    let segment = this.#active;
    if (segment === undefined || this.#isFull(segment, bytes)) segment = this.#startSegment();
    this.epochs.writeCurrent();

    let position = segment.sizeBytes;
    let offset = segment.nextOffset;
    for (let index = 0; index < records.length; index++) {
      const at = records[index] as number;
      assert(readU64(view, at + RecordHeader.firstOffsetAt) === offset, 'a record is out of sequence');
      view.setUint32(at + RecordHeader.positionAt, position, true);
      view.setUint32(at + RecordHeader.syncedBytesAt, segment.syncedBytes, true);
      kernel.sealHeader(at);
      position += recordBytes(kernel, at);
      offset += recordSpan(view, at);
    }
    try {
      segment.preallocation.beforeWrite(segment.sizeBytes, position, this.segmentBytes);
      writeRecords(segment.file, kernel, records, segment.sizeBytes);
    } catch (error) {
      this.#undoWrite(segment);
      throw diskError(error, 'write to', segment.file.path);
    }
    segment.lastWriteAt = this.#store.steadyNow();
    if (segment.sizeBytes === 0) segment.firstWriteAt = segment.lastWriteAt;
    for (let index = 0; index < records.length; index++)
      segment.noteAppended(kernel, records[index] as number);
    this.#syncer.changed(segment);
    this.onWritten?.(kernel, records);
  }

  /** Seals the segment being written, unless it is empty. */
  roll(): void {
    if (!this.isFollowing) this.rollAt(this.nextOffset);
  }

  /** As `roll`, if the log ends at `offset`. One that has no segment yet starts there. */
  rollAt(offset: number): void {
    this.#checkWritable();
    if (offset > this.activeOffset && (offset === this.nextOffset || this.#active === undefined))
      this.#startSegment(offset);
  }

  /** Whether it takes no more writes until a restart. */
  get hasFailed(): boolean {
    return this.#syncer.failure !== undefined;
  }

  /** Makes everything appended so far durable. After a failed sync, every write and sync fails. */
  sync(): Promise<void> {
    return this.#closed ? Promise.reject(this.#closed) : this.#syncer.sync();
  }

  /** Undefined from `nextOffset` on. An offset below `firstOffset` counts as `firstOffset`. */
  locate(offset: number, count: number, maxBytes: number): Span | undefined {
    const wanted = Math.max(offset, this.firstOffset);
    if (wanted >= this.nextOffset) return undefined;
    const segment = this.#segments[this.#list.indexOf(wanted)] as Segment;
    return this.#reading(() => segment.locate(wanted, count, maxBytes));
  }

  /** As `locate`, but for any offset that the segments hold, also below the start. */
  locateStored(offset: number, maxBytes: number): Span {
    const segment = this.#segments[this.#list.indexOf(offset)] as Segment;
    return this.#reading(() => segment.locate(offset, segment.nextOffset - offset, maxBytes));
  }

  /** Whether the segments hold at most `bytes` after the span. */
  endsWithin(bytes: number, span: Span): boolean {
    let leftBytes = bytes + span.position + span.bytes;
    for (let at = this.#segments.length - 1; at >= 0 && leftBytes >= 0; at--) {
      leftBytes -= (this.#segments[at] as Segment).sizeBytes;
      if (this.#segments[at] === span.segment) return leftBytes >= 0;
    }
    return false;
  }

  watchDamage(listener: (damage: Damage) => void): void {
    this.#checker.onDamage = listener;
  }

  /** Undefined if its segment has left the log. Call `endMending` once it is done. */
  beginMending(damage: Damage): Mending | undefined {
    const segment = this.#segments[this.#list.indexOf(damage.offset)];
    if (segment?.file.path !== damage.file) return undefined;
    return this.#reading(() => new Mending(this.#store.disk, segment, segment !== this.#active, damage));
  }

  endMending(): void {
    this.#list.tally();
  }

  /** Call either read in the same turn as `locate`: a span does not keep its segment from removal. */
  read(span: Span, target: Uint8Array, at: number): void {
    readSpan(span, target, at);
  }

  /** A removal of the segment waits for it. */
  readInBackground(span: Span, target: Uint8Array, at: number): Promise<void> {
    return readSpanInBackground(span, target, at);
  }

  /** The verified records in a span read to `at`, from the one that holds `offset`; `DAMAGED` if that is bad. */
  checkSpan(kernel: Kernel, span: Span, at: number, offset: number): RecordRun {
    return this.#checker.check(kernel, span, at, Math.max(offset, span.firstOffset));
  }

  /** Writes the plain form of a verified record at `at`. */
  unpack(record: Buffer, target: Kernel, at: number): void {
    unpackRecord(record, target, at, this.#store.keyring, this.#files.directory);
  }

  /** As `unpack`, but a compressed body is left deflated; see `decryptRecord`. */
  decrypt(record: Buffer, target: Kernel, at: number): number {
    return decryptRecord(record, target, at, this.#store.keyring, this.#files.directory);
  }

  /** Visits a verified record in its plain form, which lasts until `visit` returns. */
  visitPlain(source: Kernel, at: number, visit: RecordVisitor): void {
    if (!isPacked(source, at)) {
      visit(source, at);
      return;
    }
    const kernel = this.#store.borrowKernel();
    try {
      const plainAt = kernel.reserve(plainBytes(source, at));
      this.unpack(recordAt(source, at), kernel, plainAt);
      visit(kernel, plainAt);
    } finally {
      this.#store.returnKernel(kernel);
    }
  }

  /** The first offset stamped at or after `timestamp`, or `nextOffset`. */
  offsetAt(timestamp: number): number {
    return this.#reading(() => {
      const segments = this.#segments;
      // A segment that is damaged throughout has no time, and would send the search the wrong way.
      const datedUpTo = (last: number): number => {
        let at = last;
        while (segments[at]?.readIndex().lastTimestamp === 0) at -= 1;
        return at;
      };
      const reaches = (at: number): boolean => (segments[datedUpTo(at)]?.lastTimestamp ?? 0) >= timestamp;
      const found = firstIndexWhere(segments.length, reaches);
      const offset = segments[found]?.offsetAt(timestamp) ?? this.nextOffset;
      const isAtBoundary = offset === (segments[found]?.firstOffset ?? this.nextOffset);
      const earliest = isAtBoundary ? (segments[datedUpTo(found - 1) + 1]?.firstOffset ?? offset) : offset;
      return Math.max(earliest, this.firstOffset);
    });
  }

  /** The first offset whose message its producer dated `timestamp` or later, or `nextOffset`. */
  async offsetAtProducerTime(timestamp: number): Promise<number> {
    for (let offset = this.firstOffset; ; offset = Math.max(offset, this.firstOffset)) {
      const segment = this.#segments.find(({ nextOffset }) => nextOffset > offset);
      if (segment === undefined) return this.nextOffset;
      const found = await this.#search.offsetAtProducerTime(segment, timestamp, offset);
      if (found !== undefined && found < segment.nextOffset && found >= this.firstOffset) return found;
      offset = found ?? offset;
    }
  }

  /** The latest time that a producer gave a message of its segments. */
  async largestProducerTime(): Promise<number> {
    let largest = 0;
    for (const segment of [...this.#segments])
      largest = Math.max(largest, await this.#search.largestProducerTime(segment, this.firstOffset));
    return largest;
  }

  /** See `MessageCounts` for these four. */
  recount(): Promise<void> {
    return this.#counts.recount();
  }

  estimateFrom(offset: number): number {
    return this.#counts.estimateFrom(offset);
  }

  countFrom(offset: number): Promise<number> {
    return this.#counts.countFrom(offset);
  }

  offsetOfLast(count: number, endOffset: number): Promise<number> {
    return this.#counts.offsetOfLast(count, endOffset);
  }

  /**
   * Visits each good record from the one that holds `fromOffset`, a slice at a time, so that the thread's other
   * work goes on. A record's bytes last until `visit` returns.
   */
  async scan(
    fromOffset: number,
    visit: RecordVisitor,
    { headersOnly = false }: { readonly headersOnly?: boolean } = {},
  ): Promise<void> {
    for (let offset = fromOffset; ; ) {
      const span = await whenIndexed(() => this.locate(offset, 1, 0));
      if (span === undefined) return;
      const { segment } = span;
      const visitStep = (step: WalkStep) => {
        const end = step.span > 0 ? step.firstOffset + step.span : segment.nextOffset;
        if (end <= offset) return;
        if (step.state === 'good' && headersOnly) visit(step.kernel, step.at);
        else if (step.state === 'good') this.visitPlain(step.kernel, step.at, visit);
        if (step.state === 'damaged') this.#checker.damage(segment, step.position, step.firstOffset, end);
      };
      const place = { position: span.position, offset: span.firstOffset };
      while (place.position < segment.sizeBytes && !segment.isRemoved)
        await segment.walkSlice(place, headersOnly, visitStep).catch((error) => this.#failRead(error));
      // A segment that was rewritten meanwhile has a successor for the rest of its offsets.
      offset = segment.isRemoved ? Math.max(offset, place.offset) : segment.nextOffset;
    }
  }

  /** Where to cut so that `offset` and all after it go, with the rest of its record. Undefined if none would. */
  cutAt(offset: number): Cut | undefined {
    const span = this.locate(offset, 1, 0);
    if (span === undefined) return undefined;
    const { segment } = span;
    return this.#reading(() => {
      let cut = {
        segmentOffset: segment.firstOffset,
        position: span.position,
        offset: span.firstOffset,
        rewriteCount: this.rewriteCount,
      };
      for (const { position, firstOffset } of segment.walk(span.position, span.firstOffset, true)) {
        if (firstOffset > offset) break;
        cut = { ...cut, position, offset: firstOffset };
      }
      return cut;
    });
  }

  /** With no message left that it must not precede, a false time can be given up. */
  dropFalseTime(): void {
    const active = this.#active;
    if (active === undefined || this.firstOffset < this.nextOffset || !this.hasFalseTime) return;
    this.#lastTimestamp = 0;
    active.lastTimestamp = 0;
    this.#syncer.changed(active);
  }

  /** Drops up to `count` of the oldest sealed segments: from view at once, and then durably. */
  deleteSegments(count: number): Promise<void> {
    return this.#list.drop(count);
  }

  /**
   * Makes `offset` the first, even in mid-segment: durably, and then for readers. Segments wholly below it go.
   * It never moves the start back, or past `nextOffset`.
   */
  async deleteBefore(wanted: number): Promise<void> {
    const offset = Math.min(wanted, this.nextOffset);
    // A power cut must not leave the start beyond the end.
    await this.sync();
    await this.#list.moveStart(offset);
    await this.recount();
  }

  /** Where the replacement of the segments from this one on is written. An opening removes what is left there. */
  rewritePath(firstOffset: number): string {
    return this.#list.rewritePath(firstOffset);
  }

  /**
   * Puts the file at `rewritePath` in the place of consecutive `sealedSegments`, whose offsets its records must cover
   * exactly. Readers and power cuts see all of the old or all of the new. False if one of them has left the log.
   */
  async replaceSegments(run: readonly Segment[]): Promise<boolean> {
    const isReplaced = await this.#list.replace(run);
    if (isReplaced) await this.recount();
    return isReplaced;
  }

  /** Drops segments whose every message has expired, and the oldest sealed ones while over `maxBytes`. */
  async enforceRetention(retention: Retention): Promise<void> {
    const count = this.#countOverdue(retention);
    try {
      if ((count > 0 && count === this.#segments.length) || this.#spansEnough(retention)) this.roll();
    } finally {
      // Even if the roll found the disk full: this is what frees it.
      await this.deleteSegments(count);
    }
    this.dropFalseTime();
  }

  /** Where the log would start after `enforceRetention`. */
  retainedFrom(retention: Retention): number {
    return this.#segments[this.#countOverdue(retention)]?.firstOffset ?? this.nextOffset;
  }

  /** What `enforceRetention` would drop, oldest first. */
  sealOverdue(retention: Retention): (SegmentExtent & { readonly gapCount: number })[] {
    const count = this.#countOverdue(retention);
    // Only once the others are gone, as a full disk would refuse it.
    if (count === 1 && this.#segments.length === 1) this.roll();
    else if (this.#spansEnough(retention)) this.#rollIfRoom();
    return this.#segments
      .slice(0, Math.min(count, this.#segments.length - 1))
      .map(({ firstOffset, nextOffset, sizeBytes, gapCount }) => ({
        firstOffset,
        nextOffset,
        sizeBytes,
        gapCount,
      }));
  }

  /** Where the log would start without its `count` oldest sealed segments. */
  offsetAfter(count: number): number {
    return this.#segments[count]?.firstOffset ?? this.activeOffset;
  }

  countBelow(offset: number): number {
    return firstIndexWhere(this.#segments.length, (at) => this.offsetAfter(at) >= offset);
  }

  /** By the steady clock. */
  lastWriteOf(segment: Segment): number {
    return this.#reading(() => this.#judge.lastWriteOf(segment));
  }

  #countOverdue(retention: Retention): number {
    if (retention.expiryMs < Infinity)
      this.#judge.noteFalseTime(this.hasFalseTime ? this.#lastTimestamp : undefined);
    const count = this.#reading(() => this.#judge.countOverdue(this.#segments, this.sizeBytes, retention));
    if (this.sparedFrom >= this.nextOffset) return count;
    return Math.min(count, Math.max(0, this.#list.indexOf(this.sparedFrom)));
  }

  #spansEnough(retention: Retention): boolean {
    return this.#reading(() => this.#judge.spansEnough(this.#active, retention));
  }

  #rollIfRoom(): void {
    try {
      this.roll();
    } catch (error) {
      if (!(error instanceof LogError && error.code === 'DISK_FULL')) throw error;
    }
  }

  /** Waits for what is under way and closes the files. It starts no sync. */
  async close(): Promise<void> {
    const file = this.#files.directory;
    this.#closed ??= new LogError('CLOSED', `The log in ${file} is closed.`, { file });
    await this.#list.stop(this.#closed);
    await this.#syncer.drain();
    await this.epochs.close();
    await this.#list.close();
  }

  #checkWritable(): void {
    const refusal = this.#closed ?? this.#syncer.failure;
    if (refusal !== undefined) throw refusal;
  }

  #isFull({ sizeBytes }: Segment, moreBytes: number): boolean {
    const isDue = sizeBytes >= this.segmentBytes && !this.isFollowing;
    return sizeBytes > 0 && (isDue || sizeBytes + moreBytes > MAX_SEGMENT_BYTES);
  }

  #startSegment(firstOffset = this.nextOffset): Segment {
    const previous = this.#active;
    const name = { firstOffset, isPending: previous !== undefined };
    const segment = new Segment(this.#store, this.#files, name, 'create');
    try {
      if (previous === undefined) this.#files.make();
      segment.file.handle();
    } catch (error) {
      throw diskError(error, 'create', segment.file.path);
    }
    previous?.preallocation.seal(previous.sizeBytes);
    segment.isNameDurable = false;
    segment.lastTimestamp = previous?.lastTimestamp ?? 0;
    this.#list.add(segment);
    this.#active = segment;
    this.#syncer.changed(segment);
    return segment;
  }

  #undoWrite({ file, sizeBytes, syncedBytes }: Segment): void {
    try {
      if ((this.#store.disk.sizeOf(file.path) ?? 0) <= sizeBytes) return;
      cutFile(file, sizeBytes, syncedBytes);
    } catch (error) {
      this.#syncer.poison(error, file.path);
    }
  }

  #reading<T>(read: () => T): T {
    if (this.#closed) throw this.#closed;
    try {
      return read();
    } catch (error) {
      if (!(error instanceof IndexLost)) this.#failRead(error);
      const { segment } = error;
      if (this.runInBackground === undefined) {
        this.#reading(() => segment.rebuildIndex());
        this.#list.tally();
        return this.#reading(read);
      }
      const done = segment.rebuildIndexInBackground().then(
        () => this.#list.tally(),
        (cause) => this.#failRead(cause),
      );
      this.runInBackground(done.catch(ignore));
      throw new IndexRebuilding(segment.index.path, done);
    }
  }

  #failRead(error: unknown): never {
    throw diskError(error, 'read the log in', this.#files.directory);
  }
}
