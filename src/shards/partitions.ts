import type { FrameFormat } from '../kernel/layouts.js';
import type { ArchivedSegment } from '../log/archive-ledger.js';
import type { EpochStart, PartitionPosition } from '../protocol/epochs.js';
import type { PolledMessages, SentMessages } from '../protocol/message-data.js';
import type { Duplicate } from '../protocol/records.js';
import type { EpochEnd, NamedOffset, NamedOffsets } from './kafka-positions.js';

/**
 * The shards as one thread sees them. Its calls on one partition take effect in the order
 * they were made. Every failure is a `BrokerError`.
 */
export interface Reads {
  /**
   * Reads several partitions in one go, waiting on all of them together. It succeeds with one
   * outcome a query, in order; `undefined` marks a partition left out for lack of count or bytes.
   */
  fetch(queries: readonly FetchQuery[], totals: PollBounds, listener: Listener<FetchOutcome[]>): HeldPoll;
  /** The client has left: what it still waits to read is answered with nothing, and commits nothing. */
  dropClient(clientId: number): void;
  /**
   * Only in a cluster: brings the figures of these partitions up to date from their leaders. It never rejects. False,
   * within about a second, if some have no leader that answers; those keep the figures that they had.
   */
  refresh?(partitions: readonly Partition[]): Promise<boolean>;
}

/** For the coordinator, which decides where partitions live. */
export interface Partitions extends Reads {
  /** Opens or creates a partition on the least loaded shard. It takes calls at once. */
  open(spec: PartitionSpec): Partition;
  /** Removes a deleted stream's or topic's directory, once its partitions are destroyed. */
  removeDirectory(streamId: number, topicId?: number): Promise<void>;
}

/** For an acceptor on another thread. */
export interface AttachedPartitions extends Reads {
  /**
   * Reaches a partition that the coordinator has asked its shard to open. It takes calls at once. Its `configure`
   * and `destroy` concern only this thread's end of it.
   */
  attach(spec: PartitionSpec, placement: Placement): Partition;
  /** Resolves, in the order of the calls, once the shards have taken all that this thread asked before. It never rejects. */
  flushed(): Promise<void>;
}

export interface Placement {
  readonly shard: number;
  /** Never used again, and greater than that of any partition opened before. */
  readonly handle: number;
  /** Its row of stats, which goes to another partition once it is destroyed. */
  readonly row: number;
}

export interface PartitionSpec {
  readonly streamId: number;
  readonly topicId: number;
  readonly partitionId: number;
  /** Positive, and greater than that of any earlier partition with the same three ids. */
  readonly incarnation: number;
  readonly settings: PartitionSettings;
}

export interface PartitionSettings {
  readonly segmentBytes: number;
  /** Acknowledge messages only after `fdatasync`. */
  readonly persistMessages: boolean;
  readonly persistOffsets: boolean;
  /** `Infinity` keeps messages for ever. */
  readonly expiryMs: number;
  /** Drop a message whose id is among the partition's newest. */
  readonly deduplicate: boolean;
  readonly compress: boolean;
  /** The header whose value is the key of a message that has none of its own. */
  readonly keyHeader?: string | undefined;
  /** Set if the topic is compacted, and then a message with no key is refused. */
  readonly compaction?: CompactionSettings | undefined;
}

export interface CompactionSettings {
  /** A younger message is never removed. */
  readonly minAgeMs: number;
  /** How long a tombstone outlasts the values that it deleted. */
  readonly tombstoneMs: number;
  /** Whether age and size remove messages too, from the archive as well. */
  readonly deletes: boolean;
}

/** What a compaction took from a partition's disk. */
export interface CompactionFigures {
  readonly removedMessages: number;
  /** Of those, the tombstones whose time was up. */
  readonly removedTombstones: number;
  readonly freedBytes: number;
}

/** Exactly one of the two is called, possibly before the call that took the listener returns. */
export interface Listener<T> {
  succeed(value: T): void;
  fail(error: unknown): void;
  /** Asked as a send or a poll goes to its shard: the template with which the shard may answer the client, or zero. */
  lendSocket?(): number;
}

/** What a recovery found. */
export interface Recovered {
  /** Where the new epoch starts. */
  readonly nextOffset: number;
  /** Consumers whose stored offsets lay past that. */
  readonly rewoundKeys: readonly number[];
}

/** The outcome of an append: its first offset, and if messages were left out, which. */
export type Appended = number | { readonly firstOffset: number; readonly duplicates: readonly Duplicate[] };

