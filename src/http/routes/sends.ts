import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { viewOf } from '../../base/integers.js';
import { BatchHeader, FrameFormat } from '../../kernel/layouts.js';
import type { InTopic, SendReceipt } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Duplicate } from '../../protocol/records.js';
import { MAX_INLINE_BYTES } from '../converter.js';
import type { Exchange } from '../exchange.js';
import { shortText, u32Text } from '../inputs.js';
import { free } from '../owned-bytes.js';
import { commandRoute, JSON_TYPE, route, TOPIC } from '../route.js';
import {
  type BodyFormat,
  type Destination,
  destinationOf,
  envelopeJson,
  maxBatchBytes,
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

async function convert(exchange: Exchange, format: BodyFormat, body: Buffer): Promise<Uint8Array> {
  const { api, share, signal } = exchange;
  if (body.length > MAX_INLINE_BYTES) await share.grow(maxBatchBytes(format, body.length));
  const bytes = await api.converter.run({ kind: 'send', format, body }, signal);
  share.resize(bytes.length);
  return bytes;
}

/** Waits, as a TCP connection does, while the rings or the arena are full. */
async function allocate(
  { api: { memory, shards, limits }, signal }: Exchange,
  bytes: number,
): Promise<number> {
  const maxBytes = Math.min(limits.maxFrameBytes, memory.largestFrameBytes);
  if (bytes > maxBytes) {
    throw new BrokerError(
      'tooBigMessagePayload',
      `A batch of ${bytes} bytes is over the limit of ${maxBytes}.`,
    );
  }
  for (;;) {
    signal.throwIfAborted();
    if (shards.isCongested) {
      await sleep(1);
      continue;
    }
    const at = memory.allocateFrame(bytes);
    if (at >= 0) return at;
    await new Promise<void>((resolve) => memory.arena.whenFreed(resolve));
  }
}

async function send(exchange: Exchange, { stream, topic }: InTopic, batch: Uint8Array, to: Destination) {
  const { memory } = exchange.api;
  const { length } = batch;
  const startAt = await allocate(exchange, length);
  try {
    memory.kernel.bytes.set(batch, startAt);
    const count = viewOf(batch).getUint32(BatchHeader.countAt, true);
    free(batch);
    exchange.share.resize(0);
    const messages = { format: FrameFormat.batched, count, startAt, endAt: startAt + length };
    return confirmations.write(
      await exchange.run({
        kind: 'send',
        stream,
        topic,
        ...to,
        idempotent: false,
        messages,
      }),
    );
  } finally {
    memory.freeFrame(startAt, length);
  }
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
    async ({ path, body }, exchange) =>
      send(exchange, path, ...splitEnvelope(await convert(exchange, 'iggy', body))),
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
