/** What a port and a shard say to each other. Each message starts with its kind and a call's number. */
import { FrameFormat } from '../kernel/layouts.js';
import type { EpochStart } from '../protocol/epochs.js';
import type { StatusName } from '../protocol/errors.js';
import type { SentMessages } from '../protocol/message-data.js';
import type { Duplicate } from '../protocol/records.js';
import type { Inbox, Outbox } from '../ring/mailbox.js';
import type { NamedOffset } from './kafka-positions.js';
import type {
  Appended,
  ArchiveUpkeep,
  PartitionSettings,
  PartitionSpec,
  PollBounds,
  PollQuery,
} from './partitions.js';

export const RequestKind = {
  append: 1,
  poll: 2,
  /** In place of a call's number, the position of a slab that is no longer needed. */
  release: 3,
  /** A held poll or a watch is answered with what there is. */
  endWait: 4,
  /** A held poll is answered with nothing. */
  cancelWait: 5,
  control: 6,
  /** A client's number follows. Its polls that wait are answered with nothing. */
  clientLeft: 7,
  watch: 8,
  /** What a consumer does with its stored offset once a batch. */
  offset: 9,
  /** In place of a call's number, a `ToShard`; see `replication-messages.ts`. */
  replication: 10,
} as const;

export const ReplyKind = {
  appended: 1,
  polled: 2,
  value: 3,
  failed: 4,
  report: 5,
  /** It answers nothing: the poll now waits for messages. */
  held: 6,
  /** An append left messages out. They are listed at the end of its own bytes, which they freed. */
  deduplicated: 7,
  counts: 8,
  /** In place of a call's number, a `FromShard`. */
  replication: 9,
} as const;

export interface Failure {
  readonly code: StatusName;
  readonly message: string;
}

/** Where a reader stands, without what it wants to read. */
export type Cursor = Pick<PollQuery, 'strategy' | 'value' | 'consumerKey' | 'generation' | 'format'>;

/**
 * Such a reader moves on when it is told of a gap at the end of the log, so it is told at once. Any other would ask for
 * the same offsets again, so it waits there as it does at the end.
 */
export function followsGaps({ format, strategy }: Cursor): boolean {
  return (format === FrameFormat.keyed || format === FrameFormat.kafka) && strategy === 'offset';
}

/** In a watch's answer, in place of a count: a poll will tell why. */
export const UNREADABLE = -1;

/** `generation` is that of a member's claim, or zero. */
export type OffsetControl = { readonly consumerKey: number; readonly generation: number } & (
  | { readonly action: 'storedOffset' | 'deleteOffset' }
  | { readonly action: 'storeOffset'; readonly offset: number; readonly checkRange: boolean }
  | { readonly action: 'position'; readonly known: readonly EpochStart[] }
  | { readonly action: 'commit'; readonly nextOffset: number; readonly epoch: number }
  | { readonly action: 'storeNamedOffset'; readonly offset: NamedOffset }
  | { readonly action: 'namedOffsets'; readonly endKey: number }
);

export type PartitionControl =
  | OffsetControl
  /** Another port asks what the recovery found. */
  | { readonly action: 'attach' }
  | { readonly action: 'configure'; readonly settings: PartitionSettings }
  | { readonly action: 'shrinkTo'; readonly maxBytes: number }
  | { readonly action: 'countFrom'; readonly offset: number }
  | { readonly action: 'nameConsumer'; readonly key: number; readonly name: string }
  | { readonly action: 'truncate' | 'deleteBefore'; readonly offset: number }
  | { readonly action: 'epochEnd'; readonly leaderEpoch: number }
  | { readonly action: 'offsetAtProducerTime'; readonly timestamp: number }
  | { readonly action: 'deleteSegments'; readonly count: number }
  | { readonly action: 'keepArchiveUp'; readonly upkeep: ArchiveUpkeep }
  | { readonly action: 'flush' | 'compact' | 'purge' | 'destroy' | 'logEnd' };

export type Control =
  | { readonly action: 'open'; readonly handle: number; readonly row: number; readonly spec: PartitionSpec }
  | { readonly action: 'partition'; readonly handle: number; readonly control: PartitionControl }
  | { readonly action: 'removeDirectory'; readonly streamId: number; readonly topicId: number | undefined }
  | { readonly action: 'connectArchive'; readonly channel: string | undefined }
  /** It is answered after a message for each copy that lags. */
  | { readonly action: 'listLags' }
  | { readonly action: 'ping' | 'stop' };

const OFFSET_ACTIONS = ['commit', 'storeOffset', 'storedOffset', 'deleteOffset'] as const;
export type OffsetAction = (typeof OFFSET_ACTIONS)[number];

