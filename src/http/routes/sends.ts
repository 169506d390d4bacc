import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { viewOf } from '../../base/integers.js';
import { free } from '../../base/owned-bytes.js';
import { lengthOf } from '../../base/pieces.js';
import { copyShared } from '../../base/shared-memory.js';
import { BatchHeader, FrameFormat } from '../../kernel/layouts.js';
import type { InTopic, SendReceipt } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Duplicate } from '../../protocol/records.js';
import { joined, type Pieces } from '../body.js';
import { MAX_INLINE_BYTES, MAX_SIMD_BYTES, MAX_SIMD_MESSAGES } from '../converter.js';
import type { Exchange } from '../exchange.js';
import { shortText, u32Text } from '../inputs.js';
import { commandRoute, JSON_TYPE, route, TOPIC } from '../route.js';
import {
  type BodyFormat,
  type Destination,
  destinationIn,
  destinationOf,
  envelopeJson,
  maxBatchBytes,
  scanEnvelope,
  splitEnvelope,
} from '../sent-bodies.js';
import { integer, list, record, type View, via } from '../views.js';

const FORMATS = new Map<string, BodyFormat>([
  [JSON_TYPE, 'json'],
  ['application/x-ndjson', 'ndjson'],
  ['application/jsonl', 'ndjson'],
  ['text/plain', 'text'],
  // What curl sends unless it is told otherwise.
  ['application/x-www-form-urlencoded', 'text'],
  ['application/octet-stream', 'bytes'],
]);

const duplicate = record<Duplicate>({ index: ['index', integer], offset: ['offset', integer] });
const receiptFields = {
  stream_id: ['streamId', integer],
  topic_id: ['topicId', integer],
  partition_id: ['partitionId', integer],
  base_offset: ['firstOffset', integer],
} as const;
const plain = record<SendReceipt>(receiptFields);
const withDuplicates = record<SendReceipt>({
  ...receiptFields,
  duplicates: via(({ duplicates = [] }) => duplicates, list(duplicate)),
});
/** Without duplicates it is exactly Iggy's. */
const confirmation: View<SendReceipt> = {
  schema: { ...withDuplicates.schema, required: Object.keys(receiptFields) },
  write: (receipt) => (receipt.duplicates?.length ? withDuplicates : plain).write(receipt),
};
const confirmations = record<SendReceipt>({ confirmations: via((receipt) => [receipt], list(confirmation)) });
const sent = { status: 201, reply: confirmations };

async function convert(exchange: Exchange, format: BodyFormat, pieces: Pieces): Promise<Uint8Array> {
  const body = joined(pieces);
  const { api, share, signal } = exchange;
  if (body.length > MAX_INLINE_BYTES) await share.grow(maxBatchBytes(format, body.length));
  const bytes = await api.converter.run({ kind: 'send', format, body }, signal);
  share.resize(bytes.length);
  return bytes;
}

/** Where the batch can go in the arena now, or -1 while the rings or the arena are full. */
function tryAllocate({ api: { memory, shards, limits }, signal }: Exchange, bytes: number): number {
  const maxBytes = Math.min(limits.maxFrameBytes, memory.largestFrameBytes);
  if (bytes > maxBytes) {
    throw new BrokerError(
      'tooBigMessagePayload',
      `A batch of ${bytes} bytes is over the limit of ${maxBytes}.`,
    );
  }
  signal.throwIfAborted();
  return shards.isCongested ? -1 : memory.allocateFrame(bytes);
}

/** Waits for room, as a TCP connection does. */
async function send(exchange: Exchange, topic: InTopic, batch: Uint8Array, to: Destination) {
  const { memory, shards } = exchange.api;
  for (;;) {
    const startAt = tryAllocate(exchange, batch.length);
    if (startAt >= 0) return sendFrom(exchange, startAt, topic, batch, to);
    await (shards.isCongested ? sleep(1) : new Promise<void>((resolve) => memory.arena.whenFreed(resolve)));
  }
}

/** Copies the batch to its slab before it first waits. */
async function sendFrom(
  exchange: Exchange,
  startAt: number,
  { stream, topic }: InTopic,
  batch: Uint8Array,
  to: Destination,
) {
  const { memory } = exchange.api;
  const { length } = batch;
  try {
    copyShared(memory.kernel.bytes, startAt, batch, 0, length);
    const count = viewOf(batch).getUint32(BatchHeader.countAt, true);
    free(batch);
    exchange.share.resize(0);
    const { partitioning, partitionId, key, context } = to;
    const messages = { format: FrameFormat.batched, count, startAt, endAt: startAt + length };
    return confirmations.write(
      await exchange.run({
        kind: 'send',
        stream,
        topic,
        partitioning,
        partitionId,
        key,
        context,
        idempotent: false,
        messages,
      }),
    );
  } finally {
    memory.freeFrame(startAt, length);
  }
}

/** A batch that has to wait is made by the converter, within the budget. */
async function sendEnvelope(exchange: Exchange, topic: InTopic, body: Pieces) {
  const scanned = lengthOf(body) <= MAX_SIMD_BYTES ? scanEnvelope(body, MAX_SIMD_MESSAGES) : undefined;
  const startAt = scanned ? tryAllocate(exchange, scanned.batch.length) : -1;
  if (scanned && startAt >= 0) {
    body.forEach(free);
    return sendFrom(exchange, startAt, topic, scanned.batch, destinationIn(scanned));
  }
  const envelope = splitEnvelope(await convert(exchange, 'iggy', body));
  return send(exchange, topic, envelope.batch, destinationIn(envelope));
}

function formatOf(contentType = 'text/plain'): BodyFormat {
  const type = contentType.replace(/;.*/, '').trim().toLowerCase();
  const format = FORMATS.get(type.endsWith('+json') ? JSON_TYPE : type);
  if (format) return format;
  throw new BrokerError(
    'invalidFormat',
    `The Content-Type must be one of ${[...FORMATS.keys()].join(', ')}.`,
  );
}

const publishQuery = z
  .strictObject({ partition_id: u32Text.optional(), key: shortText.optional() })
  .refine(
    (query) => query.partition_id === undefined || query.key === undefined,
    'Give a key or a partition, not both',
  );

export const sendRoutes = [
  route(
    `POST ${TOPIC}/messages`,
    {
      summary: "Send messages in Iggy's envelope",
      runs: 'send',
      messageBodies: { [JSON_TYPE]: envelopeJson },
      ...sent,
    },
    ({ path, body }, exchange) => sendEnvelope(exchange, path, body),
  ),
  route(
    `POST ${TOPIC}/publish`,
    {
      summary: 'Send a JSON value or bytes as one message, or NDJSON or text as one for each line',
      runs: 'send',
      query: publishQuery,
      messageBodies: Object.fromEntries([...FORMATS.keys()].map((type) => [type, z.unknown()])),
      ...sent,
    },
    async ({ path, query: { partition_id, key }, body }, exchange) => {
      const batch = await convert(exchange, formatOf(exchange.request.headers['content-type']), body);
      return send(exchange, path, batch, destinationOf(partition_id, key ? Buffer.from(key) : undefined));
    },
  ),
  commandRoute(
    `GET ${TOPIC}/messages/flush/:partitionId/:fsync`,
    { summary: 'Flush a partition' },
    ({ path }) => ({ kind: 'flush', ...path }),
  ),
];
