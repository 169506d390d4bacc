import { firstIndexWhere } from '../base/integers.js';
import { PooledFile } from './file-pool.js';
import { readRange, writeFully } from './files.js';
import {
  type Checkpoint,
  decodeCheckpoint,
  decodeIndexEntries,
  encodeCheckpoint,
  encodeIndexEntries,
  entryPosition,
  FIELD_COUNT,
  Field,
  IndexHeader,
  type IndexVersion,
  UNKNOWN_TIME,
} from './index-format.js';
import type { LogStore } from './log-store.js';

export const INDEX_INTERVAL_BYTES = 4096;
const PAGE_ENTRIES = 128;

/** The segment catches this and builds the index again. */
export class BadIndex extends Error {}

/**
 * The sparse index of one segment. Entries wait in memory until their records are synced. The file
 * itself is never synced: whatever of it passes its checksum is true, and the rest can be rebuilt.
 */
export class SegmentIndex {
  nextEntryPosition = 0;
  /** These two are of all the records noted so far. */
  gapCount = 0;
  producerTime = 0;
  readonly #store: LogStore;
  readonly #file: PooledFile;
  readonly #firstOffset: number;
  #firstKey: number;
  /** That of the file, once it has a checkpoint. */
  #version: IndexVersion | undefined;
  #writtenCount = 0;
  #unwritten: number[] = [];
  #holdsStaleBytes = false;

  constructor(store: LogStore, path: string, firstOffset: number) {
    this.#store = store;
    this.#file = new PooledFile(store.disk, path, 'create');
    this.#firstOffset = firstOffset;
    this.#firstKey = store.indexPages.claimKeys();
  }

  get path(): string {
    return this.#file.path;
  }

  get count(): number {
    return this.#writtenCount + this.#unwritten.length / FIELD_COUNT;
  }

  /** Carries on from the file's checkpoint and returns it, if there is a valid one. */
  resume(): Checkpoint | undefined {
    this.clear();
    const isThere = this.#store.disk.sizeOf(this.path) !== undefined;
    const header = isThere ? readRange(this.#file, 0, IndexHeader.sizeBytes) : undefined;
    const checkpoint = header && decodeCheckpoint(header, this.#firstOffset);
    this.#holdsStaleBytes = isThere && checkpoint === undefined;
    this.#writtenCount = checkpoint?.entryCount ?? 0;
    this.nextEntryPosition = checkpoint?.nextEntryPosition ?? 0;
    this.gapCount = checkpoint?.gapCount ?? 0;
    this.producerTime = checkpoint?.producerTime ?? 0;
    this.#version = checkpoint?.version;
    return checkpoint;
  }

  clear(): void {
    this.#firstKey = this.#store.indexPages.claimKeys();
    this.#writtenCount = 0;
    this.#unwritten = [];
    this.nextEntryPosition = 0;
    this.gapCount = 0;
    this.producerTime = 0;
    this.#version = undefined;
    this.#holdsStaleBytes = true;
  }

  /** A large record has an entry at each end, so that it can be read alone. */
  noteRecord(
    position: number,
    bytes: number,
    offset: number,
    timestamp: number,
    gapCount: number,
    producerTime: number,
  ): void {
    if (position >= this.nextEntryPosition || bytes >= INDEX_INTERVAL_BYTES) {
      this.#unwritten.push(position, offset, timestamp, this.gapCount, this.producerTime);
      this.nextEntryPosition = position + INDEX_INTERVAL_BYTES;
    }
    this.gapCount += gapCount;
    if (producerTime > this.producerTime) this.producerTime = producerTime;
  }

  /** `checkpoint` must describe synced bytes. If the disk refuses, the entries stay in memory. */
  write(checkpoint: Checkpoint): void {
    try {
      if (this.#version === 1 && checkpoint.gapCount > 0) this.#takeBackEntries();
      const count = checkpoint.entryCount - this.#writtenCount;
      // Version 1 is smaller, and says all that is known of most segments.
      const isPlain =
        checkpoint.sizeBytes === 0 || (checkpoint.gapCount === 0 && checkpoint.producerTime === UNKNOWN_TIME);
      const version = (this.#writtenCount > 0 && this.#version) || (isPlain ? 1 : 2);
      if (this.#holdsStaleBytes) {
        // Damage may have shifted the entries, and a power cut must not mix old ones with new.
        this.#file.truncate(entryPosition(0, version));
        this.#file.syncNow();
        this.#holdsStaleBytes = false;
      }
      const seed = this.#firstOffset + this.#writtenCount;
      const entries = encodeIndexEntries(this.#unwritten, count, seed, version);
      writeFully(this.#file, entries, 0, entries.length, entryPosition(this.#writtenCount, version));
      const header = encodeCheckpoint(checkpoint, this.#firstOffset, version);
      writeFully(this.#file, header, 0, header.length, 0);
      this.#version = version;
      this.#writtenCount += count;
      this.#unwritten = this.#unwritten.slice(count * FIELD_COUNT);
    } catch {
      // The next checkpoint tries again.
    }
  }

  /** Reads every entry into memory, to be written anew in another version. */
  #takeBackEntries(): void {
    const values = Array.from({ length: this.count * FIELD_COUNT }, (_, at) =>
      this.get(Math.floor(at / FIELD_COUNT), (at % FIELD_COUNT) as Field),
    );
    this.#firstKey = this.#store.indexPages.claimKeys();
    this.#unwritten = values;
    this.#writtenCount = 0;
    this.#holdsStaleBytes = true;
  }

  /** The number of entries before a position that is past every written one. It reads no page. */
  countBefore(position: number): number {
    const isPast = (entry: number): boolean =>
      this.get(this.#writtenCount + entry, Field.position) >= position;
    return this.#writtenCount + firstIndexWhere(this.count - this.#writtenCount, isPast);
  }

  /** The number of entries whose `field` is at most `value`. */
  countUpTo(field: Field, value: number): number {
    // Readers mostly follow the writer, and then need no page.
    const skipped = (this.#unwritten[field] ?? Infinity) <= value ? this.#writtenCount : 0;
    return (
      skipped + firstIndexWhere(this.count - skipped, (entry) => this.get(skipped + entry, field) > value)
    );
  }

  get(entry: number, field: Field): number {
    if (entry >= this.#writtenCount) {
      return this.#unwritten[(entry - this.#writtenCount) * FIELD_COUNT + field] as number;
    }
    const page = Math.floor(entry / PAGE_ENTRIES);
    const at = (entry % PAGE_ENTRIES) * FIELD_COUNT + field;
    return this.#store.indexPages.get(this.#firstKey + page)?.[at] ?? (this.#readPage(page)[at] as number);
  }

  close(): void {
    this.#file.close();
  }

  #readPage(page: number): Float64Array {
    const first = page * PAGE_ENTRIES;
    const count = Math.min(PAGE_ENTRIES, this.#writtenCount - first);
    const version = this.#version as IndexVersion;
    const position = entryPosition(first, version);
    const bytes = readRange(this.#file, position, entryPosition(first + count, version) - position);
    const values = decodeIndexEntries(bytes, count, this.#firstOffset + first, version);
    if (values === undefined) throw new BadIndex();
    this.#store.indexPages.set(this.#firstKey + page, values);
    return values;
  }
}