export interface Partition {
  readonly placement: Placement;
  /** Settles when recovery has ended and the stats below are real; with nothing if that failed. */
  readonly opened: Promise<Recovered | undefined>;
  /** These five are there only in a cluster. `local` is this node's copy, whatever its role. */
  readonly local?: Partition;
  readonly isLedHere?: boolean;
  /** Whether its leader has answered this thread, so that the commit guard is in place, and here, the figures are real. */
  readonly isLocated?: boolean;
  /** Never below that of a leader whose answer this thread has been given. */
  readonly leadershipEpoch?: number;
  /** In place of `opened`, it hears of each leader that leads from the log that it found at its start. */
  onRecovered?: ((recovered: Recovered) => void) | undefined;
  /** These five include every acknowledged write. If another node leads, that holds as of `Reads.refresh`. */
  readonly firstOffset: number;
  readonly nextOffset: number;
  readonly sizeBytes: number;
  readonly segmentCount: number;
  readonly messageCount: number;
  /** The ordinal of the epoch that new records get. Only the leader's is current. */
  readonly leaderEpoch: number;
  /** Undefined if every epoch that is still listed is later. */
  epochEnd(leaderEpoch: number): Promise<EpochEnd | undefined>;
  /**
   * The first offset whose message its producer dated `timestamp` or later, or `nextOffset`. `Infinity` finds the first
   * with the latest time. The archive knows only the broker's times, so there the message may lie further on.
   */
  offsetAtProducerTime(timestamp: number): Promise<number>;
  /** How many messages lie at or after `offset`. The shard is asked only if some offsets hold none. */
  countFrom(offset: number): Promise<number>;

  /** The memory in which sent messages lie. */
  readonly arena: Buffer;
  /** `messages` lie in the arena and must stay there until the listener hears their first offset. */
  append(messages: SentMessages, clientId: number, listener: Listener<Appended>): void;
  /** An offset below `firstOffset` reads from `firstOffset`. */
  poll(query: PollQuery, bounds: PollBounds, listener: Listener<PolledMessages>): HeldPoll;

  /**
   * A group's member gives the `generation` of its claim. Once a partition has seen a later one for that consumer
   * key, in a poll too, it refuses the call with `partitionNotOwned`: members' requests come by different rings.
   * A poll that is served from a port's window commits nothing, and is neither checked nor seen.
   *
   * A consumer key is any safe integer that names one consumer or group.
   */
  storedOffset(consumerKey: number): Promise<number | undefined>;
  /** `checkRange` refuses an offset that no message ever had. */
  storeOffset(consumerKey: number, offset: number, checkRange: boolean, generation?: number): Promise<void>;
  position(
    consumerKey: number,
    known: readonly EpochStart[],
  ): Promise<Omit<PartitionPosition, 'partitionId'>>;
  /** Refused with `staleEpoch` unless the history below `nextOffset` is still that of `epoch`. */
  commit(consumerKey: number, nextOffset: number, epoch: number, generation?: number): Promise<void>;
  /** Comes before a commit of a consumer that has a name, to be stored with it. Repeats cost a look-up. */
  nameConsumer(consumerKey: number, name: string): void;
  storeNamedOffset(consumerKey: number, offset: NamedOffset, generation?: number): Promise<void>;
  /** Those with keys from `consumerKey` up to `endKey`. One whose name found no room has an empty one. */
  namedOffsets(consumerKey: number, endKey: number): Promise<NamedOffsets>;
  /** False if none was stored. */
  deleteOffset(consumerKey: number, generation?: number): Promise<boolean>;

  configure(settings: PartitionSettings): Promise<void>;
  flush(): Promise<void>;
  /** Drops every message and stored offset, durably. Offsets carry on where they were. */
  purge(): Promise<void>;
  /** Drops up to `count` of the oldest sealed segments. */
  deleteSegments(count: number): Promise<void>;
  /** Makes `offset` the first, durably, in the archive too. One past `nextOffset` is refused with `invalidOffset`. */
  deleteBefore(offset: number): Promise<void>;
  /** Drops the oldest sealed segments while it is larger. */
  shrinkTo(maxBytes: number): Promise<void>;
  /**
   * Drops the messages from `offset` on, with the rest of its batch, durably, and starts an epoch there. Polls
   * that are waiting fail. Readers must be made to ask for their positions again.
   */
  truncate(offset: number): Promise<void>;
  /** Compacts all that has been written. Other calls go on meanwhile. */
  compact(): Promise<CompactionFigures>;
  keepArchiveUp(upkeep: ArchiveUpkeep): Promise<void>;
  /** Fails what is waiting on the partition and removes its files, durably. */
  destroy(): Promise<void>;
}

/** What the archive asks of a partition. */
export interface ArchiveUpkeep {
  /** Seal the segment that starts here, if it is still being written. */
  readonly sealAt?: number | undefined;
  readonly expiredBelow?: number | undefined;
  /** Copies that the partition's ledger has lost, or that left the disk while archiving was off. */
  readonly unlisted?: readonly ArchivedSegment[];
}

export interface PollQuery {
  readonly clientId: number;
  readonly consumerKey: number;
  readonly strategy: 'offset' | 'timestamp' | 'first' | 'last' | 'next';
  /** The offset, or the time in microseconds. */
  readonly value: number;
  readonly autoCommit: boolean;
  /** That of a member's claim, or zero. */
  readonly generation: number;
  readonly format: FrameFormat;
}

export interface PollBounds {
  readonly count: number;
  /** Exceeded only by a lone first message. The broker's own limit applies too. */
  readonly maxBytes: number;
  /** Zero answers at once; otherwise wait this long for `minCount` messages. */
  readonly waitMs: number;
  readonly minCount: number;
}

export interface HeldPoll {
  /** Ends the wait: a poll that is still held succeeds with no messages and commits nothing. */
  cancel(): void;
}

export interface FetchQuery {
  readonly partition: Partition;
  readonly query: PollQuery;
  readonly maxBytes: number;
}

export type FetchOutcome = PolledMessages | Error | undefined;
