/** The calls that move messages and offsets. */
import { FrameFormat } from '../../kernel/layouts.js';
import { counted, orEmpty, struct, u32, u64, untilEnd } from '../../protocol/codec/codec.js';
import type {
  AsConsumer,
  ConsumerOffset,
  Duplicate,
  FetchCommand,
  Identifier,
  InTopic,
  PartitionContext,
  PollCommand,
  PollStrategy,
  SendCommand,
  SendReceipt,
} from '../../protocol/commands.js';
import { Dialects } from '../../protocol/dialects.js';
import type { BrokerError } from '../../protocol/errors.js';
import { fetchSectionHeader, writeFetch } from '../../protocol/fetch.js';
import { Code, Operation } from '../../protocol/frames.js';
import {
  type OffsetCommand,
  writeOffsetCommand,
  writePoll,
  writeSendMetadata,
} from '../../protocol/message-commands.js';
import { partitionContext } from '../../protocol/record-codecs.js';
import { NO_CONTEXT } from '../../protocol/records.js';
import type { Call } from '../connection/call.js';
import type { Frame } from '../connection/inbox.js';
import { errorOfStatus } from '../connection/replies.js';
import { invalidArgument } from '../errors.js';
import type { Batch } from '../messages/batch.js';
import { brokenBatch } from '../messages/cursor.js';
import { Polled } from '../messages/polled.js';

const dialect = Dialects.galgo;
const DEFAULT_COUNT = 1000;
const DEFAULT_MAX_BYTES = 16 * 1024 * 1024;

/** With neither a partition nor a key, the broker takes the partitions in turn, unless the topic is compacted. */
export interface SendTarget extends InTopic {
  readonly partitionId?: number | undefined;
  readonly key?: string | Uint8Array | undefined;
  readonly context?: PartitionContext | undefined;
}

/** Whose offsets a call is about: a single consumer's (by default consumer 0) or a group's. */
export interface ConsumerTarget extends InTopic {
  readonly consumer?: Identifier | undefined;
  readonly group?: Identifier | undefined;
}

export interface OffsetTarget extends ConsumerTarget {
  readonly partitionId?: number | undefined;
  /** Means the external offsets under the name of `group`, which are kept apart from its own. */
  readonly external?: boolean | undefined;
  readonly context?: PartitionContext | undefined;
}

/** `next` follows the stored offset. A `timestamp` is in microseconds since the Unix epoch. */
export type PollStart =
  'first' | 'last' | 'next' | { readonly offset: number } | { readonly timestamp: number };

export interface ReadOptions extends ConsumerTarget {
  /** Default 1,000. */
  readonly count?: number | undefined;
  /** Exceeded only by a lone message. Default 16 MiB. */
  readonly maxBytes?: number | undefined;
  /** How long the broker may wait for `minCount` messages. Default 0. */
  readonly waitMs?: number | undefined;
  readonly minCount?: number | undefined;
  /** Stores the last offset that was read. */
  readonly autoCommit?: boolean | undefined;
  /** Ends the wait early. Unlike an abort, the call still returns what the broker had read. */
  readonly stopWaiting?: AbortSignal | undefined;
}

export interface PollRequest extends ReadOptions {
  /** If undefined, a single consumer reads partition 0, and a member its partitions in turn. */
  readonly partitionId?: number | undefined;
  /** Default `next`. */
  readonly from?: PollStart | undefined;
  readonly context?: PartitionContext | undefined;
}

export interface FetchRequest extends ReadOptions {
  readonly partitions: readonly {
    readonly partitionId: number;
    /** If undefined, reading follows the stored offset. */
    readonly offset?: number | undefined;
    readonly maxBytes?: number | undefined;
    readonly context?: PartitionContext | undefined;
  }[];
}

/** A partition may be in neither list, if the count or the bytes ran out before it. */
export interface Fetched {
  readonly polled: readonly Polled[];
  readonly failed: readonly { readonly partitionId: number; readonly error: BrokerError }[];
}

const receipts = counted(
  u32,
  struct<SendReceipt>({ streamId: u32, topicId: u32, partitionId: u32, firstOffset: u64 }),
);

const duplicates = untilEnd(struct<Duplicate>({ index: u32, offset: u64 }));

function readReceipt({ reader }: Frame): SendReceipt {
  const receipt = receipts.read(reader)[0];
  if (receipt === undefined) throw new Error('It names no partition.');
  return reader.remainingBytes === 0 ? receipt : { ...receipt, duplicates: duplicates.read(reader) };
}

export function sendCall(target: SendTarget, batch: Batch): Call<SendReceipt> {
  const { stream, topic, partitionId, key, context = NO_CONTEXT } = target;
  if (key !== undefined && partitionId !== undefined)
    throw invalidArgument('Give a partition or a key, not both.');
  const command: SendCommand = {
    kind: 'send',
    stream,
    topic,
    partitioning: key !== undefined ? 'key' : partitionId !== undefined ? 'partition' : 'balanced',
    partitionId: partitionId ?? 0,
    key: typeof key === 'string' ? Buffer.from(key) : key,
    idempotent: batch.isIdempotent,
    context,
    messages: { format: dialect.format, count: batch.count, startAt: 0, endAt: batch.bytes.length },
  };
  return {
    operation: Operation.send,
    code: Code.send,
    context,
    repeatable: command.idempotent,
    write: (writer) => writeSendMetadata(writer, command),
    attachment: batch.bytes,
    needsKeyedFrames: batch.needsKeyedFrames,
    read: readReceipt,
  };
}

