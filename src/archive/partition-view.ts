import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { ignore, systemCode } from '../base/errors.js';
import { LEDGER_STEM, LedgerState, type SegmentExtent } from '../log/archive-ledger.js';
import { parsePartitionKey, partitionDirectory } from '../log/data-directory.js';
import type { Disk } from '../log/disk.js';
import { EPOCHS_STEM } from '../log/epoch-list.js';
import { LogError } from '../log/errors.js';
import { readRange } from '../log/files.js';
import { FORMAT_FILE, FORMAT_VERSION, parseFormat } from '../log/format-gate.js';
import { type Checkpoint, decodeCheckpoint, IndexHeader } from '../log/index-format.js';
import { type JournalContent, parseJournal } from '../log/journal-format.js';
import type { LogStore } from '../log/log-store.js';
import { decodeStart, GAPS_STEM, START_STEM } from '../log/marks.js';
import { nodeDisk } from '../log/node-disk.js';
import { compactOffsets } from '../log/offset-store.js';
import {
  listPartitionFiles,
  type PartitionFile,
  PartitionFiles,
  type SegmentName,
  segmentStem,
  segmentsAmong,
} from '../log/partition-files.js';
import { walkRecords } from '../log/record-walk.js';

/** Undefined if there is no such file, or no longer. */
export function unlessGone<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/** The file may be replaced or removed at any moment. */
export function readLiveFile(path: string, maxBytes = Infinity, disk = nodeDisk): Buffer | undefined {
  const file = unlessGone(() => disk.open(path, 'read'));
  try {
    return file && readRange(file, 0, Math.min(maxBytes, file.size()));
  } finally {
    file?.close();
  }
}

export function formatOf(root: string, disk = nodeDisk): number {
  const bytes = readLiveFile(join(root, FORMAT_FILE), Infinity, disk);
  return bytes ? parseFormat(bytes, root) : FORMAT_VERSION;
}

export interface SealedLog {
  readonly segments: SegmentExtent[];
  readonly activeOffset: number;
}

interface ViewOptions {
  readonly disk?: Disk;
  onDamage?(journalPath: string): void;
}

/** A partition's files, as another thread or process sees them while its shard writes. */
export class PartitionView {
  readonly key: string;
  readonly files: PartitionFiles;
  readonly #disk: Disk;
  readonly #incarnation: number;
  readonly #onDamage: (journalPath: string) => void;

  constructor(root: string, key: string, { disk = nodeDisk, onDamage = ignore }: ViewOptions = {}) {
    const { streamId, topicId, partitionId, incarnation } = parsePartitionKey(key);
    this.key = key;
    this.files = new PartitionFiles(
      disk,
      partitionDirectory(root, streamId, topicId, partitionId),
      incarnation,
    );
    this.#disk = disk;
    this.#incarnation = incarnation;
    this.#onDamage = onDamage;
  }

