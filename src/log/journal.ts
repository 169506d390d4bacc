import assert from 'node:assert';
import { dirname } from 'node:path';
import { ignore } from '../base/errors.js';
import { Serial } from '../base/serial.js';
import type { Disk, DiskFile, Report } from './disk.js';
import { diskError, isOpenFailure, LogError, syncError } from './errors.js';
import {
  cutFile,
  readRange,
  readWholeFile,
  replaceFile,
  rewriteFrom,
  TEMPORARY_SUFFIX,
  writeFully,
} from './files.js';
import {
  encodeEntries,
  encodeEntry,
  encodeJournalHeader,
  encodeSnapshot,
  forEachEntry,
  type JournalContent,
  journalDamage,
  parseJournal,
  readJournalHeader,
} from './journal-format.js';
import { Reserve } from './reserve.js';

const RESERVE_BYTES = 256 * 1024;
const MAX_JOURNAL_BYTES = 2 ** 31 - 1;
const MARK = new Uint8Array(0);

export interface OpenedJournal {
  readonly journal: Journal;
  /** The last compaction's entries, then every one appended since. */
  readonly entries: Buffer[];
}

export interface SalvagedJournal extends OpenedJournal {
  /** False if it was missing, empty or damaged. */
  readonly isWhole: boolean;
}

/** An append-only file of checksummed, non-empty byte entries. Every failure is a `LogError`. */
export class Journal {
  readonly #disk: Disk;
  readonly #path: string;
  readonly #serial = new Serial();
  #reserve: Reserve | undefined;
  #file: DiskFile | undefined;
  #sizeBytes = 0;
  #syncedBytes = 0;
  #isDirty = false;
  #owesMark = false;
  #isNameDurable = false;
  #isCompacting = false;
  #failure: LogError | undefined;

  private constructor(disk: Disk, path: string) {
    this.#disk = disk;
    this.#path = path;
  }

  /**
   * Opens or creates a journal in an existing directory. A torn tail is cut, and what is returned is
   * durable. Damage throws `DAMAGED` and changes nothing.
   */
  static async open(disk: Disk, path: string, report: Report = ignore): Promise<OpenedJournal> {
    const journal = new Journal(disk, path);
    try {
      if (disk.sizeOf(path) === undefined) await replaceFile(disk, path, encodeSnapshot([]));
      const bytes = readWholeFile(disk, path) ?? Buffer.alloc(0);
      const content = parseJournal(bytes, path);
      const damagedAt = readJournalHeader(bytes, path) === undefined ? 0 : content.damage[0];
      if (damagedAt !== undefined) throw journalDamage(path, damagedAt);
      journal.#resume(content, bytes.length, report);
      await journal.sync();
      journal.#reserve = new Reserve(disk, `${path}.reserve`, RESERVE_BYTES);
      journal.#reserve.fill();
      return { journal, entries: content.entries };
    } catch (error) {
      await journal.close();
      throw diskError(error, 'open', path);
    }
  }

  /** As `open`, but damage is reported and skipped, nothing is synced, and the first append makes the file. */
  static salvage(disk: Disk, path: string, report: Report): SalvagedJournal {
    const journal = new Journal(disk, path);
    try {
      const bytes = readWholeFile(disk, path);
      if (bytes === undefined) return { journal, entries: [], isWhole: false };
      const content = parseJournal(bytes, path);
      for (const position of content.damage) {
        report('error', `${journalDamage(path, position).message} The other entries are kept.`, {
          file: path,
          position,
        });
      }
      journal.#resume(content, bytes.length, report);
      const { entries, damage, endPosition } = content;
      return { journal, entries, isWhole: endPosition > 0 && damage.length === 0 };
    } catch (error) {
      journal.#closeFile();
      throw diskError(error, 'open', path);
    }
  }

  get sizeBytes(): number {
    return this.#sizeBytes;
  }

  /** Whether it takes no more entries. */
  get hasFailed(): boolean {
    return this.#failure !== undefined;
  }

  get isClosed(): boolean {
    return this.#failure?.code === 'CLOSED';
  }

  /** Whether `sync` has anything to do. */
  get isDirty(): boolean {
    return this.#isDirty || !this.#serial.isIdle;
  }