/** `detail` is the epoch of a commit, or for `storeOffset` whether to check the range. */
export function putOffsetControl(
  out: Outbox,
  call: number,
  handle: number,
  action: OffsetAction,
  consumerKey: number,
  generation: number,
  offset: number,
  detail: number,
): void {
  out.begin(8).put(RequestKind.offset).put(call).put(handle).put(OFFSET_ACTIONS.indexOf(action));
  out.put(consumerKey).put(generation).put(offset).put(detail);
}

/** It follows the partition's handle. */
export function takeOffsetControl(inbox: Inbox): OffsetControl {
  const action = OFFSET_ACTIONS[inbox.take()] as OffsetAction;
  const consumerKey = inbox.take();
  const generation = inbox.take();
  const offset = inbox.take();
  const detail = inbox.take();
  if (action === 'commit') return { action, consumerKey, generation, nextOffset: offset, epoch: detail };
  if (action === 'storeOffset') return { action, consumerKey, generation, offset, checkRange: detail === 1 };
  return { action, consumerKey, generation };
}

export interface AppendRequest extends SentMessages {
  readonly call: number;
  readonly handle: number;
  readonly clientId: number;
  /** Not zero if the client's socket is lent; see `socket-loans.ts`. */
  readonly template: number;
  readonly routingKeyBytes: number;
  /** The shard's notes on it. */
  firstOffset: number;
  isAnswered: boolean;
  duplicateCount: number;
}

export function putAppended(out: Outbox, call: number, writtenAtMs: number, firstOffset: number): void {
  out.begin(4).put(ReplyKind.appended).put(call).put(writtenAtMs).put(firstOffset);
}

const DuplicateEntry = { indexAt: 0, offsetAt: 8, sizeBytes: 16 } as const; // Each f64

/** Each one's frame was larger than its entry, so the list is clear of the record that is left. */
export function listDuplicates(
  arena: DataView,
  request: AppendRequest,
  duplicates: readonly Duplicate[],
): void {
  request.duplicateCount = duplicates.length;
  let at = request.endAt - duplicates.length * DuplicateEntry.sizeBytes;
  for (const { index, offset } of duplicates) {
    arena.setFloat64(at + DuplicateEntry.indexAt, index, true);
    arena.setFloat64(at + DuplicateEntry.offsetAt, offset, true);
    at += DuplicateEntry.sizeBytes;
  }
}

export function putDeduplicated(out: Outbox, call: number, request: AppendRequest): void {
  out.begin(5).put(ReplyKind.deduplicated).put(call);
  out.put(request.firstOffset).put(request.duplicateCount).put(request.endAt);
}

export function takeDeduplicated(inbox: Inbox, arena: WebAssembly.Memory): Appended {
  const { indexAt, offsetAt, sizeBytes } = DuplicateEntry;
  const firstOffset = inbox.take();
  const length = inbox.take();
  const list = new DataView(arena.buffer, inbox.take() - length * sizeBytes);
  const duplicates = Array.from({ length }, (_, number) => ({
    index: list.getFloat64(number * sizeBytes + indexAt, true),
    offset: list.getFloat64(number * sizeBytes + offsetAt, true),
  }));
  return { firstOffset, duplicates };
}

export function putAppend(
  out: Outbox,
  call: number,
  handle: number,
  clientId: number,
  sent: SentMessages,
  template: number,
): void {
  out.begin(10).put(RequestKind.append).put(call).put(handle).put(clientId).put(template);
  out
    .put(sent.format)
    .put(sent.count)
    .put(sent.startAt)
    .put(sent.endAt)
    .put(sent.routingKeyBytes ?? 0);
}

export function takeAppend(inbox: Inbox, call: number): AppendRequest {
  return {
    call,
    handle: inbox.take() | 0,
    clientId: inbox.take(),
    template: inbox.take() | 0,
    format: (inbox.take() | 0) as FrameFormat,
    count: inbox.take(),
    startAt: inbox.take() | 0,
    endAt: inbox.take() | 0,
    routingKeyBytes: inbox.take() | 0,
    firstOffset: 0,
    isAnswered: false,
    duplicateCount: 0,
  };
}

export interface PollRequest extends PollQuery {
  readonly call: number;
  readonly handle: number;
  readonly count: number;
  readonly maxBytes: number;
  /** Whether a lone first message may exceed `maxBytes`. */
  readonly mayExceed: boolean;
  readonly template: number;
  /** Zero once the poll must be answered. */
  minCount: number;
  isCancelled: boolean;
}

const STRATEGIES = ['offset', 'next', 'first', 'last', 'timestamp'] as const;

