import { join } from 'node:path';
import { ignore } from '../base/errors.js';
import { RecordHeader } from '../kernel/layouts.js';
import { encodeArchived, LEDGER_STEM, type SegmentExtent } from '../log/archive-ledger.js';
import { ARCHIVING_DIRECTORY } from '../log/data-directory.js';
import { EPOCHS_STEM } from '../log/epoch-list.js';
import { writeNewFile } from '../log/files.js';
import { encodeSnapshot } from '../log/journal-format.js';
import { markGaps, writeStart } from '../log/marks.js';
import { nodeDisk } from '../log/node-disk.js';
import { readingStore } from '../log/reading-store.js';
import { Segment } from '../log/segment.js';
import { encodeStandIn } from '../log/stand-in.js';
import { ArchiveError, isBadCopy } from './errors.js';
import type { ListedPartition, ListedSegment, Manifest } from './manifest.js';
import { PartitionView } from './partition-view.js';
import { blobsOf, readCopy, type Shelf } from './segment-copy.js';

/** A record counts its messages in a u32. */
const MAX_STAND_IN_COUNT = 2 ** 32 - 1;

export interface RestoreChoices {
  /** Leave an archive's segments there, for polls to fetch. */
  readonly isLazy: boolean;
  /** Give up the segments whose copy is damaged or missing, in place of failing. */
  readonly skipsDamaged: boolean;
  warn(message: string): void;
}

export interface Losses {
  /** Given up with their segments. */
  messages: number;
  /** Damaged before they were copied. */
  readonly damagedFiles: Set<string>;
}

/** Writes one partition's directory. */
export class PartitionRestore {
  readonly #shelf: Shelf;
  readonly #root: string;
  readonly #view: PartitionView;
  readonly #choices: RestoreChoices;
  readonly #losses: Losses;
  readonly #store = readingStore(ignore);
  #lastTimestamp = 0;

  constructor(shelf: Shelf, root: string, choices: RestoreChoices, losses: Losses) {
    this.#shelf = shelf;
    this.#root = root;
    this.#view = new PartitionView(root, shelf.partition);
    this.#choices = choices;
    this.#losses = losses;
  }

  async run(partition: ListedPartition, kind: Manifest['kind']): Promise<void> {
    const { files } = this.#view;
    const { vault, home } = this.#shelf;
    const staysAway = ({ isElsewhere }: ListedSegment) =>
      kind === 'backup' ? isElsewhere : this.#choices.isLazy;
    files.make();
    const archived = partition.segments.filter(staysAway);
    if (archived.length > 0) {
      nodeDisk.makeDirectory(join(this.#root, ARCHIVING_DIRECTORY));
      await writeNewFile(nodeDisk, files.path(LEDGER_STEM, 'journal'), [
        encodeSnapshot(archived.map(encodeArchived)),
      ]);
    }
    // First, as the indexes that are built below need it to see how many offsets damage can hide.
    if (partition.segments.some(({ gapCount }) => gapCount)) markGaps(nodeDisk, files);
    await this.#writeLog(partition, partition.segments.slice(archived.length));
    if (partition.startOffset) await writeStart(nodeDisk, files, partition.startOffset);
    const journals = { offsets: partition.offsets, [EPOCHS_STEM]: partition.epochs ?? [] };
    for (const [stem, entries] of Object.entries(journals)) {
      if (entries.length > 0)
        await writeNewFile(nodeDisk, files.path(stem, 'journal'), [encodeSnapshot(entries)]);
    }
    for (const { name, digest, sizeBytes } of partition.sideFiles) {
      const path = files.path(name, 'side');
      await this.#unlessBad(`what ${path} remembered`, async () => {
        await writeNewFile(nodeDisk, path, [
          await vault.getBlob(home, partition.key, digest, { maxBytes: sizeBytes }),
        ]);
      });
    }
    await files.sync();
  }

  async #writeLog(
    { key, nextOffset, endsOpen }: ListedPartition,
    segments: readonly ListedSegment[],
  ): Promise<void> {
    let offset = segments[0]?.firstOffset ?? nextOffset;
    for (const segment of segments) {
      await this.#bridge(offset, segment.firstOffset);
      const path = this.#view.segmentPath(segment);
      const what = `offsets ${segment.firstOffset} to ${segment.nextOffset - 1} of partition ${key}`;
      offset = segment.firstOffset;
      await this.#unlessBad(what, async () => {
        await this.#writeSegment(segment, readCopy(segment, blobsOf(this.#shelf, segment)));
        if (segment.isDamaged) this.#losses.damagedFiles.add(path);
        offset = segment.nextOffset;
      });
      if (offset < segment.nextOffset)
        this.#losses.messages += segment.nextOffset - offset - (segment.gapCount ?? 0);
    }
    await this.#bridge(offset, nextOffset);
    // An empty segment keeps the place, so that offsets carry on.
    const isOpen = (endsOpen && offset === nextOffset) || segments.at(-1)?.firstOffset === nextOffset;
    if (nextOffset > 0 && !isOpen)
      await this.#writeSegment({ firstOffset: nextOffset, nextOffset, sizeBytes: 0 }, []);
  }

  /** A log has no holes, so offsets without messages are set aside, and polls skip them. */
  async #bridge(fromOffset: number, toOffset: number): Promise<void> {
    const sizeBytes = RecordHeader.sizeBytes + 1;
    for (let firstOffset = fromOffset; firstOffset < toOffset; firstOffset += MAX_STAND_IN_COUNT) {
      const count = Math.min(MAX_STAND_IN_COUNT, toOffset - firstOffset);
      const fields = { bytes: sizeBytes, firstOffset, count, timestamp: this.#lastTimestamp };
      const record = [encodeStandIn(this.#store, fields, 0), Buffer.alloc(1)];
      await this.#writeSegment({ firstOffset, nextOffset: firstOffset + count, sizeBytes }, record);
    }
  }

  async #writeSegment(extent: SegmentExtent, content: Parameters<typeof writeNewFile>[2]): Promise<void> {
    const name = { firstOffset: extent.firstOffset, isPending: false };
    const segment = new Segment(this.#store, this.#view.files, name, 'read');
    try {
      await writeNewFile(nodeDisk, segment.file.path, content);
      segment.assumeSealed(extent.nextOffset);
      segment.lastTimestamp = this.#lastTimestamp;
      segment.rebuildIndex();
      this.#lastTimestamp = segment.lastTimestamp;
    } finally {
      await segment.close();
    }
  }

  async #unlessBad(loss: string, write: () => Promise<void>): Promise<void> {
    try {
      await write();
    } catch (error) {
      if (!isBadCopy(error)) throw error;
      if (!this.#choices.skipsDamaged)
        throw new ArchiveError(
          'BAD_COPY',
          `${error.message} With --skip-damaged, the restore gives up ${loss}.`,
        );
      this.#choices.warn(`${error.message} Gave up ${loss}.`);
    }
  }
}
