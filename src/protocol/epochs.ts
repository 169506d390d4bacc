/**
 * A power cut or a restore can give an offset to another message. So a partition's history is a list of
 * epochs, and a reader compares the list that it knew with today's to learn how far they still agree.
 */
import { type Codec, counted, flag, mapped, optional, struct, u8, u32, u64 } from './codec/codec.js';
import { malformed } from './codec/reader.js';

/** How many of a partition's newest epochs a reader is told, and may quote. */
export const QUOTED_EPOCHS = 8;
export const MAX_POSITION_QUERIES = 1000;

export interface EpochStart {
  /** A number that no other epoch has, of any partition or any copy of it. Later ones are greater. */
  readonly epoch: number;
  readonly startOffset: number;
}

export interface PositionQuery {
  readonly partitionId: number;
  /** The `epochs` that the reader was told last, or none. */
  readonly known: readonly EpochStart[];
}

export interface PartitionPosition {
  readonly partitionId: number;
  /** Oldest first. The last is the current one. */
  readonly epochs: readonly EpochStart[];
  /** Below it, the history that the reader knew is still this one. `Infinity` if nothing has ended it. */
  readonly agreedEnd: number;
  readonly firstOffset: number;
  readonly nextOffset: number;
  /** Where the consumer's stored position is: one past the last message that it handled. */
  readonly storedNext: number | undefined;
  /** Compaction may have removed tombstones below it. Only a client of keyed frames is told. */
  readonly tombstoneHorizon?: number;
  /** Every value that a tombstone below it deletes is gone. Told as the horizon is. */
  readonly cleanedBelow?: number;
  /** Compaction has left gaps. Otherwise an offset that a read passes over was lost. Told as the horizon is. */
  readonly hasGaps?: boolean;
}

/** Of the offsets that a read passed over up to `offset`, those below the result were lost, and not compacted. */
export function lostUpTo(offset: number, firstOffset: number, hasGaps = false): number {
  return hasGaps ? Math.min(offset, firstOffset) : offset;
}

/** The offset below which two histories, each oldest first, hold the same messages. */
export function agreedEnd(known: readonly EpochStart[], epochs: readonly EpochStart[]): number {
  for (let at = known.length - 1; at >= 0; at--) {
    const shared = epochs.findIndex(({ epoch }) => epoch === known[at]?.epoch);
    if (shared < 0) continue;
    return Math.min(known[at + 1]?.startOffset ?? Infinity, epochs[shared + 1]?.startOffset ?? Infinity);
  }
  // An older epoch that the reader did not quote may belong to another backup, so nothing is vouched for.
  return known.length === 0 ? Infinity : 0;
}

/** For a reader that keeps few epochs: at most `count`, up to the one that vouches for the message at `offset`. */
export function epochsUpTo(epochs: readonly EpochStart[], offset: number, count: number): EpochStart[] {
  const last = epochs.findLastIndex(({ startOffset }) => startOffset <= offset);
  return epochs.slice(0, Math.max(0, last) + 1).slice(-count);
}

/** For a reader that keeps one epoch beside its position: the one that vouches for the message at `offset`. */
export function epochAt(epochs: readonly EpochStart[], offset: number): number {
  return (epochs.findLast(({ startOffset }) => startOffset <= offset) ?? epochs[0])?.epoch ?? 0;
}

function atMost<T>(most: number, what: string) {
  return (items: readonly T[]): readonly T[] => {
    if (items.length > most) throw malformed(`Name at most ${most} ${what}, not ${items.length}.`);
    return items;
  };
}

const fewEpochs = atMost<EpochStart>(QUOTED_EPOCHS, 'epochs');
const fewQueries = atMost<PositionQuery>(MAX_POSITION_QUERIES, 'partitions');
const epochList = mapped(
  counted(u8, struct<EpochStart>({ epoch: u64, startOffset: u64 })),
  fewEpochs,
  fewEpochs,
);

export const positionQueries = mapped(
  counted(u32, struct<PositionQuery>({ partitionId: u32, known: epochList })),
  fewQueries,
  fewQueries,
);

const positionFields = {
  partitionId: u32,
  epochs: epochList,
  agreedEnd: u64,
  firstOffset: u64,
  nextOffset: u64,
  storedNext: optional(u64),
};

export const partitionPositions = counted(u32, struct<PartitionPosition>(positionFields));

const horizon = mapped<number, number | undefined>(
  u64,
  (offset) => offset,
  (offset) => offset ?? 0,
);

export const keyedPartitionPositions = counted(
  u32,
  struct({
    ...positionFields,
    tombstoneHorizon: horizon,
    cleanedBelow: horizon,
    hasGaps: flag,
  }) as Codec<PartitionPosition>,
);
