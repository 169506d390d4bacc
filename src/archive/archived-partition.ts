import { systemCode } from '../base/errors.js';
import { readU64, viewOf } from '../base/integers.js';
import { Serial } from '../base/serial.js';
import { RecordHeader } from '../kernel/layouts.js';
import { FALSE_TIME_MICROSECONDS } from '../log/ages.js';
import type { ArchivedSegment, SegmentExtent } from '../log/archive-ledger.js';
import type { Report } from '../log/disk.js';
import { epochsIn } from '../log/epoch-list.js';
import { LogError } from '../log/errors.js';
import { readRange } from '../log/files.js';
import type { LogStore } from '../log/log-store.js';
import { segmentStem } from '../log/partition-files.js';
import { walkRecords } from '../log/record-walk.js';
import { agreedEnd } from '../protocol/epochs.js';
import type { ArchiveUpkeep } from '../shards/partitions.js';
import type { CompactRequest } from '../shards/worker/archive-link.js';
import type { CopyCompactor } from './copy-compactor.js';
import { ArchiveError, isBadCopy } from './errors.js';
import type { ListedPartition, ListedSegment } from './manifest.js';
import { type PartitionView, readLiveFile, unlessGone } from './partition-view.js';
import {
  blobsOf,
  moveCopy,
  readCopy,
  removeOtherBlobs,
  type Shelf,
  segmentFolder,
  writeCopy,
} from './segment-copy.js';
import type { ArchiveSystem } from './system.js';

/** They travel on a shard's ring. */
const MAX_UNLISTED_AT_ONCE = 256;
const COPY_AGAIN_AFTER_MS = 10 * 60_000;

const isStem = (name: string) => name === segmentStem(Number(name));

export interface Ages {
  readonly sealAfterMs: number;
  readonly expiryMs: number;
}

/** One partition as the archive's thread knows it: what is copied, what is not, and what may go. */
export class ArchivedPartition {
  /** Its history went back past what the archive holds: it was cut, lost or replaced, or it is being deleted. */
  isBehind = false;
  /** Only segments below it are copied. Undefined once the partition has left this node. */
  committedOffset: number | undefined = Infinity;
  /** What the stored manifest says of it. */
  published: ListedPartition | undefined;
  readonly #shelf: Shelf;
  readonly #view: PartitionView;
  readonly #store: LogStore;
  readonly #system: ArchiveSystem;
  readonly #report: Report;
  /** By first offset. */
  readonly #copies = new Map<number, ListedSegment>();
  /** The first offsets of copies that did not read back. */
  readonly #spoilt = new Set<number>();
  /** When a segment whose source is damaged or missing is next tried, by first offset. */
  readonly #postponed = new Map<number, number>();
  #sealed: SegmentExtent[] = [];
  #isSurveyed = false;
  #firstLocalOffset = 0;
  #offsets: Uint8Array[];
  /** Those of the history that `#copies` are of. */
  #epochs: Uint8Array[] | undefined;
  /** The segment being written, and when it was first found to hold a message. */
  #active = { firstOffset: -1, seenAt: 0 };
  #floor: number;
  #startOffset: number;
  /** No power cut can bring back a ledger that names a copy below it. */
  #durableFloor = 0;
  #sweptFloor = 0;
  /** The first offsets of compacted copies beside which earlier ones may still lie. */
  readonly #unswept: Set<number>;
  /** A sweep would take what a compaction is writing for litter. */
  readonly #turns = new Serial();
  /** What the last compaction gave the shard, whose ledger may not name it yet. */
  #offered: readonly ArchivedSegment[] = [];

  constructor(
    shelf: Shelf,
    view: PartitionView,
    store: LogStore,
    system: ArchiveSystem,
    published: ListedPartition | undefined,
  ) {
    this.#shelf = shelf;
    this.#view = view;
    this.#store = store;
    this.#system = system;
    this.#epochs = published?.epochs;
    this.#report = store.report;
    this.published = published;
    this.#floor = published?.floor ?? 0;
    this.#startOffset = published?.startOffset ?? 0;
    this.#unswept = new Set(published?.unswept);
    this.#offsets = published?.offsets ?? [];
    for (const segment of published?.segments ?? []) this.#copies.set(segment.firstOffset, segment);
    this.#firstLocalOffset = published?.nextOffset ?? 0;
  }