  /**
   * Hands the entry to the operating system, or throws and leaves nothing of it. Set `freesSpace` on
   * one that records a deletion: it may use space that is held back for a full disk.
   */
  append(entry: Uint8Array, freesSpace = false): void {
    assert(entry.length > 0, 'a journal entry cannot be empty');
    if (this.#failure) throw this.#failure;
    if (this.#sizeBytes + entry.length > MAX_JOURNAL_BYTES) {
      throw new LogError('TOO_LARGE', `${this.#path} cannot grow past 2 GiB.`, { file: this.#path });
    }
    if (!freesSpace) this.#reserve?.fill();
    for (;;) {
      try {
        if (this.#sizeBytes === 0) this.#write(encodeJournalHeader(0));
        this.#write(encodeEntry(entry, this.#sizeBytes, this.#syncedBytes));
        this.#isDirty = true;
        return;
      } catch (cause) {
        const error = diskError(cause, 'write to', this.#path);
        if (!(freesSpace && error.code === 'DISK_FULL' && this.#reserve?.release())) throw error;
      }
    }
  }

  /** Appends and syncs. After a failure, either nothing of the entry is left or no other can follow it. */
  async commit(entry: Uint8Array, freesSpace = false): Promise<void> {
    // Syncing the name needs a spare file handle, the one failure that leaves the journal in use.
    if (!this.#isNameDurable) await this.sync();
    this.append(entry, freesSpace);
    await this.sync();
  }

  /** Makes every earlier append durable. Once it has failed, so does every later call. */
  sync(): Promise<void> {
    return this.#serial.run(async () => {
      if (this.#failure) throw this.#failure;
      if (!this.#isDirty) return this.#owesMark ? this.#writeMark() : undefined;
      const bytes = this.#sizeBytes;
      const file = this.#openFile();
      this.#isDirty = false;
      try {
        await file.sync();
        if (!this.#isNameDurable) await this.#disk.syncDirectory(dirname(this.#path));
      } catch (error) {
        if (!isOpenFailure(error)) rewriteFrom(file, this.#syncedBytes);
        throw this.#fail(error);
      }
      this.#isNameDurable = true;
      this.#syncedBytes = bytes;
      this.#writeMark();
    });
  }

  /**
   * Atomically replaces everything appended so far with `snapshot`; appends may go on meanwhile. A
   * failure leaves the journal as it was. It does nothing while another compaction is running.
   */
  async compact(snapshot: readonly Uint8Array[]): Promise<void> {
    if (this.#isCompacting) return;
    this.#isCompacting = true;
    const replacedBytes = this.#sizeBytes;
    try {
      await this.#serial.run(() => this.#rewrite(snapshot, replacedBytes));
    } finally {
      this.#isCompacting = false;
    }
  }

  /** Gives up its file handle until the next use, unless something awaits a sync. */
  rest(): void {
    if (!this.#isDirty) this.#closeFile();
  }

  /** Waits for syncs that were asked for, and starts none. */
  close(): Promise<void> {
    return this.#serial.run(async () => {
      this.#failure = new LogError('CLOSED', `${this.#path} is closed.`, { file: this.#path });
      this.#closeFile();
    });
  }

  #resume(content: JournalContent, fileBytes: number, report: Report): void {
    this.#sizeBytes = content.endPosition;
    this.#isDirty = true;
    if (fileBytes <= content.endPosition) return;
    report('warn', `Cut an unfinished write from ${this.#path} at byte ${content.endPosition}.`, {
      file: this.#path,
      position: content.endPosition,
    });
    cutFile(this.#openFile(), content.endPosition, 0);
  }

  #write(bytes: Buffer): void {
    const file = this.#openFile();
    try {
      writeFully(file, bytes, 0, bytes.length, this.#sizeBytes);
    } catch (error) {
      try {
        file.truncate(this.#sizeBytes);
      } catch {
        // Part of an entry is never valid, and the next append overwrites it.
      }
      throw error;
    }
    this.#sizeBytes += bytes.length;
  }

  /** Lets the next start tell a flipped bit in the last entry from a torn write, and readers see what is durable. */
  #writeMark(): void {
    try {
      if (this.#sizeBytes > 0) this.#write(encodeEntry(MARK, this.#sizeBytes, this.#syncedBytes));
      this.#owesMark = false;
    } catch {
      // The entries are durable without it.
      this.#owesMark = true;
    }
  }

  async #rewrite(snapshot: readonly Uint8Array[], replacedBytes: number): Promise<void> {
    if (this.#failure) throw this.#failure;
    const temporary = this.#path + TEMPORARY_SUFFIX;
    try {
      // Syncs wait their turn, so only entries that are in the file by now can have been promised durable.
      const copiedBytes = this.#sizeBytes;
      const durable = encodeSnapshot([...snapshot, ...this.#entriesFrom(replacedBytes)]);
      const file = this.#disk.open(temporary, 'create');
      let late: Buffer;
      try {
        file.truncate(0);
        writeFully(file, durable, 0, durable.length, 0);
        await file.sync();
        late = encodeEntries(this.#entriesFrom(copiedBytes), durable.length, false);
        writeFully(file, late, 0, late.length, durable.length);
      } finally {
        file.close();
      }
      this.#replaceWith(temporary);
      this.#isNameDurable = false;
      this.#sizeBytes = durable.length + late.length;
      this.#syncedBytes = durable.length;
      this.#isDirty = late.length > 0;
    } catch (error) {
      await this.#disk.remove(temporary).catch(ignore);
      throw diskError(error, 'compact', this.#path);
    }
    await this.#disk.syncDirectory(dirname(this.#path)).catch((error) => {
      throw this.#fail(error);
    });
    this.#isNameDurable = true;
  }

  #replaceWith(temporary: string): void {
    // Windows cannot rename over an open file.
    this.#closeFile();
    this.#disk.rename(temporary, this.#path);
  }

  #entriesFrom(position: number): Buffer[] {
    const entries: Buffer[] = [];
    if (position === this.#sizeBytes) return entries;
    forEachEntry(readRange(this.#openFile(), position, this.#sizeBytes - position), position, (payload) => {
      if (payload.length > 0) entries.push(payload);
    });
    return entries;
  }

  #openFile(): DiskFile {
    try {
      this.#file ??= this.#disk.open(this.#path, 'create');
      return this.#file;
    } catch (error) {
      throw diskError(error, 'open', this.#path);
    }
  }

  #closeFile(): void {
    const file = this.#file;
    this.#file = undefined;
    file?.close();
  }

  #fail(error: unknown): LogError {
    this.#isDirty = true;
    if (isOpenFailure(error)) return diskError(error, 'sync', this.#path);
    this.#failure = syncError(error, this.#path);
    return this.#failure;
  }
}
