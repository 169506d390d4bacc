import { ignore, systemCode } from '../base/errors.js';
import { LEDGER_STEM, LedgerState } from '../log/archive-ledger.js';
import { partitionDirectory } from '../log/data-directory.js';
import type { Disk } from '../log/disk.js';
import { EPOCHS_STEM } from '../log/epoch-list.js';
import { readRange } from '../log/files.js';
import { parseJournal } from '../log/journal-format.js';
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
    const [streamId = 0, topicId = 0, partitionId = 0, incarnation = 0] = key.split('.').map(Number);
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

  /** A listing can miss a file that is being renamed, but a segment is renamed only once. */
  segments(): SegmentName[] {
    return unlessGone(() => segmentsAmong(this.#disk, [...this.list(), ...this.list()])) ?? this.segments();
  }

  segmentPath({ firstOffset, isPending = false }: { firstOffset: number; isPending?: boolean }): string {
    return this.files.path(segmentStem(firstOffset), isPending ? 'pending.log' : 'log');
  }

  /** Call it after `segments`: retention writes here before it deletes, so no segment is missed by both. */
  ledger(): LedgerState {
    return new LedgerState(this.#entries(LEDGER_STEM));
  }

  offsets(): Buffer[] {
    return compactOffsets(this.#entries('offsets'));
  }

  /** The entries of the epochs' journal. Each is written before its first record. */
  epochs(): Buffer[] {
    return this.#entries(EPOCHS_STEM);
  }

  #entries(stem: string): Buffer[] {
    const path = this.files.path(stem, 'journal');
    const bytes = readLiveFile(path, Infinity, this.#disk);
    if (bytes === undefined) return [];
    const { entries, damage } = parseJournal(bytes, path);
    if (damage.length > 0) this.#onDamage(path);
    return entries;
  }
}
