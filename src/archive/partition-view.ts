import { LEDGER_STEM, LedgerState } from '../log/archive-ledger.js';
import { partitionDirectory } from '../log/data-directory.js';
import { systemCode } from '../log/errors.js';
import { ignore, readRange } from '../log/files.js';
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
export function readLiveFile(path: string, maxBytes = Infinity): Buffer | undefined {
  const file = unlessGone(() => nodeDisk.open(path, 'read'));
  try {
    return file && readRange(file, 0, Math.min(maxBytes, file.size()));
  } finally {
    file?.close();
  }
}

/** A partition's files, as another thread or process sees them while its shard writes. */
export class PartitionView {
  readonly key: string;
  readonly files: PartitionFiles;
  readonly #incarnation: number;
  readonly #onDamage: (journalPath: string) => void;

  constructor(root: string, key: string, onDamage: (journalPath: string) => void = ignore) {
    const [streamId = 0, topicId = 0, partitionId = 0, incarnation = 0] = key.split('.').map(Number);
    this.key = key;
    this.files = new PartitionFiles(
      nodeDisk,
      partitionDirectory(root, streamId, topicId, partitionId),
      incarnation,
    );
    this.#incarnation = incarnation;
    this.#onDamage = onDamage;
  }

  list(): PartitionFile[] {
    const all = unlessGone(() => listPartitionFiles(nodeDisk, this.files.directory)) ?? [];
    return all.filter((file) => file.incarnation === this.#incarnation && !file.isTemporary);
  }

  /** A listing can miss a file that is being renamed, but a segment is renamed only once. */
  segments(): SegmentName[] {
    return unlessGone(() => segmentsAmong(nodeDisk, [...this.list(), ...this.list()])) ?? this.segments();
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

  #entries(stem: string): Buffer[] {
    const path = this.files.path(stem, 'journal');
    const bytes = readLiveFile(path);
    if (bytes === undefined) return [];
    const { entries, damage } = parseJournal(bytes, path);
    if (damage.length > 0) this.#onDamage(path);
    return entries;
  }
}
