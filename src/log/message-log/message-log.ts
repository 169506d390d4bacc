import { join, resolve } from 'node:path';
import { messageOf } from '../../base/errors.js';
import type { PrivateKernel } from '../../kernel/private-kernel.js';
import { steadyClock } from '../ages.js';
import { CATALOG_DIRECTORY, ENTRIES_DIRECTORY, openDataDirectory } from '../data-directory.js';
import type { DirectoryLock } from '../directory-lock.js';
import type { Report } from '../disk.js';
import { appendEntries, type Entry, readEntries } from '../entries.js';
import { LogError } from '../errors.js';
import { LogStore } from '../log-store.js';
import { nodeDisk } from '../node-disk.js';
import { StoredPartition } from '../stored-partition.js';
import { entriesOf, type KeyedEntry, type Payload } from './inputs.js';
import { limitOf, type MessageLogOptions, type Settings, settingsOf } from './options.js';

const MAX_SLICE_BYTES = 256 * 1024 * 1024;
const DEFAULT_SLICE_COUNT = 1000;
const DEFAULT_SLICE_BYTES = 16 * 1024 * 1024;

export interface SliceOptions {
  /** Default 1,000. */
  readonly count?: number | undefined;
  /** Counts 48 bytes for each entry besides its payload and key. Only a lone entry exceeds it. Default 16 MiB. */
  readonly maxBytes?: number | undefined;
}

/** An append-only log of byte entries in one directory, on the broker's storage code. */
export class MessageLog implements AsyncDisposable {
  readonly #settings: Settings;
  readonly #lock: DirectoryLock;
  readonly #store: LogStore;
  readonly #partition: StoredPartition;
  #retentionTimer: NodeJS.Timeout | undefined;
  #flushTimer: NodeJS.Timeout | undefined;
  #unflushedWrites = 0;
  #closing: Promise<void> | undefined;

  private constructor(settings: Settings, lock: DirectoryLock, store: LogStore, partition: StoredPartition) {
    this.#settings = settings;
    this.#lock = lock;
    this.#store = store;
    this.#partition = partition;
  }

  /** Creates the directory or recovers what it holds, and locks it until `close`. */
  static async open(directory: string, options: MessageLogOptions = {}): Promise<MessageLog> {
    if (typeof directory !== 'string' || directory === '')
      throw new TypeError('Give the path of a directory.');
    const settings = settingsOf(options);
    const root = resolve(directory);
    const report: Report = (level, message) => {
      if (level === 'warn' || level === 'error') settings.onWarning(message);
    };
    const lock = await openDataDirectory(root, report);
    try {
      if (nodeDisk.sizeOf(join(root, CATALOG_DIRECTORY)) !== undefined) {
        throw new LogError('FOREIGN', `${root} is a broker's data directory. Choose another.`, {
          file: root,
        });
      }
      const store = new LogStore({
        disk: nodeDisk,
        root,
        report,
        now: () => Date.now() * 1000,
        steadyNow: steadyClock(Date.now() * 1000, () => performance.now()),
        maxOpenFiles: 32,
        indexCacheBytes: 1024 * 1024,
        maxStoredOffsets: 0,
      });
      const partition = await StoredPartition.open(store, join(root, ENTRIES_DIRECTORY), 1, settings);
      const log = new MessageLog(settings, lock, store, partition);
      await log.#keepRetention();
      return log;
    } catch (error) {
      await lock.close();
      throw error;
    }
  }

  /** That of the oldest entry which is kept. */
  get firstOffset(): number {
    return this.#partition.log.firstOffset;
  }

  /** The one that the next entry gets. */
  get nextOffset(): number {
    return this.#partition.log.nextOffset;
  }

  /** Every entry below it is on disk. */
  get flushedOffset(): number {
    return this.#partition.log.syncedOffset;
  }

  get entryCount(): number {
    return this.#partition.log.messageCount;
  }

  get sizeBytes(): number {
    return this.#partition.log.sizeBytes;
  }

  /**
   * Appends one entry, or several as a whole, and resolves to the offset of the first. Writes land in the
   * order of their calls, and a buffer may be reused as soon as the call returns.
   */
  async write(entries: Payload | KeyedEntry | readonly (Payload | KeyedEntry)[]): Promise<number> {
    const { log } = this.#partition;
    const batch = entriesOf(entries);
    const offset = log.nextOffset;
    if (offset - log.activeOffset >= this.#settings.segmentEntries) log.roll();
    this.#withKernel((kernel) => appendEntries(log, kernel, batch.length > 0 ? [batch] : []));
    this.#unflushedWrites += 1;
    if (this.#unflushedWrites >= this.#settings.flushEveryWrites) await this.flush();
    else this.#flushTimer ??= this.#after(this.#settings.flushIntervalMs, () => this.flush());
    return offset;
  }

  /** Appends a tombstone, which tells readers that `key` is gone. Earlier entries stay. */
  delete(key: Payload): Promise<number> {
    return this.write({ key, deleted: true });
  }

  /** Entries from `offset` on, or from `firstOffset` if that is later. Empty only from `nextOffset` on. */
  async readSlice(offset: number, options: SliceOptions = {}): Promise<Entry[]> {
    if (!Number.isSafeInteger(offset) || offset < 0) {
      throw new RangeError(`An offset is a whole number from 0 up; this one is ${String(offset)}.`);
    }
    if (typeof options !== 'object')
      throw new TypeError('Give the limits of a slice as { count, maxBytes }.');
    if (this.#closing) throw new LogError('CLOSED', 'The log is closed.');
    const count = limitOf('count', options.count, DEFAULT_SLICE_COUNT);
    const maxBytes = Math.min(MAX_SLICE_BYTES, limitOf('maxBytes', options.maxBytes, DEFAULT_SLICE_BYTES));
    return this.#withKernel((kernel) =>
      readEntries(this.#partition.log, kernel, offset, { count, maxBytes }),
    );
  }

  /** Resolves once every earlier write is on disk. */
  flush(): Promise<void> {
    clearTimeout(this.#flushTimer);
    this.#flushTimer = undefined;
    this.#unflushedWrites = 0;
    return this.#partition.log.sync();
  }

  /** Flushes, and releases the directory even if that fails. */
  close(): Promise<void> {
    clearTimeout(this.#flushTimer);
    clearTimeout(this.#retentionTimer);
    this.#closing ??= this.#partition.close().finally(() => this.#lock.close());
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #keepRetention(): Promise<void> {
    const { retentionMs: expiryMs, retentionBytes: maxBytes, retentionIntervalMs } = this.#settings;
    if (expiryMs === Infinity && maxBytes === Infinity) return;
    await this.#partition.log.enforceRetention({ expiryMs, maxBytes }).catch((error) => this.#warn(error));
    if (!this.#closing) this.#retentionTimer = this.#after(retentionIntervalMs, () => this.#keepRetention());
  }

  /** The timer keeps no program alive. */
  #after(delayMs: number, work: () => Promise<void>): NodeJS.Timeout | undefined {
    if (delayMs === Infinity) return undefined;
    return setTimeout(() => work().catch((error) => this.#warn(error)), delayMs).unref();
  }

  #warn(error: unknown): void {
    if (!this.#closing) this.#settings.onWarning(messageOf(error));
  }

  #withKernel<T>(use: (kernel: PrivateKernel) => T): T {
    const kernel = this.#store.borrowKernel();
    try {
      return use(kernel);
    } finally {
      this.#store.returnKernel(kernel);
    }
  }
}
