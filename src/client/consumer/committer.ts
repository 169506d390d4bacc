import { throughElections } from '../cluster/retry.js';
import type { CallOptions } from '../connection/call.js';
import type { Connection } from '../connection/connection.js';
import type { Link } from '../connection/link.js';
import { ClientError, hasCode, isTransient } from '../errors.js';
import type { Backlog } from './backlog.js';
import type { ConsumerSettings } from './options.js';
import type { Positions } from './positions.js';
import type { Progress } from './progress.js';

/** Stores a consumer's offsets: when asked, and in the automatic modes as messages are handled. */
export class Committer {
  readonly #link: Link;
  readonly #settings: ConsumerSettings;
  readonly #backlog: Backlog;
  readonly #positions: Positions;
  readonly #fail: (error: unknown) => void;
  readonly #isAutomatic: boolean;
  readonly #due = new Set<Progress>();
  #newestDue: Progress | undefined;
  #cancelRound: (() => void) | undefined;
  #round: Promise<void> | undefined;

  constructor(
    link: Link,
    settings: ConsumerSettings,
    backlog: Backlog,
    positions: Positions,
    fail: (error: unknown) => void,
  ) {
    this.#link = link;
    this.#settings = settings;
    this.#backlog = backlog;
    this.#positions = positions;
    this.#fail = fail;
    this.#isAutomatic = settings.commit === 'afterHandling' || settings.commit === 'interval';
  }

  /** Called for every message, so the usual case does next to nothing. */
  handled(progress: Progress): void {
    if (progress === this.#newestDue || !this.#isAutomatic) return;
    this.#newestDue = progress;
    this.#due.add(progress);
    this.#schedule();
  }

  /** `offset` was read in `history`, and only as much of that as the partition still has is committed. */
  async store(progress: Progress, offset: number, history = progress.history): Promise<void> {
    const storeOn = async (connection: Connection, limits?: CallOptions) => {
      await this.#positions.check(connection);
      const validOffset = Math.min(offset, history.validEnd - 1);
      if (validOffset === offset || validOffset > progress.committedOffset)
        await this.#positions.store(connection, progress, validOffset, limits);
    };
    // A member never uses a later connection: by then another may have committed further.
    const { holder } = progress;
    if (holder === undefined) await this.#link.onConnection(storeOn);
    else await throughElections((limits) => storeOn(holder, limits), this.#link.settings);
  }

  /** Resolves when all that is handled has been stored, as far as the partitions are still ours. */
  async flush(): Promise<void> {
    while (this.#round) await this.#round.catch(() => {});
    this.#cancelRound?.();
    this.#cancelRound = undefined;
    const due = [...this.#due];
    this.#due.clear();
    this.#newestDue = undefined;
    try {
      this.#round = Promise.all(due.map((progress) => this.#storeHandled(progress))).then(() => {});
      await this.#round;
    } finally {
      this.#round = undefined;
      if (this.#due.size > 0) this.#schedule();
    }
  }

  stop(): void {
    this.#cancelRound?.();
    this.#cancelRound = () => {};
  }

  #schedule(): void {
    if (this.#cancelRound !== undefined || this.#round !== undefined) return;
    const run = () =>
      this.flush().catch((error) => {
        if (!isTransient(error)) this.#fail(error);
      });
    if (this.#settings.commit === 'interval') {
      const timer = setTimeout(run, this.#settings.commitIntervalMs);
      this.#cancelRound = () => clearTimeout(timer);
    } else {
      const immediate = setImmediate(run);
      this.#cancelRound = () => clearImmediate(immediate);
    }
  }

  async #storeHandled(progress: Progress): Promise<void> {
    if (progress.handledOffset <= progress.committedOffset || progress.state === 'idle') return;
    try {
      await this.store(progress, progress.handledOffset);
    } catch (error) {
      const isLost =
        progress.holder !== undefined && error instanceof ClientError && progress.holder.isClosed;
      if (
        isLost ||
        hasCode(
          error,
          'partitionNotOwned',
          'staleIncarnation',
          'staleEpoch',
          'partitionNotFound',
          'groupMemberNotFound',
        )
      ) {
        this.#backlog.drop(progress);
        return;
      }
      if (isTransient(error)) this.#due.add(progress);
      throw error;
    }
  }
}
