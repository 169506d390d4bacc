/** Hands a sealed batch to its partition. */
import { setTimeout as sleep } from 'node:timers/promises';
import { viewOf } from '../base/integers.js';
import { free } from '../base/owned-bytes.js';
import { copyShared } from '../base/shared-memory.js';
import type { KeyHashName } from '../kernel/key-hash.js';
import { BatchHeader, FrameFormat } from '../kernel/layouts.js';
import type { InTopic, SendReceipt } from '../protocol/commands.js';
import { BrokerError } from '../protocol/errors.js';
import { NO_CONTEXT, type PartitionContext } from '../protocol/records.js';
import type { Exchange } from './exchange.js';

/** With neither a partition nor a key, sends take turns over the partitions. */
export interface Destination {
  readonly partitionId: number | undefined;
  /** For every message without its own. It picks the partition unless one is named. */
  readonly key: Uint8Array | undefined;
  readonly context: PartitionContext;
}

/** On the wire, a count lies between a routing key and the batch. The shard looks for the key in the same place. */
const COUNT_BYTES = 4;

const frameBytesOf = (batch: Uint8Array, { key }: Destination) =>
  (key ? key.length + COUNT_BYTES : 0) + batch.length;

export const takesTurns = ({ partitionId, key }: Destination) =>
  partitionId === undefined && key === undefined;

/** Copies the batch at once. Undefined, with nothing done, while the rings or the arena are full. */
export function trySend(
  exchange: Exchange,
  topic: InTopic,
  batch: Uint8Array,
  to: Destination,
): Promise<SendReceipt> | undefined {
  const { memory, shards, limits } = exchange.api;
  const frameBytes = frameBytesOf(batch, to);
  const maxBytes = Math.min(limits.maxFrameBytes, memory.largestFrameBytes);
  if (frameBytes > maxBytes) {
    throw new BrokerError(
      'tooBigMessagePayload',
      `A batch of ${frameBytes} bytes is over the limit of ${maxBytes}.`,
    );
  }
  exchange.signal.throwIfAborted();
  const frameAt = shards.isCongested ? -1 : memory.allocateFrame(frameBytes);
  if (frameAt < 0) return undefined;
  const { partitionId, key, context } = to;
  const endAt = frameAt + frameBytes;
  const startAt = endAt - batch.length;
  const count = viewOf(batch).getUint32(BatchHeader.countAt, true);
  if (key) memory.kernel.bytes.set(key, frameAt);
  copyShared(memory.kernel.bytes, startAt, batch, 0, batch.length);
  exchange.share.resize(Math.max(0, exchange.share.bytes - batch.length));
  free(batch);
  return exchange
    .run({
      kind: 'send',
      stream: topic.stream,
      topic: topic.topic,
      partitioning: partitionId !== undefined ? 'partition' : key ? 'key' : 'balanced',
      partitionId: partitionId ?? 0,
      key,
      context,
      idempotent: false,
      messages: { format: FrameFormat.keyed, count, startAt, endAt, routingKeyBytes: key?.length ?? 0 },
    })
    .finally(() => memory.freeFrame(frameAt, frameBytes));
}

/** Waits for room, as a TCP connection does. */
export async function send(
  exchange: Exchange,
  topic: InTopic,
  batch: Uint8Array,
  to: Destination,
): Promise<SendReceipt> {
  const { memory, shards } = exchange.api;
  for (;;) {
    const sent = trySend(exchange, topic, batch, to);
    if (sent) return sent;
    await (shards.isCongested ? sleep(1) : new Promise<void>((resolve) => memory.arena.whenFreed(resolve)));
  }
}

/** Sends each message to its own key's partition, one partition after another. */
export async function sendByKeys(
  exchange: Exchange,
  { stream, topic }: InTopic,
  batch: Uint8Array,
): Promise<SendReceipt[]> {
  const { api, share, signal } = exchange;
  const sendTo = (partitionId: number | undefined, batch: Uint8Array) =>
    send(exchange, { stream, topic }, batch, { partitionId, key: undefined, context: NO_CONTEXT });
  const route = await exchange.run({ kind: 'getPartitionRoute', stream, topic, partitionId: 0 });
  const { partitionCount } = route;
  const keyHash = route.keyHash as KeyHashName;
  if (partitionCount === 1) return [await sendTo(0, batch)];
  const { length } = batch;
  await share.grow(2 * length);
  const parts = await api.converter.run({ kind: 'split', batch, keyHash, partitionCount }, signal);
  share.resize(length);
  const receipts: SendReceipt[] = [];
  for (const { partitionId, batch, indexes } of parts) {
    const receipt = await sendTo(partitionId, batch);
    const duplicates = receipt.duplicates?.map(({ index, offset }) => ({
      index: indexes[index] as number,
      offset,
    }));
    receipts.push({ ...receipt, duplicates });
  }
  return receipts;
}