export function putPoll(
  out: Outbox,
  call: number,
  handle: number,
  query: PollQuery,
  bounds: PollBounds,
  mayExceed: boolean,
  template: number,
): void {
  out.begin(15).put(RequestKind.poll).put(call).put(handle).put(query.clientId).put(query.consumerKey);
  out
    .put(STRATEGIES.indexOf(query.strategy))
    .put(query.value)
    .put(Number(query.autoCommit))
    .put(query.generation);
  out.put(query.format).put(bounds.count).put(bounds.maxBytes).put(Number(mayExceed)).put(template);
  out.put(bounds.waitMs > 0 ? Math.min(Math.max(1, bounds.minCount), bounds.count) : 0);
}

export function takePoll(inbox: Inbox, call: number): PollRequest {
  return {
    call,
    handle: inbox.take() | 0,
    clientId: inbox.take(),
    consumerKey: inbox.take(),
    strategy: STRATEGIES[inbox.take()] as PollQuery['strategy'],
    value: inbox.take(),
    autoCommit: inbox.take() === 1,
    generation: inbox.take(),
    format: (inbox.take() | 0) as FrameFormat,
    count: inbox.take(),
    maxBytes: inbox.take(),
    mayExceed: inbox.take() === 1,
    template: inbox.take() | 0,
    minCount: inbox.take(),
    isCancelled: false,
  };
}

/** It is answered, once the cursors have `minCount` messages ahead of them in all, with how many each has. */
export function putWatch(
  out: Outbox,
  call: number,
  minCount: number,
  cursors: readonly { partition: { handle: number }; query: Cursor }[],
): void {
  out
    .begin(4 + 6 * cursors.length)
    .put(RequestKind.watch)
    .put(call)
    .put(minCount)
    .put(cursors.length);
  for (const { partition, query } of cursors) {
    out.put(partition.handle).put(STRATEGIES.indexOf(query.strategy));
    out.put(query.value).put(query.consumerKey).put(query.generation).put(query.format);
  }
}

export function takeWatch(inbox: Inbox) {
  const minCount = inbox.take();
  const cursors = Array.from({ length: inbox.take() }, () => ({
    handle: inbox.take() | 0,
    strategy: STRATEGIES[inbox.take()] as Cursor['strategy'],
    value: inbox.take(),
    consumerKey: inbox.take(),
    generation: inbox.take(),
    format: (inbox.take() | 0) as FrameFormat,
  }));
  return { minCount, cursors };
}

export function putCounts(out: Outbox, call: number, counts: readonly number[]): void {
  out
    .begin(3 + counts.length)
    .put(ReplyKind.counts)
    .put(call)
    .put(counts.length);
  for (const count of counts) out.put(count);
}

export function takeCounts(inbox: Inbox): number[] {
  return Array.from({ length: inbox.take() }, () => inbox.take());
}

/** Verified records of one partition, lying in a slab of a shard's memory. */
export interface Window {
  readonly slabAt: number;
  readonly startAt: number;
  readonly endAt: number;
  readonly firstOffset: number;
  readonly nextOffset: number;
}

/** Messages in their wire form. Unless `count` is zero, the port must release the slab. */
export interface Rendered {
  readonly count: number;
  readonly firstOffset: number;
  /** Where the next poll continues. */
  readonly nextOffset: number;
  readonly slabAt: number;
  readonly startAt: number;
  readonly endAt: number;
}

/** With `shared` the port can answer the next polls by itself. It must release that slab as well. */
export function putPolled(
  out: Outbox,
  call: number,
  writtenAtMs: number,
  reply: Rendered,
  endOffset: number,
  shared?: Window,
): void {
  out
    .begin(shared ? 15 : 11)
    .put(ReplyKind.polled)
    .put(call)
    .put(writtenAtMs)
    .put(reply.count)
    .put(reply.firstOffset)
    .put(reply.nextOffset);
  out
    .put(reply.slabAt)
    .put(reply.startAt)
    .put(reply.endAt)
    .put(endOffset)
    .put(shared ? shared.slabAt : 0);
  if (shared) out.put(shared.startAt).put(shared.endAt).put(shared.firstOffset).put(shared.nextOffset);
}

export function takeRendered(inbox: Inbox): Rendered {
  return {
    count: inbox.take() | 0,
    firstOffset: inbox.take(),
    nextOffset: inbox.take(),
    slabAt: inbox.take() | 0,
    startAt: inbox.take() | 0,
    endAt: inbox.take() | 0,
  };
}

export function takeSharedWindow(inbox: Inbox): Window | undefined {
  const slabAt = inbox.take() | 0;
  if (slabAt === 0) return undefined;
  return {
    slabAt,
    startAt: inbox.take() | 0,
    endAt: inbox.take() | 0,
    firstOffset: inbox.take(),
    nextOffset: inbox.take(),
  };
}

/** A reply without messages; the next poll continues at `offset`. */
export function nothingAt(offset: number): Rendered {
  return { count: 0, firstOffset: offset, nextOffset: offset, slabAt: 0, startAt: 0, endAt: 0 };
}