  /** What is published of it stays as it is. */
  get isDeparted(): boolean {
    return this.committedOffset === undefined;
  }

  /** Whether the last survey found nothing that this home lacks. */
  get isComplete(): boolean {
    return this.#isSurveyed && !this.isBehind && !this.isDeparted && this.backlog.length === 0;
  }

  /** Reads the partition's files, and returns what its shard should do. */
  survey({ sealAfterMs, expiryMs }: Ages): ArchiveUpkeep | undefined {
    this.#isSurveyed = false;
    if (this.isDeparted) return undefined;
    const view = this.#view;
    const offsets = view.offsets();
    const log = view.sealed(this.#store);
    // Compaction is swapping its segments. What the last survey found is still a state that the log was in.
    if (log === undefined) return undefined;
    const { activeOffset } = log;
    const { ledger, isSynced } = view.ledgerAndDurability();
    this.isBehind ||= activeOffset < (this.published?.nextOffset ?? 0);
    if (!this.#isSameHistory()) return undefined;

    this.#isSurveyed = true;
    this.#offsets = offsets;
    this.#startOffset = view.startOffset();
    this.#sealed = log.segments;
    this.#firstLocalOffset = log.segments[0]?.firstOffset ?? activeOffset;
    const listed = ledger.segments.slice(0, ledger.countBelow(this.#firstLocalOffset));
    // So the floor never passes anything that a poll could ask for.
    this.#floor = Math.min(
      Math.max(this.#floor, ledger.floor),
      listed[0]?.firstOffset ?? this.#firstLocalOffset,
    );
    this.#durableFloor = isSynced ? this.#floor : Math.min(this.#durableFloor, this.#floor);
    this.#sweptFloor = Math.min(this.#sweptFloor, this.#floor);
    for (const segment of listed) {
      if (this.#copies.get(segment.firstOffset)?.digest === segment.digest) continue;
      const isHere = this.#offered.some(({ digest }) => digest === segment.digest);
      this.#note(isHere ? segment : { ...segment, isElsewhere: true });
    }
    for (const table of [this.#copies, this.#spoilt, this.#postponed, this.#unswept]) {
      for (const offset of table.keys()) if (offset < this.#floor) table.delete(offset);
    }

    const isListed = ({ firstOffset, nextOffset }: SegmentExtent) =>
      ledger.indexOf(firstOffset) < ledger.countBelow(nextOffset);
    const unlisted = this.#archivedOnly()
      .filter((copy) => !isListed(copy))
      .slice(0, MAX_UNLISTED_AT_ONCE);
    const expiredBelow = this.#expiredBelow(listed, expiryMs);
    const isOld = sealAfterMs < Infinity && this.#ageOfActiveMs(activeOffset) >= sealAfterMs;
    // Any upkeep syncs the ledger.
    const needsSync = this.#durableFloor < this.#floor;
    if (!isOld && !needsSync && expiredBelow === undefined && unlisted.length === 0) return undefined;
    return { sealAt: isOld ? activeOffset : undefined, expiredBelow, unlisted };
  }

  /** A compacted copy takes the place of all that it covers. */
  #note(copy: ListedSegment): void {
    const { firstOffset, nextOffset } = copy;
    // Small segments are merged also without gaps, under the first one's offset.
    const mayReplace = copy.gapCount || this.#copies.has(firstOffset);
    for (const other of mayReplace ? this.#copies.values() : []) {
      if (other.firstOffset >= nextOffset || other.nextOffset <= firstOffset) continue;
      this.#copies.delete(other.firstOffset);
      if (other.digest !== copy.digest) this.#unswept.add(firstOffset);
    }
    // A copy of it as it was before may have been made, and never published.
    if (copy.gapCount) this.#unswept.add(firstOffset);
    this.#copies.set(firstOffset, copy);
  }

  /** Neither a jump of the clock nor a stamp that is ahead of it may change how long a copy is kept. */
  #expiredBelow(listed: readonly ArchivedSegment[], expiryMs: number): number | undefined {
    const now = Math.min(this.#system.now(), this.#system.steadyNow());
    const isFalse = ({ lastTimestamp }: ArchivedSegment) => lastTimestamp > now + FALSE_TIME_MICROSECONDS;
    for (const [offset, copy] of this.#copies) {
      if (isFalse(copy) && copy.seenAt === undefined)
        this.#copies.set(offset, { ...copy, seenAt: this.#system.steadyNow() });
    }
    let expiredBelow: number | undefined;
    for (const { firstOffset, nextOffset } of listed) {
      const copy = this.#copies.get(firstOffset) as ListedSegment;
      // It may have been seen by a clock that ran behind, so that counts only while its stamp cannot be true.
      const writtenAt = isFalse(copy) ? (copy.seenAt as number) : copy.lastTimestamp;
      if (now - writtenAt < expiryMs * 1000) break;
      expiredBelow = nextOffset;
    }
    return expiredBelow;
  }

  /** By its first stamp or by how long it has been watched, whichever says more: sealing early does no harm. */
  #ageOfActiveMs(firstOffset: number): number {
    const header = this.#firstHeader(firstOffset);
    if (header === undefined) return 0;
    const now = this.#system.steadyNow();
    if (this.#active.firstOffset !== firstOffset) this.#active = { firstOffset, seenAt: now };
    return (now - Math.min(this.#active.seenAt, readU64(viewOf(header), RecordHeader.timestampAt))) / 1000;
  }

  /**
   * Whether the offsets of every copy, and those below `end`, still name the same messages. Call it after reading
   * from the log, as an epoch is listed before its first record is written.
   */
  #isSameHistory(end = 0): boolean {
    const epochs = this.#view.epochs();
    const agreed = agreedEnd(
      this.#epochs ? epochsIn(this.#epochs.map((entry) => Buffer.from(entry))) : [],
      epochsIn(epochs),
    );
    this.isBehind ||= Math.max(end, this.#copiedEnd) > agreed;
    if (this.isBehind) return false;
    this.#epochs = epochs;
    this.#sealed = this.#sealed.filter(({ nextOffset }) => nextOffset <= agreed);
    return true;
  }

  get #copiedEnd(): number {
    let end = 0;
    for (const { nextOffset } of this.#copies.values()) end = Math.max(end, nextOffset);
    return end;
  }

  /** What this home still lacks: first what only the local disk holds. */
  get backlog(): (SegmentExtent | ListedSegment)[] {
    const { committedOffset } = this;
    if (this.isBehind || committedOffset === undefined) return [];
    const local = this.#sealed.filter(
      (segment) =>
        segment.nextOffset <= committedOffset &&
        (this.#spoilt.has(segment.firstOffset) || !this.#copyOf(segment)),
    );
    return [...local, ...this.#archivedOnly().filter((copy) => copy.isElsewhere)];
  }

  /** Copies one segment of the backlog. False if there is none that can be. */
  async copyNext(): Promise<boolean> {
    const { scheduler } = this.#system;
    const isDue = ({ firstOffset }: SegmentExtent) =>
      (this.#postponed.get(firstOffset) ?? 0) <= scheduler.nowMs();
    const segment = this.backlog.find(isDue);
    if (segment === undefined) return false;
    try {
      const copy = 'digest' in segment ? await this.#adopt(segment) : await this.#upload(segment);
      if (copy === undefined || !this.#isSameHistory(copy.nextOffset)) return false;
      this.#note(copy);
      this.#spoilt.delete(segment.firstOffset);
    } catch (error) {
      const isOfSource = 'digest' in segment ? isBadCopy(error) : !(error instanceof ArchiveError);
      if (!isOfSource) throw error;
      this.#postponed.set(segment.firstOffset, scheduler.nowMs() + COPY_AGAIN_AFTER_MS);
      this.#complain(segment, 'cannot be archived', error as Error);
    }
    return true;
  }

  /**
   * Without a hole: it ends in front of the first sealed segment that has no copy. Compacted copies replace those
   * that are published only when all are there. A mixture could hold a value without its tombstone, or lack a value
   * and also the one that superseded it.
   */
  listing(): ListedPartition {
    const { published } = this;
    if ((this.isBehind || this.isDeparted) && published) return published;
    const segments = this.#archivedOnly();
    const wholeCount = segments.length + this.#sealed.length;
    for (const segment of this.#sealed) {
      const copy = this.#copyOf(segment);
      if (copy === undefined) break;
      segments.push(copy);
    }
    if (published && segments.length < wholeCount) {
      const digests = new Set(segments.map(({ digest }) => digest));
      const isReplaced = ({ firstOffset, digest }: ListedSegment) =>
        firstOffset >= this.#floor && !digests.has(digest);
      if (published.segments.some(isReplaced)) return published;
    }
    const nextOffset = Math.max(segments.at(-1)?.nextOffset ?? 0, this.#firstLocalOffset);
    const { key } = this.#view;
    return {
      key,
      floor: this.#floor,
      ...(this.#startOffset > this.#floor && { startOffset: this.#startOffset }),
      nextOffset,
      segments,
      endsOpen: false,
      offsets: this.#offsets,
      epochs: this.#epochs ?? [],
      sideFiles: [],
      ...(this.#unswept.size > 0 && { unswept: [...this.#unswept] }),
    };
  }

  /** Reads the whole copy back, just before the original is deleted. */
  async confirm(segment: SegmentExtent): Promise<ArchivedSegment | undefined> {
    const { vault, home, partition } = this.#shelf;
    const copy = this.#copyOf(segment);
    const isPublished = this.published?.segments.some(({ digest }) => digest === copy?.digest);
    if (copy === undefined || !isPublished || this.isBehind || this.#spoilt.has(copy.firstOffset))
      return undefined;
    let header = this.#goodFirstHeader(segment);
    const folder = segmentFolder(partition, segment.firstOffset);
    try {
      for await (const part of readCopy(copy, (digest, maxBytes) =>
        vault.getBlob(home, folder, digest, { maxBytes }),
      )) {
        // The same offsets and size could be those of an earlier life of the directory; the same time cannot.
        if (header && !header.equals(part.subarray(0, header.length)))
          throw new ArchiveError('BAD_COPY', 'Its copy starts with another record.');
        header = undefined;
      }
      return this.#isSameHistory() ? copy : undefined;
    } catch (error) {
      if (!isBadCopy(error)) throw error;
      this.#spoilt.add(copy.firstOffset);
      this.#complain(segment, 'is kept, and will be archived again', error);
      return undefined;
    }
  }

  compact(request: CompactRequest, compactor: CopyCompactor): Promise<ArchivedSegment[]> {
    return this.#turns.run(async () => {
      const fromOffset = request.segments.at(-1)?.nextOffset ?? 0;
      const localRecords = this.#view.records(this.#store, fromOffset, request.toOffset);
      const compacted = await compactor.compact(request, this.#shelf, localRecords);
      const isInUse = ({ digest }: ArchivedSegment) =>
        request.segments.some((other) => other.digest === digest);
      this.#offered = [...this.#offered.filter(isInUse), ...compacted];
      return compacted;
    });
  }

  get needsSweep(): boolean {
    if (this.isDeparted) return false;
    return this.#sweepableFloor > this.#sweptFloor || this.#sweepable().length > 0;
  }

  /** Removes what the published manifest has no use for. */
  async sweep(): Promise<void> {
    if (this.#sweepableFloor > this.#sweptFloor) await this.#sweepBelowFloor();
    const due = this.#sweepable();
    if (due.length > 0) await this.#turns.run(() => this.#sweepReplaced(due));
  }

  get #sweepableFloor(): number {
    return Math.min(this.#durableFloor, this.published?.floor ?? 0);
  }

  /** The ledger is replaced by a rename, and a power cut must not bring back one that names what a sweep removes. */
  async #syncLedgerName(): Promise<void> {
    await this.#view.files.sync().catch((error) => {
      if (systemCode(error) !== 'ENOENT') throw error;
    });
  }

  #sweepable(): ListedSegment[] {
    if (this.#unswept.size === 0 || !this.#turns.isIdle) return [];
    return (this.published?.segments ?? []).filter(
      ({ firstOffset, digest, isElsewhere }) =>
        this.#unswept.has(firstOffset) && !isElsewhere && this.#copies.get(firstOffset)?.digest === digest,
    );
  }

  async #sweepReplaced(due: readonly ListedSegment[]): Promise<void> {
    const { vault, home, partition } = this.#shelf;
    const ledger = this.#view.ledger();
    await this.#syncLedgerName();
    const folders = (await vault.store.folders(`${home}/${partition}/`)).filter(isStem).map(Number);
    for (const segment of due) {
      const { firstOffset, nextOffset, digest } = segment;
      const isRival = (other: ArchivedSegment) =>
        other.firstOffset === firstOffset && other.digest !== digest;
      const isArchivedOnly = nextOffset <= this.#firstLocalOffset;
      // The ledger can still come to name the last offer, but no earlier one.
      const lastOffer = this.#offered.filter((offer) => offer.firstOffset === firstOffset).slice(-1);
      if (isArchivedOnly && (ledger.segments.some(isRival) || lastOffer.some(isRival))) continue;
      await removeOtherBlobs(segment, this.#shelf);
      for (const offset of folders.filter((offset) => offset > firstOffset && offset < nextOffset))
        await vault.store.removeFolder(`${home}/${segmentFolder(partition, offset)}/`);
      this.#unswept.delete(firstOffset);
    }
  }

  async #sweepBelowFloor(): Promise<void> {
    const { vault, home, partition } = this.#shelf;
    const floor = this.#sweepableFloor;
    await this.#syncLedgerName();
    for (const name of await vault.store.folders(`${home}/${partition}/`)) {
      if (isStem(name) && Number(name) < floor)
        await vault.store.removeFolder(`${home}/${partition}/${name}/`);
    }
    this.#sweptFloor = floor;
  }

  #archivedOnly(): ListedSegment[] {
    const copies = [...this.#copies.values()].filter(
      ({ nextOffset }) => nextOffset <= this.#firstLocalOffset,
    );
    return copies.sort((left, right) => left.firstOffset - right.firstOffset);
  }

  #copyOf({ firstOffset, nextOffset, sizeBytes, gapCount = 0 }: SegmentExtent): ListedSegment | undefined {
    const copy = this.#copies.get(firstOffset);
    // Compaction may leave a segment's size as it was, but not its gaps too.
    const isSame =
      copy?.nextOffset === nextOffset && copy.sizeBytes === sizeBytes && (copy.gapCount ?? 0) === gapCount;
    return isSame && !copy.isElsewhere ? copy : undefined;
  }

  #firstHeader(firstOffset: number): Buffer | undefined {
    const header = readLiveFile(
      this.#view.segmentPath({ firstOffset }),
      RecordHeader.sizeBytes,
      this.#system.disk,
    );
    return header?.length === RecordHeader.sizeBytes ? header : undefined;
  }

  /** One that is damaged, or that a repair wrote, says nothing against the copy. */
  #goodFirstHeader(segment: SegmentExtent): Buffer | undefined {
    const file = unlessGone(() => this.#system.disk.open(this.#view.segmentPath(segment), 'read'));
    if (file === undefined) return undefined;
    try {
      const range = {
        position: 0,
        offset: segment.firstOffset,
        endPosition: segment.sizeBytes,
        headersOnly: true,
      };
      const [first] = walkRecords(this.#store, file, range);
      return first?.state === 'good' ? readRange(file, 0, RecordHeader.sizeBytes) : undefined;
    } finally {
      file.close();
    }
  }

  async #adopt({ isElsewhere: _, ...segment }: ListedSegment): Promise<ListedSegment> {
    await moveCopy(segment, blobsOf(this.#shelf, segment), this.#shelf);
    return segment;
  }

  /** Undefined if it has been deleted or compacted meanwhile. */
  async #upload(segment: SegmentExtent): Promise<ListedSegment | undefined> {
    const path = this.#view.segmentPath(segment);
    const file = unlessGone(() => this.#system.disk.open(path, 'read'));
    const onDamage = (position: number) => {
      const message = `${path} is damaged at byte ${position}, and retention waits for it. Run galgo fsck --repair.`;
      throw new LogError('DAMAGED', message, { file: path, position });
    };
    try {
      if (file?.size() !== segment.sizeBytes) return undefined;
      return await writeCopy({ ...segment, store: this.#store, file, onDamage }, this.#shelf);
    } finally {
      file?.close();
    }
  }

  #complain({ firstOffset, nextOffset }: SegmentExtent, what: string, { message }: Error): void {
    const text = `The segment with offsets ${firstOffset} to ${nextOffset - 1} ${what}. ${message}`;
    this.#report('error', text, { partition: this.#view.key });
  }
}