export function asConsumer({ stream, topic, consumer, group, external }: OffsetTarget): AsConsumer {
  if (group === undefined) return { stream, topic, consumerKind: 'consumer', consumer: consumer ?? 0 };
  if (consumer !== undefined) throw invalidArgument('Give a consumer or a group, not both.');
  return { stream, topic, consumerKind: external ? 'externalGroup' : 'group', consumer: group };
}

function readingOf(request: ReadOptions) {
  return {
    count: request.count ?? DEFAULT_COUNT,
    maxBytes: request.maxBytes ?? DEFAULT_MAX_BYTES,
    waitMs: request.waitMs ?? 0,
    minCount: request.minCount ?? 1,
    autoCommit: request.autoCommit ?? false,
    format: dialect.format,
  };
}

function startOf(from: PollStart): { strategy: PollStrategy; value: number } {
  if (typeof from !== 'object') return { strategy: from, value: 0 };
  return 'offset' in from
    ? { strategy: 'offset', value: from.offset }
    : { strategy: 'timestamp', value: from.timestamp };
}

const pollFields = { partitionId: u32, currentOffset: u64, count: u32, context: partitionContext };
const pollHeader = struct(pollFields);
const keyedPollHeader = struct({ ...pollFields, nextOffset: u64 });

const isKeyed = ({ dialect }: Frame) => dialect.format === FrameFormat.keyed;

function readPolled(frame: Frame): Polled {
  const head = (isKeyed(frame) ? keyedPollHeader : pollHeader).read(frame.reader);
  const { bytes, release } = frame.keepRest();
  return new Polled(head, bytes, release);
}

export function pollCall(request: PollRequest): Call<Polled> {
  const command: PollCommand = {
    kind: 'poll',
    partitionId: request.partitionId,
    rotate: false,
    notOwned: 'error',
    context: request.context ?? NO_CONTEXT,
    ...asConsumer(request),
    ...readingOf(request),
    ...startOf(request.from ?? 'next'),
  };
  return {
    operation: Operation.byCode,
    code: Code.heldPoll,
    context: command.context,
    waitMs: command.waitMs,
    stopWaiting: request.stopWaiting,
    repeatable: !command.autoCommit,
    write: (writer) => writePoll(writer, command, true),
    read: readPolled,
  };
}

const sectionHeaders = counted(u32, fetchSectionHeader);

function readFetched(frame: Frame): Fetched {
  const headers = sectionHeaders.read(frame.reader);
  const { bytes, release } = frame.keepRest();
  const polled: Polled[] = [];
  const failed: Fetched['failed'][number][] = [];
  let releasedCount = 0;
  const releaseOne = () => {
    if (++releasedCount === polled.length) release();
  };
  let at = 0;
  for (const header of headers) {
    if (header.status !== 0)
      failed.push({ partitionId: header.partitionId, error: errorOfStatus(header.status) });
    else
      polled.push(
        new Polled(
          isKeyed(frame) ? header : { ...header, nextOffset: undefined },
          bytes.subarray(at, at + header.messageBytes),
          releaseOne,
        ),
      );
    at += header.messageBytes;
  }
  if (at !== bytes.length) throw brokenBatch();
  return { polled, failed };
}

export function fetchCall(request: FetchRequest): Call<Fetched> {
  const reading = readingOf(request);
  const targets = request.partitions.map(({ partitionId, offset, maxBytes, context }) => ({
    partitionId,
    strategy: offset === undefined ? ('next' as const) : ('offset' as const),
    value: offset ?? 0,
    maxBytes: maxBytes ?? reading.maxBytes,
    context: context ?? NO_CONTEXT,
  }));
  const command: FetchCommand = { kind: 'fetch', targets, ...asConsumer(request), ...reading };
  return {
    operation: Operation.byCode,
    code: Code.fetch,
    waitMs: command.waitMs,
    stopWaiting: request.stopWaiting,
    repeatable: !command.autoCommit,
    write: (writer) => writeFetch(writer, command),
    read: readFetched,
  };
}

const storedOffset = orEmpty(
  struct<ConsumerOffset>({ partitionId: u32, currentOffset: u64, storedOffset: u64 }),
);

export function offsetCall(
  kind: OffsetCommand['kind'],
  target: OffsetTarget,
  offset = 0,
): Call<ConsumerOffset | undefined> {
  const { partitionId, context = NO_CONTEXT } = target;
  const command = { kind, partitionId, context, offset, ...asConsumer(target) };
  return {
    operation: kind === 'getOffset' ? Operation.byCode : Operation[kind],
    code: Code[kind],
    context,
    repeatable: kind !== 'deleteOffset',
    write: (writer) => writeOffsetCommand(writer, dialect, command),
    read: ({ reader }) => storedOffset.read(reader),
  };
}
