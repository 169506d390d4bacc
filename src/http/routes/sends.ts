import { z } from 'zod';
import { freeAll } from '../../base/owned-bytes.js';
import { lengthOf } from '../../base/pieces.js';
import { Batch } from '../../client/messages/batch.js';
import type { InTopic, SendReceipt } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import { type Duplicate, NO_CONTEXT } from '../../protocol/records.js';
import { joined, type Pieces } from '../body.js';
import { outputsOf } from '../conversions.js';
import { MAX_INLINE_BYTES, MAX_SIMD_BYTES, MAX_SIMD_MESSAGES } from '../converter.js';
import type { Exchange } from '../exchange.js';
import { base64 } from '../header-json.js';
import { checked, flagText, shortText, text, u32Text } from '../inputs.js';
import { maxBatchBytes, type PlainFormat, type PublishJob } from '../plain-bodies.js';
import { commandRoute, JSON_TYPE, route, TOPIC } from '../route.js';
import { send, sendByKeys, takesTurns, trySend } from '../sending.js';
import { type Envelope, type EnvelopeJob, envelopeJson, scanEnvelope } from '../sent-bodies.js';
import { integer, list, record, type View, via } from '../views.js';

const FORMATS = new Map<string, PlainFormat>([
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
const confirmations = record<readonly SendReceipt[]>({ confirmations: list(confirmation) });
const sent = { status: 201, reply: confirmations };

async function convert<Run extends EnvelopeJob | PublishJob>({ api, share, signal }: Exchange, job: Run) {
  const { length } = job.body;
  if (length > MAX_INLINE_BYTES) await share.grow(maxBatchBytes(job.kind === 'publish' ? job : {}, length));
  const product = await api.converter.run(job, signal);
  share.resize(lengthOf(outputsOf(product)));
  return product;
}

const goesByKeys = ({ hasKeys, destination }: Envelope) => hasKeys && takesTurns(destination);

async function deliver(exchange: Exchange, topic: InTopic, envelope: Envelope): Promise<string> {
  const { batch, destination } = envelope;
  return confirmations.write(
    goesByKeys(envelope)
      ? await sendByKeys(exchange, topic, batch)
      : [await send(exchange, topic, batch, destination)],
  );
}

async function sendEnvelope(exchange: Exchange, topic: InTopic, body: Pieces): Promise<string> {
  const scanned = lengthOf(body) <= MAX_SIMD_BYTES ? scanEnvelope(body, MAX_SIMD_MESSAGES) : undefined;
  if (!scanned)
    return deliver(exchange, topic, await convert(exchange, { kind: 'envelope', body: joined(body) }));
  const sending = goesByKeys(scanned)
    ? undefined
    : trySend(exchange, topic, scanned.batch, scanned.destination);
  freeAll(body);
  exchange.share.resize(sending ? 0 : scanned.batch.length);
  if (sending) return confirmations.write([await sending]);
  return deliver(exchange, topic, { ...scanned, batch: Buffer.concat([scanned.batch]) });
}

function formatOf(contentType = 'text/plain'): PlainFormat {
  const type = contentType.replace(/;.*/, '').trim().toLowerCase();
  const format = FORMATS.get(type.endsWith('+json') ? JSON_TYPE : type);
  if (format) return format;
  throw new BrokerError(
    'invalidFormat',
    `The Content-Type must be one of ${[...FORMATS.keys()].join(', ')}.`,
  );
}

const publishQuery = z
  .strictObject({
    partition_id: u32Text.optional(),
    key: text.optional().describe('The key of every message: 1 to 255 bytes.'),
    key_encoding: z.enum(['utf8', 'base64']).default('utf8'),
    key_field: shortText.optional().describe('The property of each JSON value that is its key.'),
    key_separator: shortText.optional().describe('What ends the key at the start of each line of text.'),
    deleted: flagText.prefault('false').describe('Deletes the key. The body must be empty.'),
  })
  .refine(
    ({ key, key_field, key_separator }) =>
      [key, key_field, key_separator].filter((given) => given !== undefined).length <= 1,
    'Give only one of key, key_field and key_separator',
  );
type PublishQuery = z.output<typeof publishQuery>;

const SHARED_KEYS = {
  utf8: z.object({ key: shortText.transform((key) => Buffer.from(key)) }),
  base64: z.object({
    key: base64.refine(({ length }) => length > 0 && length <= 255, 'Expected 1 to 255 bytes'),
  }),
};

function tombstoneOf(key: Uint8Array | undefined, body: Pieces): Uint8Array {
  if (key && lengthOf(body) === 0) return Batch.of([{ key, deleted: true }]).bytes;
  throw new BrokerError('invalidCommand', 'With deleted=true, give a key and no body.');
}

async function publish(
  exchange: Exchange,
  topic: InTopic,
  query: PublishQuery,
  body: Pieces,
): Promise<string> {
  const { key_field: keyField, key_separator: keySeparator } = query;
  const key =
    query.key === undefined ? undefined : checked(SHARED_KEYS[query.key_encoding], query, 'query').key;
  const format = formatOf(exchange.request.headers['content-type']);
  const batch = query.deleted
    ? tombstoneOf(key, body)
    : await convert(exchange, { kind: 'publish', format, body: joined(body), keyField, keySeparator });
  const destination = { partitionId: query.partition_id, key, context: NO_CONTEXT };
  return deliver(exchange, topic, { batch, destination, hasKeys: Boolean(keyField ?? keySeparator) });
}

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
    ({ path, query, body }, exchange) => publish(exchange, path, query, body),
  ),
  commandRoute(
    `GET ${TOPIC}/messages/flush/:partitionId/:fsync`,
    { summary: 'Flush a partition' },
    ({ path }) => ({ kind: 'flush', ...path }),
  ),
];
