/** Sends, polls and offsets, written out by hand because they are decoded for every batch. */
import { BatchHeader } from '../kernel/layouts.js';
import { malformed, type Reader } from './codec/reader.js';
import type { Writer } from './codec/writer.js';
import type {
  AsConsumer,
  Commands,
  ConsumerKind,
  PartitionContext,
  PollCommand,
  PollStrategy,
  SendCommand,
} from './commands.js';
import { type Dialect, isClassic } from './dialects.js';
import { BrokerError } from './errors.js';
import { PollHeader } from './frames.js';
import { readIdentifier, writeIdentifier } from './identifier.js';
import { classicSendFormat, refuseBarePartitionId } from './releases.js';

const PARTITIONINGS = ['balanced', 'partition', 'key'] as const;
export const CONSUMER_KINDS: readonly ConsumerKind[] = ['consumer', 'group', 'externalGroup'];
const STRATEGIES: readonly PollStrategy[] = ['offset', 'timestamp', 'first', 'last', 'next'];

const MAX_WAIT_MICROSECONDS = 600_000_000;
/** What a request's timeout must leave the broker after the wait, with room to spare. */
const REPLY_MARGIN_MICROSECONDS = 5_000_000;
const MIN_POLL_BYTES = 344;
const ACKNOWLEDGE_BY_QUORUM = 1;

function readChoice<Name>(reader: Reader, names: readonly Name[], what: string): Name {
  const number = reader.u8();
  const name = names[number - 1];
  if (name === undefined) throw new BrokerError('invalidCommand', `There is no ${what} ${number}.`);
  return name;
}

function writeChoice<Name>(writer: Writer, names: readonly Name[], name: Name): void {
  if (!names.includes(name)) throw malformed(`Expected one of ${names.join(', ')}, not ${String(name)}.`);
  writer.u8(names.indexOf(name) + 1);
}

export function readSend(reader: Reader, dialect: Dialect, context: PartitionContext): SendCommand {
  const metadataEnd = reader.u32() + reader.at;
  const stream = readIdentifier(reader);
  const topic = readIdentifier(reader);
  const partitioning = readChoice(reader, PARTITIONINGS, 'partitioning');
  const length = reader.u8();
  if (partitioning === 'key' ? length === 0 : length !== (partitioning === 'partition' ? 4 : 0)) {
    throw new BrokerError(
      'invalidKeyValueLength',
      `Partitioning by ${partitioning} cannot have ${length} bytes.`,
    );
  }
  const partitionId = partitioning === 'partition' ? reader.u32() : 0;
  const key = partitioning === 'key' ? reader.copy(length) : undefined;
  const count = reader.u32();
  if (reader.at !== metadataEnd) throw malformed("A send's metadata is not as long as it says.");
  if (count === 0) throw new BrokerError('invalidMessagesCount', 'A send must hold at least one message.');

  const startAt = reader.at;
  let format = dialect.format;
  let idempotent = false;
  if (isClassic(dialect)) {
    format = classicSendFormat(reader, count);
  } else {
    reader.skip(BatchHeader.sizeBytes);
    idempotent = reader.view.getUint8(startAt + BatchHeader.idempotentAt) !== 0;
  }
  reader.at = reader.end;
  const messages = {
    format,
    count,
    startAt,
    endAt: reader.end,
    routingKeyBytes: key === undefined ? 0 : length,
  };
  return { kind: 'send', stream, topic, partitioning, partitionId, key, idempotent, context, messages };
}

/** Writes what goes in front of the messages. */
export function writeSendMetadata(writer: Writer, command: SendCommand): void {
  const lengthAt = writer.reserve(4);
  writeIdentifier(writer, command.stream);
  writeIdentifier(writer, command.topic);
  writeChoice(writer, PARTITIONINGS, command.partitioning);
  if (command.key !== undefined) {
    const length = command.key.length;
    if (length === 0 || length > 255) {
      throw new BrokerError('invalidKeyValueLength', `A key must have 1 to 255 bytes, not ${length}.`);
    }
    writer.u8(length);
    writer.raw(command.key);
  } else if (command.partitioning === 'partition') {
    writer.u8(4);
    writer.u32(command.partitionId);
  } else {
    writer.u8(0);
  }
  writer.u32(command.messages.count);
  writer.closeLength(lengthAt);
}

function readConsumerKind(reader: Reader, dialect: Dialect): ConsumerKind {
  const kind = readChoice(reader, CONSUMER_KINDS, 'consumer kind');
  if (kind === 'externalGroup' && dialect.release < 10) {
    throw new BrokerError('invalidCommand', 'Consumer kind 3 needs Iggy 0.10.');
  }
  return kind;
}

export function readPollingConsumerKind(reader: Reader, dialect: Dialect): ConsumerKind {
  const kind = readConsumerKind(reader, dialect);
  if (kind === 'externalGroup') {
    throw new BrokerError('featureUnavailable', 'An external group holds offsets, but cannot poll.');
  }
  return kind;
}

export function writeConsumer(writer: Writer, command: AsConsumer): void {
  writeChoice(writer, CONSUMER_KINDS, command.consumerKind);
  writeIdentifier(writer, command.consumer);
  writeIdentifier(writer, command.stream);
  writeIdentifier(writer, command.topic);
}

