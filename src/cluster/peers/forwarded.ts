/** What a thread that forwards and a partition's leader say to each other. */
import type { FrameFormat } from '../../kernel/layouts.js';
import type { StatusName } from '../../protocol/errors.js';
import type { Partition, PartitionSpec, PollQuery, Recovered } from '../../shards/partitions.js';

/** The calls that return a promise and that only a leader answers. */
export const LEADER_CALLS = {
  countFrom: 'read',
  epochEnd: 'read',
  offsetAtProducerTime: 'read',
  storedOffset: 'read',
  position: 'read',
  namedOffsets: 'read',
  nameConsumer: 'read',
  flush: 'read',
  storeOffset: 'repeatable',
  commit: 'repeatable',
  storeNamedOffset: 'repeatable',
  deleteBefore: 'repeatable',
  compact: 'long',
  deleteOffset: 'once',
  purge: 'once',
  deleteSegments: 'once',
  truncate: 'once',
} as const satisfies { [Name in keyof Partition]?: string };
export type LeaderCallName = keyof typeof LEADER_CALLS;

export async function callByName(
  partition: Partition,
  name: LeaderCallName,
  values: readonly unknown[],
): Promise<unknown> {
  return Reflect.apply(partition[name], partition, values);
}

export const Ask = {
  append: 0,
  poll: 1,
  watch: 2,
  call: 3,
  locate: 4,
  /** A held poll is answered with nothing, and a watch with what there is. */
  endWait: 5,
  /** There is now room for the messages that were `ready`. */
  pull: 6,
  clientLeft: 7,
} as const;

export type PackedQuery = [
  clientId: number,
  consumerKey: number,
  strategy: PollQuery['strategy'],
  value: number,
  autoCommit: boolean,
  generation: number,
  format: FrameFormat,
];

export function packQuery(query: PollQuery): PackedQuery {
  const { clientId, consumerKey, strategy, value, autoCommit, generation, format } = query;
  return [clientId, consumerKey, strategy, value, autoCommit, generation, format];
}

/** Each node numbers its own clients, and a shard must tell them apart. */
export function foreignClientId(node: number, clientId: number): number {
  return node * 2 ** 32 + clientId;
}

export function unpackQuery(node: number, packed: PackedQuery): PollQuery {
  const [clientId, consumerKey, strategy, value, autoCommit, generation, format] = packed;
  return {
    clientId: foreignClientId(node, clientId),
    consumerKey,
    strategy,
    value,
    autoCommit,
    generation,
    format,
  };
}

export type PartitionName = Omit<PartitionSpec, 'settings'>;
export type PackedName = [streamId: number, topicId: number, partitionId: number, incarnation: number];

/** A partition is named by the leader's handle, which `locate` tells. */
export type Question =
  /** Its body is the routing key and the four bytes after it, if it has one, and then the messages. */
  | [
      kind: typeof Ask.append,
      call: number,
      handle: number,
      clientId: number,
      format: FrameFormat,
      count: number,
      routingKeyBytes: number,
    ]
  | [
      kind: typeof Ask.poll,
      call: number,
      handle: number,
      query: PackedQuery,
      bounds: [count: number, maxBytes: number, waitMs: number, minCount: number],
      mayExceed: boolean,
      /** More than this is only announced as `ready`. */
      roomBytes: number,
    ]
  | [kind: typeof Ask.watch, call: number, minCount: number, cursors: [handle: number, query: PackedQuery][]]
  | [kind: typeof Ask.call, call: number, handle: number, name: LeaderCallName, values: readonly unknown[]]
  | [kind: typeof Ask.locate, call: number, partitions: PackedName[]]
  | [kind: typeof Ask.endWait, call: number]
  | [kind: typeof Ask.pull, call: number]
  | [kind: typeof Ask.clientLeft, clientId: number];

/** How many bytes in front of a send's messages belong to it. */
export function leadBytesOf(routingKeyBytes = 0): number {
  return routingKeyBytes === 0 ? 0 : routingKeyBytes + 4;
}

export type Figures = readonly [
  firstOffset: number,
  nextOffset: number,
  sizeBytes: number,
  segmentCount: number,
  messageCount: number,
  leaderEpoch: number,
];

export function figuresOf(partition: Partition): Figures {
  const { firstOffset, nextOffset, sizeBytes, segmentCount, messageCount, leaderEpoch } = partition;
  return [firstOffset, nextOffset, sizeBytes, segmentCount, messageCount, leaderEpoch];
}

/** `recovered` is there if the leader leads from the log that it found at its start. */
export type Location = [handle: number, epoch: number, figures: Figures, recovered: Recovered | undefined];

export const Tell = {
  value: 0,
  failure: 1,
  polled: 2,
  ready: 3,
  /** The leader is stopping, and has done nothing about the calls that it has not answered. */
  goodbye: 4,
} as const;

export type Polled = [count: number, firstOffset: number, nextOffset: number, currentOffset: number];

export type Answer =
  | [kind: typeof Tell.value, call: number, value: unknown, figures?: Figures]
  | [kind: typeof Tell.failure, call: number, code: StatusName, message: string]
  /** Its body is the messages. */
  | [kind: typeof Tell.polled, call: number, polled: Polled, figures: Figures]
  | [kind: typeof Tell.ready, call: number, bytes: number]
  | [kind: typeof Tell.goodbye, call: 0];
