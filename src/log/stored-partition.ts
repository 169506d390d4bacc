import assert from 'node:assert';
import { ignore } from '../base/errors.js';
import { Serial } from '../base/serial.js';
import { SIGHTINGS_STEM } from './ages.js';
import { ArchiveLedger } from './archive-ledger.js';
import { diskError, LogError } from './errors.js';
import { readWholeFile, replaceFile } from './files.js';
import type { LogStore } from './log-store.js';
import { OffsetStore } from './offset-store.js';
import { PartitionFiles } from './partition-files.js';
import { PartitionLog } from './partition-log.js';
import { recoverLog } from './recovery.js';
import type { Reserve } from './reserve.js';
import { finishRewrites } from './rewrite.js';
import { decodeSideFile, encodeSideFile } from './side-file.js';
import { beginTruncation, type Cut, finishTruncation } from './truncation.js';

/** Everything that one partition keeps on disk. Every failure is a `LogError`. */
export class StoredPartition {
  readonly log: PartitionLog;
  readonly offsets: OffsetStore;
  readonly #store: LogStore;
  readonly #files: PartitionFiles;
  readonly #sideWrites = new Serial();
  #ledger: ArchiveLedger | undefined;
  #closing: Promise<void> | undefined;

  private constructor(store: LogStore, files: PartitionFiles, log: PartitionLog) {
    this.#store = store;
    this.#files = files;
    this.log = log;
    this.offsets = new OffsetStore(store, files);
  }

  /**
   * Recovers what is there, and makes nothing until the first write. With `persistMessages` false, messages that
   * a kill left unsynced stay so, as they would have in the process that wrote them, and the caller syncs them.
   */
  static async open(
    store: LogStore,
    directory: string,
    incarnation: number,
    settings: { readonly segmentBytes: number; readonly persistMessages?: boolean },
  ): Promise<StoredPartition> {
    const files = new PartitionFiles(store.disk, directory, incarnation, store.reachableTopics);
    let log: PartitionLog | undefined;
    try {
      await finishTruncation(store, files);
      const recovered = await recoverLog(store, files, await files.tidy());
      log = new PartitionLog(store, files, recovered, settings.segmentBytes);
      const partition = new StoredPartition(store, files, log);
      // A partition that cannot sync still serves reads, and its next sync says why.
      if (settings.persistMessages !== false || log.syncedOffset === log.nextOffset)
        await log.sync().catch(ignore);
      if (partition.offsets.clamp(log.nextOffset)) await partition.#saveClampedOffsets();
      // A move of the start may have been cut short. Retention tries again what fails here.
      await log.deleteSegments(0).catch(ignore);
      if (log.hasFalseTime) await partition.#noteFalseTime();
      return partition;
    } catch (error) {
      await log?.close();
      throw diskError(error, 'open', directory);
    }
  }

  /** Drops every message and stored offset: from view at once, and then durably. Offsets carry on. */
  async purge(): Promise<void> {
    try {
      this.log.roll();
    } catch (error) {
      await this.#freeSpaceAndRoll(error);
    }
    this.offsets.clear();
    // Segments go first, as they free the space that the offsets' entry may need.
    await this.log.deleteSegments(Infinity);
    await this.offsets.sync();
  }

  /**
   * Closes the partition and drops its messages from `cut` on. It is whole or not at all, and the next opening
   * starts an epoch there and pulls the stored offsets back. Side files are their owners' to trim first.
   */
  truncate(cut: Cut): Promise<void> {
    this.#closing = this.close().then(() => this.#cutClosed(cut));
    return this.#closing;
  }

