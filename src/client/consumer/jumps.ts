/** A reader's place in a partition has moved, back or forward, by no wish of its own. */
export interface Jump {
  readonly partitionId: number;
  /** The offset after the last that it had read from the broker. */
  readonly fromOffset: number;
  /** The offset at which it goes on. */
  readonly toOffset: number;
}

/** A jump of which the reader has not been told. */
export interface PendingJump extends Jump {
  /** Of a rewind: those of the messages that the reader knew from `toOffset` on. */
  readonly lostEpochs?: readonly number[];
}

export function describeRewind({ partitionId, fromOffset, toOffset }: Jump): string {
  return `The history of partition ${partitionId} went back from offset ${fromOffset} to ${toOffset}, as after a power cut or a restore. Reading goes on from there.`;
}

export function describeSkip({ partitionId, fromOffset, toOffset }: Jump): string {
  return `Offsets ${fromOffset} to ${toOffset - 1} of partition ${partitionId} were deleted before they were read.`;
}
