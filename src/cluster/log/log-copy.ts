import { join } from 'node:path';
import { ignore, messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { Serial } from '../../base/serial.js';
import { Journal } from '../../log/journal.js';
import { nodeDisk } from '../../log/node-disk.js';

const REWRITE_AFTER_BYTES = 1024 * 1024;

/**
 * A node's own copy of the cluster's log: a snapshot, and the entries since, sealed as in etcd. It is the way back from
 * losing etcd's data. A node goes on whatever its disk refuses.
 */
export class LogCopy {
  readonly #journal: Journal;
  readonly #logger: Logger;
  readonly #rewrites = new Serial();
  #snapshotBytes = 0;
  /** While it lacks an entry, only a snapshot may follow. */
  #missedCount = 0;

  private constructor(journal: Journal, logger: Logger) {
    this.#journal = journal;
    this.#logger = logger;
  }

  static async open(
    directory: string,
    logger: Logger,
  ): Promise<{ copy: LogCopy; sealed: readonly Buffer[] }> {
    const path = join(directory, 'log');
    const open = () =>
      Journal.open(nodeDisk, path, (level, message, fields) => logger[level](fields, message));
    const { journal, entries } = await open().catch(async (error) => {
      if (error.code !== 'DAMAGED') throw error;
      logger.warn(`${messageOf(error)} It is fetched again from etcd.`);
      await nodeDisk.remove(path);
      return open();
    });
    return { copy: new LogCopy(journal, logger), sealed: entries };
  }

  get wantsSnapshot(): boolean {
    const isLong = this.#journal.sizeBytes > 2 * this.#snapshotBytes + REWRITE_AFTER_BYTES;
    return this.#rewrites.isIdle && (isLong || this.#missedCount > 0);
  }

  append(sealed: Buffer): void {
    if (this.#missedCount > 0) {
      this.#missedCount += 1;
      return;
    }
    try {
      this.#journal.append(sealed, true);
      this.#journal.sync().catch((error) => this.#warn(error));
    } catch (error) {
      this.#missedCount = 1;
      this.#warn(error);
    }
  }

  /** Entries may be appended meanwhile, unless another rewrite is under way. */
  rewrite(sealed: Buffer): Promise<void> {
    return this.#rewrites.run(async () => {
      const missedCount = this.#missedCount;
      try {
        await this.#journal.compact([sealed]);
        this.#snapshotBytes = sealed.length;
        if (this.#missedCount === missedCount) this.#missedCount = 0;
      } catch (error) {
        this.#missedCount += 1;
        this.#warn(error);
      }
    });
  }

  close(): Promise<void> {
    return this.#rewrites.run(() => this.#journal.close()).catch(ignore);
  }

  #warn(error: unknown): void {
    this.#logger.warn(`${messageOf(error)} This node's copy of the cluster's log is behind.`);
  }
}