  list(): PartitionFile[] {
    const all = unlessGone(() => listPartitionFiles(this.#disk, this.files.directory)) ?? [];
    return all.filter((file) => file.incarnation === this.#incarnation && !file.isTemporary);
  }

  /** A listing can miss a file that is being renamed, but hardly twice in a row. */
  segments(): SegmentName[] {
    return unlessGone(() => segmentsAmong(this.#disk, [...this.list(), ...this.list()])) ?? this.segments();
  }

  segmentPath(name: Partial<SegmentName> & { firstOffset: number }): string {
    return this.files.segmentPath({ isPending: false, ...name });
  }

  /** Set before compaction first changes a segment. */
  get hasGaps(): boolean {
    return this.#disk.sizeOf(this.files.path(GAPS_STEM, 'side')) !== undefined;
  }

  /** Zero unless it was moved into a segment. */
  startOffset(): number {
    const bytes = readLiveFile(this.files.path(START_STEM, 'side'), Infinity, this.#disk);
    return (bytes && decodeStart(bytes)) ?? 0;
  }

  checkpoint(firstOffset: number): Checkpoint | undefined {
    const path = this.files.path(segmentStem(firstOffset), 'index');
    const header = readLiveFile(path, IndexHeader.sizeBytes, this.#disk);
    return header && decodeCheckpoint(header, firstOffset);
  }

  /** The sealed segments as they were at one moment. Undefined while compaction swaps some. */
  sealed(store: LogStore): SealedLog | undefined {
    const log = this.#extents();
    if (log === undefined || !this.hasGaps) return log;
    const segments = log.segments.map((segment) => ({
      ...segment,
      gapCount: this.#gapCount(store, segment),
    }));
    return isDeepStrictEqual(log, this.#extents()) ? { ...log, segments } : undefined;
  }

  #extents(): SealedLog | undefined {
    const names = this.segments();
    if (names.some(({ rewriteEnd }) => rewriteEnd !== undefined)) return undefined;
    // A final name proves that all before it is on disk, and will never be appended to.
    const finals = names.slice(0, names.findLastIndex((name) => !name.isPending) + 1);
    const sizes = finals.map((name) => this.#disk.sizeOf(this.segmentPath(name)));
    const first = sizes.slice(0, -1).lastIndexOf(undefined) + 1;
    const segments = finals.slice(first, -1).map(({ firstOffset }, at) => ({
      firstOffset,
      nextOffset: finals[first + at + 1]?.firstOffset ?? 0,
      sizeBytes: sizes[first + at] ?? 0,
    }));
    return { segments, activeOffset: finals.at(-1)?.firstOffset ?? 0 };
  }

  #gapCount(store: LogStore, segment: SegmentExtent): number {
    const index = this.checkpoint(segment.firstOffset);
    if (index?.sizeBytes === segment.sizeBytes && index.nextOffset === segment.nextOffset)
      return index.gapCount;
    let count = 0;
    for (const step of this.#walk(store, segment, true)) count += step.span - step.messageCount;
    return count;
  }

  /** The verified records of the sealed segments between two offsets. Each lasts until the next is taken. */
  *records(store: LogStore, fromOffset: number, toOffset: number): Generator<Buffer> {
    const file = this.files.directory;
    const changed = () =>
      new LogError('CLOSED', `The segments in ${file} changed as they were read.`, { file });
    const log = this.#extents();
    if (log === undefined || log.activeOffset < toOffset) throw changed();
    for (const segment of log.segments) {
      if (segment.firstOffset < fromOffset || segment.firstOffset >= toOffset) continue;
      const path = this.segmentPath(segment);
      let offset = segment.firstOffset;
      for (const { state, kernel, at, bytes, position, span } of this.#walk(store, segment, false)) {
        if (state === 'damaged')
          throw new LogError('DAMAGED', `${path} is damaged at byte ${position}.`, { file: path, position });
        if (state === 'good') yield kernel.bytes.subarray(at, at + bytes);
        offset += span;
      }
      if (offset !== segment.nextOffset) throw changed();
    }
  }

  *#walk(store: LogStore, segment: SegmentExtent, headersOnly: boolean) {
    const file = unlessGone(() => this.#disk.open(this.segmentPath(segment), 'read'));
    if (file === undefined) return;
    try {
      const range = { position: 0, offset: segment.firstOffset, endPosition: segment.sizeBytes, headersOnly };
      yield* walkRecords(store, file, range);
    } finally {
      file.close();
    }
  }

  /** Call it after `segments`: retention writes here before it deletes, so no segment is missed by both. */
  ledger(): LedgerState {
    return this.ledgerAndDurability().ledger;
  }

  /** Unless it `isSynced`, a power cut may yet undo its last entries. */
  ledgerAndDurability(): { ledger: LedgerState; isSynced: boolean } {
    const { entries, isSynced } = this.#journal(LEDGER_STEM);
    return { ledger: new LedgerState(entries), isSynced };
  }

  offsets(): Buffer[] {
    return compactOffsets(this.#journal('offsets').entries);
  }

  /** The entries of the epochs' journal. Each is written before its first record. */
  epochs(): Buffer[] {
    return this.#journal(EPOCHS_STEM).entries;
  }

  #journal(stem: string): Pick<JournalContent, 'entries' | 'isSynced'> {
    const path = this.files.path(stem, 'journal');
    const bytes = readLiveFile(path, Infinity, this.#disk);
    if (bytes === undefined) return { entries: [], isSynced: true };
    const content = parseJournal(bytes, path);
    if (content.damage.length > 0) this.#onDamage(path);
    return content;
  }
}