  async #cutClosed(cut: Cut): Promise<void> {
    if (cut.offset < this.log.firstOffset || cut.rewriteCount !== this.log.rewriteCount) {
      const file = this.#files.directory;
      throw new LogError('CLOSED', `The messages to keep in ${file} were deleted or rewritten meanwhile.`, {
        file,
      });
    }
    try {
      await finishRewrites(this.#store.disk, this.#files);
      await beginTruncation(this.#store, this.#files, cut);
      await finishTruncation(this.#store, this.#files);
    } catch (error) {
      throw diskError(error, 'truncate the log in', this.#files.directory);
    }
  }

  /** It is closed with the partition. */
  openLedger(reserve: Reserve): ArchiveLedger {
    this.#ledger ??= new ArchiveLedger(this.#store, this.#files, reserve);
    return this.#ledger;
  }

  /** Undefined if it is missing or damaged. */
  readSideFile(name: string): Buffer | undefined {
    const file = this.sidePath(name);
    try {
      const bytes = readWholeFile(this.#store.disk, file);
      const side = bytes && decodeSideFile(bytes);
      if (bytes && !side) this.#store.report('warn', `${file} is damaged, and was ignored.`, { file });
      return side?.isEncrypted
        ? this.#store.keyring.decrypt(side.content, Buffer.from(name), file)
        : side?.content;
    } catch (error) {
      if (error instanceof LogError && (error.code === 'WRONG_KEY' || error.code === 'DAMAGED')) {
        // An idle partition's file may outlast a key that has been retired.
        this.#store.report('warn', `${error.message} It was ignored.`, { file });
        return undefined;
      }
      throw diskError(error, 'read', file);
    }
  }

  /** Replaces the file atomically and durably. A purge leaves it alone. */
  async writeSideFile(name: string, content: Uint8Array): Promise<void> {
    const file = this.sidePath(name);
    if (this.#closing) throw new LogError('CLOSED', `The partition of ${file} is closed.`, { file });
    const { keyring } = this.#store;
    const stored = keyring.encrypts ? keyring.encrypt(content, Buffer.from(name)) : content;
    const bytes = encodeSideFile(stored, keyring.encrypts);
    await this.#sideWrites.run(async () => {
      try {
        this.#files.make();
        await replaceFile(this.#store.disk, file, bytes);
        await this.#files.sync();
      } catch (error) {
        throw diskError(error, 'write', file);
      }
    });
  }

  /** Syncs, which leaves nothing for the next start to read. The files are closed even if that fails. */
  close(): Promise<void> {
    this.#closing ??= this.#closeAfter([this.log.sync(), this.offsets.sync()]);
    return this.#closing;
  }

  /** Closes the partition and removes its files, durably. */
  async destroy(): Promise<void> {
    this.#closing ??= this.#closeAfter([]);
    await this.#closing.catch(ignore);
    await this.#files.removeAll().catch((error) => {
      throw diskError(error, 'remove', this.#files.directory);
    });
  }

  async #freeSpaceAndRoll(refusal: unknown): Promise<void> {
    if (!(refusal instanceof LogError && refusal.code === 'DISK_FULL')) throw refusal;
    const { nextOffset } = this.log;
    const { commitCount } = this.offsets;
    await this.log.deleteSegments(Infinity);
    // Messages and commits that came after the purge are not its to drop.
    if (this.log.nextOffset !== nextOffset || this.offsets.commitCount !== commitCount) throw refusal;
    this.log.roll();
  }

  async #closeAfter(syncs: Promise<void>[]): Promise<void> {
    const steps = [
      ...syncs,
      this.log.close(),
      this.offsets.close(),
      this.#ledger?.close(),
      this.#sideWrites.drain(),
    ];
    for (const outcome of await Promise.allSettled(steps)) {
      if (outcome.status === 'rejected') throw outcome.reason;
    }
  }

  /** Until they are on disk, the old offsets could come back and hide new messages, so appends are refused. */
  async #saveClampedOffsets(): Promise<void> {
    try {
      await this.offsets.sync();
      this.log.beforeAppend = undefined;
    } catch (error) {
      this.log.beforeAppend = () => {
        void this.#saveClampedOffsets();
        throw error;
      };
    }
  }

  /** Or each start would count the age of messages from the future anew. A full disk only delays their expiry. */
  async #noteFalseTime(): Promise<void> {
    const { ages, firstOffset, nextOffset } = this.log;
    const sightings = ages.sight(this.readSideFile(SIGHTINGS_STEM), firstOffset, nextOffset);
    await this.writeSideFile(SIGHTINGS_STEM, sightings).catch(ignore);
  }

  sidePath(name: string): string {
    assert(/^[a-z-]+$/.test(name), 'a side file is named in lower-case letters and hyphens');
    return this.#files.path(name, 'side');
  }
}