/** `followingBytes` is what the command has after the partition in a classic dialect. */
function readPartition(reader: Reader, dialect: Dialect, followingBytes: number): number | undefined {
  if (isClassic(dialect)) refuseBarePartitionId(reader.remainingBytes - followingBytes);
  const present = reader.flag();
  const partitionId = reader.u32();
  return present ? partitionId : undefined;
}

function writePartition(writer: Writer, partitionId: number | undefined): void {
  writer.flag(partitionId !== undefined);
  writer.u32(partitionId ?? 0);
}

export function readStrategy(reader: Reader): PollStrategy {
  return readChoice(reader, STRATEGIES, 'polling strategy');
}

export function writeStrategy(writer: Writer, strategy: PollStrategy, value: number): void {
  writeChoice(writer, STRATEGIES, strategy);
  writer.u64(value);
}

export function readWaitMs(reader: Reader): number {
  const wait = reader.u64();
  if (wait > MAX_WAIT_MICROSECONDS) throw malformed('A poll may wait for 600 seconds at most.');
  return Math.ceil(wait / 1000);
}

export function timeoutMicrosecondsFor(waitMs: number): number {
  return waitMs * 1000 + REPLY_MARGIN_MICROSECONDS;
}

export function checkMinCount(minCount: number, count: number): void {
  if (minCount === 0 || minCount > count) {
    throw malformed(
      `A poll for ${count} messages cannot wait for ${minCount}: the least is 1, the most its count.`,
    );
  }
}

export function readPoll(
  reader: Reader,
  dialect: Dialect,
  context: PartitionContext,
  held: boolean,
): PollCommand {
  const consumerKind = readPollingConsumerKind(reader, dialect);
  const consumer = readIdentifier(reader);
  const stream = readIdentifier(reader);
  const topic = readIdentifier(reader);
  const partitionId = readPartition(reader, dialect, 14);
  const strategy = readStrategy(reader);
  const value = reader.u64();
  const count = reader.u32();
  const autoCommit = reader.flag();
  let waitMs = 0;
  let minCount = 1;
  let maxBytes = Number.POSITIVE_INFINITY;
  if (held) {
    waitMs = readWaitMs(reader);
    minCount = reader.u32();
    checkMinCount(minCount, count);
    // On the wire the limit covers the poll's own header too.
    const replyBytes = reader.u32();
    if (replyBytes < MIN_POLL_BYTES) throw malformed(`A poll must allow at least ${MIN_POLL_BYTES} bytes.`);
    maxBytes = replyBytes - PollHeader.sizeBytes;
    reader.skip(8); // The client's timeout, which it enforces itself.
  }
  return {
    kind: 'poll',
    stream,
    topic,
    consumerKind,
    consumer,
    partitionId,
    rotate: consumerKind === 'group' && partitionId === undefined,
    notOwned: dialect.release === 9 ? 'empty' : 'error',
    strategy,
    value,
    count,
    maxBytes,
    waitMs,
    minCount,
    autoCommit,
    format: dialect.format,
    context,
  };
}

export function writePoll(writer: Writer, command: PollCommand, held: boolean): void {
  writeConsumer(writer, command);
  writePartition(writer, command.partitionId);
  writeStrategy(writer, command.strategy, command.value);
  writer.u32(command.count);
  writer.flag(command.autoCommit);
  if (!held) return;
  writer.u64(command.waitMs * 1000);
  writer.u32(command.minCount);
  writer.u32(Math.min(Math.max(command.maxBytes + PollHeader.sizeBytes, MIN_POLL_BYTES), 0xffff_ffff));
  writer.u64(timeoutMicrosecondsFor(command.waitMs));
}

export type OffsetCommand = Commands['getOffset' | 'storeOffset' | 'deleteOffset'];

function hasAcknowledgement(kind: OffsetCommand['kind'], dialect: Dialect): boolean {
  return kind !== 'getOffset' && !isClassic(dialect);
}

export function readOffsetCommand(
  reader: Reader,
  dialect: Dialect,
  context: PartitionContext,
  kind: OffsetCommand['kind'],
): OffsetCommand {
  const consumerKind = readConsumerKind(reader, dialect);
  const consumer = readIdentifier(reader);
  const stream = readIdentifier(reader);
  const topic = readIdentifier(reader);
  const partitionId = readPartition(reader, dialect, kind === 'storeOffset' ? 8 : 0);
  const command: OffsetCommand =
    kind === 'storeOffset'
      ? { kind, stream, topic, consumerKind, consumer, partitionId, context, offset: reader.u64() }
      : { kind, stream, topic, consumerKind, consumer, partitionId, context };
  // Local or by quorum: on one node they are the same.
  if (hasAcknowledgement(kind, dialect)) reader.flag();
  return command;
}

export function writeOffsetCommand(writer: Writer, dialect: Dialect, command: OffsetCommand): void {
  writeConsumer(writer, command);
  writePartition(writer, command.partitionId);
  if (command.kind === 'storeOffset') writer.u64(command.offset);
  if (hasAcknowledgement(command.kind, dialect)) writer.u8(ACKNOWLEDGE_BY_QUORUM);
}
