/** The fetch of Iggy 0.10: one request that reads many partitions. */
import { struct, u32, u64 } from './codec/codec.js';
import { malformed, type Reader } from './codec/reader.js';
import type { Writer } from './codec/writer.js';
import type { FetchCommand, FetchTarget, PartitionContext } from './commands.js';
import type { Dialect } from './dialects.js';
import { readIdentifier } from './identifier.js';
import {
  checkMinCount,
  readPollingConsumerKind,
  readStrategy,
  readWaitMs,
  timeoutMicrosecondsFor,
  writeConsumer,
  writeStrategy,
} from './message-commands.js';
import { partitionContext } from './record-codecs.js';

const MAX_TARGETS = 1000;

function readTargets(reader: Reader, metadataCommit: number): FetchTarget[] {
  const count = reader.u32();
  if (count === 0 || count > MAX_TARGETS) {
    throw malformed(`A fetch must name 1 to ${MAX_TARGETS} partitions, not ${count}.`);
  }
  const targets = new Map<number, FetchTarget>();
  while (targets.size < count) {
    const partitionId = reader.u32();
    if (targets.has(partitionId)) throw malformed(`A fetch names partition ${partitionId} twice.`);
    const strategy = readStrategy(reader);
    if (strategy !== 'offset' && strategy !== 'next') {
      throw malformed(`A fetch starts at an offset or at next, not at ${strategy}.`);
    }
    const value = reader.u64();
    const maxBytes = reader.u32();
    const context = { incarnation: reader.u64(), ownerGeneration: reader.u64(), metadataCommit };
    targets.set(partitionId, { partitionId, strategy, value, maxBytes, context });
  }
  return [...targets.values()];
}

export function readFetch(reader: Reader, dialect: Dialect, context: PartitionContext): FetchCommand {
  const consumerKind = readPollingConsumerKind(reader, dialect);
  const consumer = readIdentifier(reader);
  const stream = readIdentifier(reader);
  const topic = readIdentifier(reader);
  const waitMs = readWaitMs(reader);
  reader.skip(8); // The client's timeout.
  const minCount = reader.u32();
  const count = reader.u32();
  checkMinCount(minCount, count);
  return {
    kind: 'fetch',
    stream,
    topic,
    consumerKind,
    consumer,
    waitMs,
    minCount,
    count,
    maxBytes: reader.u32(),
    autoCommit: reader.flag(),
    format: dialect.format,
    targets: readTargets(reader, context.metadataCommit),
  };
}

export function writeFetch(writer: Writer, command: FetchCommand): void {
  const maxBytes = Math.min(command.maxBytes, 0xffff_ffff);
  writeConsumer(writer, command);
  writer.u64(command.waitMs * 1000);
  writer.u64(timeoutMicrosecondsFor(command.waitMs));
  writer.u32(command.minCount);
  writer.u32(command.count);
  writer.u32(maxBytes);
  writer.flag(command.autoCommit);
  writer.u32(command.targets.length);
  for (const target of command.targets) {
    writer.u32(target.partitionId);
    writeStrategy(writer, target.strategy, target.value);
    writer.u32(Math.min(target.maxBytes, maxBytes));
    writer.u64(target.context.incarnation);
    writer.u64(target.context.ownerGeneration);
  }
}

/** A reply is a u32 count, that many of these, and then each one's messages. */
export const fetchSectionHeader = struct({
  partitionId: u32,
  status: u32,
  currentOffset: u64,
  count: u32,
  context: partitionContext,
  nextOffset: u64,
  messageBytes: u32,
});
