import { Serial } from '../base/serial.js';
import type { Report } from './disk.js';
import type { EpochList } from './epoch-list.js';
import { diskError, isOpenFailure, type LogError, syncError } from './errors.js';
import { rewriteFrom } from './files.js';
import type { PartitionFiles } from './partition-files.js';
import type { RecoveredLog } from './recovery.js';
import type { Segment } from './segment.js';

/** Makes a log's segments durable in order, with one sync for all who wait. */
export class LogSyncer {
  /** Every offset below it is on disk. */
  syncedOffset: number;
  /** Once set, the log takes no more writes. */
  failure: LogError | undefined;
  readonly #files: PartitionFiles;
  readonly #report: Report;
  readonly #epochs: EpochList;
  readonly #serial = new Serial();
  #unsynced: Segment[];
  #queued: Promise<void> | undefined;

  constructor(
    files: PartitionFiles,
    report: Report,
    epochs: EpochList,
    { unsynced, syncedOffset }: RecoveredLog,
  ) {
    this.#epochs = epochs;
    this.#files = files;
    this.#report = report;
    this.#unsynced = unsynced;
    this.syncedOffset = syncedOffset;
  }

  /** Whether a segment's name may yet be lost, so that removing earlier ones would be unsafe. */
  get hasUnsyncedNames(): boolean {
    return this.#unsynced.some((segment) => !segment.isNameDurable);
  }

  changed(segment: Segment): void {
    if (this.#unsynced.at(-1) !== segment) this.#unsynced.push(segment);
  }

  sync(): Promise<void> {
    if (this.#serial.isIdle) return this.#serial.run(() => this.#syncChanged());
    this.#queued ??= this.#serial.run(() => {
      this.#queued = undefined;
      return this.#syncChanged();
    });
    return this.#queued;
  }

  drain(): Promise<void> {
    return this.#serial.drain();
  }

  poison(cause: unknown, file: string): LogError {
    if (this.failure === undefined) {
      this.failure = syncError(cause, file);
      this.#report('error', this.failure.message, { file });
    }
    return this.failure;
  }

  async #syncChanged(): Promise<void> {
    if (this.failure) throw this.failure;
    const targets = this.#unsynced.map((segment) => ({ segment, checkpoint: segment.checkpoint() }));
    const { directory } = this.#files;
    for (const { segment, checkpoint } of targets) {
      if (checkpoint.sizeBytes > segment.syncedBytes)
        await this.#await(syncRecords(segment), segment.file.path);
    }
    if (targets.length > 0 && this.#epochs.isDirty) {
      await this.#epochs.sync().catch((error: LogError) => {
        throw this.#epochs.hasFailed ? this.poison(error, directory) : error;
      });
    }
    if (targets.some(({ segment }) => !segment.isNameDurable)) {
      await this.#await(this.#files.sync(), directory);
      const pending = targets.filter(({ segment }) => segment.isPending);
      try {
        for (const { segment } of pending) segment.confirm();
      } catch (error) {
        throw diskError(error, 'rename a segment in', directory);
      }
      if (pending.length > 0) await this.#await(this.#files.sync(), directory);
    }
    for (const { segment, checkpoint } of targets) {
      segment.isNameDurable = true;
      segment.markSynced(checkpoint);
      this.syncedOffset = checkpoint.nextOffset;
    }
    this.#unsynced = this.#unsynced.filter(
      (segment) => !segment.isNameDurable || segment.syncedBytes < segment.sizeBytes,
    );
  }

  async #await(sync: Promise<void>, file: string): Promise<void> {
    try {
      await sync;
    } catch (error) {
      throw isOpenFailure(error) ? diskError(error, 'sync', file) : this.poison(error, file);
    }
    // The system tells only one caller of a failed write-back, and that may have been another.
    if (this.failure) throw this.failure;
  }
}

async function syncRecords({ file, syncedBytes }: Segment): Promise<void> {
  try {
    await file.sync();
  } catch (error) {
    if (!isOpenFailure(error)) rewriteFrom(file, syncedBytes);
    throw error;
  }
}
