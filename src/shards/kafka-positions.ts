/** What a partition tells Kafka's consumers of where they stand. */

/** What a Kafka group keeps in a partition. */
export interface NamedOffset {
  readonly name: string;
  /** The next to read. It need not name a message. */
  readonly nextOffset: number;
  /** As the consumer gave it, or -1. */
  readonly leaderEpoch: number;
  readonly metadata: string;
}

/** Some named offsets, in the order of their keys. Unless `nextKey` is undefined, more follow from there. */
export interface NamedOffsets {
  readonly offsets: readonly NamedOffset[];
  readonly nextKey: number | undefined;
}

/** The newest epoch, by its ordinal, that is not later than the one asked for, and where it ended or the log does. */
export interface EpochEnd {
  readonly leaderEpoch: number;
  readonly endOffset: number;
}
