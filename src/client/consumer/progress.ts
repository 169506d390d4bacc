import type { EpochStart } from '../../protocol/epochs.js';
import { NO_CONTEXT } from '../../protocol/records.js';
import type { Connection } from '../connection/connection.js';
import { TombstoneWatch } from './tombstone-watch.js';

/** A partition's messages as a reader knew them between two rewinds. It tells a late commit what still counts. */
export class History {
  #endOffset = Infinity;
  #next: History | undefined;

  /** Below it, what was read in this history is still in the partition. */
  get validEnd(): number {
    let endOffset = this.#endOffset;
    for (let later = this.#next; later; later = later.#next)
      endOffset = Math.min(endOffset, later.#endOffset);
    return endOffset;
  }

  /** Returns the history that follows. */
  endAt(offset: number): History {
    this.#endOffset = offset;
    this.#next = new History();
    return this.#next;
  }
}

/** How far a consumer has come in one partition. An offset of -1 means none. */
export class Progress {
  readonly partitionId: number;
  /** While `draining`, what was fetched is still delivered: the broker moves a partition once that is committed. */
  state: 'idle' | 'reading' | 'draining' = 'idle';
  wasRead = false;
  wasRewound = false;
  isReleasing = false;
  isDeleted = false;
  context = NO_CONTEXT;
  /** The partition's when the consumer was opened, or 0 if it was added later. */
  openedIncarnation = 0;
  /** In a group, the connection whose membership holds the partition. */
  holder: Connection | undefined;
  /** Those to which all the offsets here belong. A broker that has no epochs leaves it empty. */
  epochs: readonly EpochStart[] = [];
  /** In a cluster, the epoch of its leadership when `epochs` were asked for. No other leader's answer is taken. */
  leaderEpoch: number | undefined;
  history = new History();
  /** What `from` meant when the consumer was opened. Undefined for a partition that was added later. */
  startOffset: number | undefined;
  /** A start at a time, until a message has reached it. While it is `due`, nothing is fetched. */
  startTime: 'due' | 'found' | undefined;
  /** What lies below was never wanted, so its loss is no gap. */
  firstWantedOffset = 0;
  /** A start beyond the partition's end belongs to no history, so no rewind goes below it. */
  leastOffset = 0;
  /** The partition's first, when the broker was last asked. */
  oldestOffset = 0;
  /** Compaction had left gaps by then. */
  hasGaps = false;
  /** The offset after the partition's newest, as last heard. */
  endOffset = Infinity;
  readonly tombstones = new TombstoneWatch();
  /** The last message that was delivered with a gap behind it, and the gap's last offset. */
  trailingGap: { readonly messageOffset: number; readonly lastOffset: number } | undefined;
  /** Set if a restore brought back a stored position that lies past the `offset` to which the reader was sent. */
  replay: { readonly offset: number; readonly storedNext: number } | undefined;
  fetchOffset = 0;
  deliveredOffset = -1;
  handledOffset = -1;
  committedOffset = -1;

  constructor(partitionId: number) {
    this.partitionId = partitionId;
  }

  /** Or up to its end, if a rewind has brought that nearer. */
  hasFetchedUpTo(offset: number): boolean {
    if (this.startTime === 'due') return true;
    return Math.max(this.fetchOffset, this.oldestOffset) >= Math.min(offset, this.endOffset);
  }

  /** Forgets all that it knew of `offset` and what follows. */
  rewindTo(offset: number): void {
    if (this.startOffset !== undefined) this.startOffset = Math.min(this.startOffset, offset);
    this.firstWantedOffset = Math.min(this.firstWantedOffset, offset);
    if (this.fetchOffset <= offset) return;
    this.wasRewound = true;
    this.trailingGap = undefined;
    this.history = this.history.endAt(offset);
    this.fetchOffset = offset;
    this.deliveredOffset = Math.min(this.deliveredOffset, offset - 1);
    this.handledOffset = Math.min(this.handledOffset, offset - 1);
    this.committedOffset = Math.min(this.committedOffset, offset - 1);
  }
}
