/** Request bodies in, sealed batches out. */

import { z } from 'zod';
import { viewOf } from '../base/integers.js';
import { BatchBuilder, MAX_BATCH_BYTES } from '../client/messages/batch.js';
import { BatchedFrame } from '../kernel/layouts.js';
import type { SendCommand } from '../protocol/commands.js';
import { BrokerError } from '../protocol/errors.js';
import { NO_CONTEXT } from '../protocol/records.js';
import { base64, headerBytes, headersJson, namedHeadersJson } from './header-json.js';
import { bodyText, checked, context, contextOf, parsedJson } from './inputs.js';
import { jsonKernel } from './json-kernel.js';

/** A line of one character makes a frame of 49 bytes, so the body's size alone is no bound. */
const MAX_MESSAGES = 100_000;
/** Within a string a quote is escaped, so this matches only a key's value. */
const NUMERIC_ID = /("id"\s*:\s*)(0|[1-9]\d{0,38})(?=\s*[,}])/g;
/** An envelope's fields beside its messages take a few hundred. */
const MAX_OUTLINE_BYTES = 4096;
const INCARNATION_BYTES = 8;
const PARTITIONINGS = ['balanced', 'partition_id', 'messages_key'] as const;

export type BodyFormat = 'iggy' | 'json' | 'ndjson' | 'text' | 'bytes';
export type Destination = Pick<SendCommand, 'partitioning' | 'partitionId' | 'key' | 'context'>;

export interface SendJob {
  readonly kind: 'send';
  readonly format: BodyFormat;
  readonly body: Uint8Array;
}

const messageJson = z.object({
  id: z
    .union(
      [
        z.bigint(),
        z
          .string()
          .regex(/^\d{1,39}$/)
          .transform(BigInt),
      ],
      'Expected a whole number from 0 to 2^128 - 1',
    )
    .nullish()
    .describe('128 bits, as a number or as digits. Zero or absent gets a new id.'),
  payload: base64,
  user_headers: headersJson.nullish(),
  headers: namedHeadersJson.nullish().describe("Iggy 0.6's form of user_headers, which wins."),
});

const partitioningJson = z
  .object({ kind: z.enum(PARTITIONINGS), value: base64.prefault('') })
  .refine(({ kind, value }) => kind !== 'partition_id' || value.length === 4, 'A partition id has 4 bytes')
  .refine(
    ({ kind, value }) => kind !== 'messages_key' || (value.length > 0 && value.length <= 255),
    'A key has 1 to 255 bytes',
  )
  .prefault({ kind: 'balanced' });

export const envelopeJson = z.object({
  partitioning: partitioningJson,
  context,
  messages: z.array(messageJson),
});
/** Messages are checked one by one, so that a body of nothing but faults is refused at its first. */
const envelopeOutline = envelopeJson.extend({ messages: z.array(z.unknown()) });

type Address = Omit<z.output<typeof envelopeJson>, 'messages'>;

export interface Envelope {
  readonly batch: Uint8Array;
  readonly address: Address;
}

/** Ids are quoted first, or they would be rounded. A parser that keeps digits reads payloads far more slowly. */
function parseExactly(json: string): unknown {
  return JSON.parse(json.replace(NUMERIC_ID, '$1"$2"'));
}

function checkCount(count: number): void {
  if (count === 0) throw new BrokerError('invalidMessagesCount', 'The body holds no message.');
  if (count > MAX_MESSAGES) {
    throw new BrokerError('tooManyMessages', `A request may hold ${MAX_MESSAGES} messages.`);
  }
}

function outlineOf(body: Uint8Array) {
  return checked(envelopeOutline, parsedJson(bodyText(body), 'The body', parseExactly), 'body');
}

/** Takes every form of the envelope, and is the one that refuses. */
export function parseEnvelope(body: Uint8Array): Envelope {
  const { messages, ...address } = outlineOf(body);
  const batch = new BatchBuilder();
  checkCount(messages.length);
  messages.forEach((message, index) => {
    const { id, payload, user_headers, headers } = checked(messageJson, message, `body's message ${index}`);
    const given = user_headers ?? headers;
    batch.add(payload, given ? headerBytes(given) : undefined, id ?? undefined);
  });
  return { batch: batch.seal().bytes, address };
}

/** A producer sends the same one again and again. */
let lastOutline: { readonly text: Buffer; readonly address: Address } | undefined;

/**
 * The same as `parseEnvelope`, many times faster, or undefined unless the body is as SDKs write it.
 * The batch is borrowed from the JSON kernel.
 */
export function scanEnvelope(body: readonly Uint8Array[], maxMessages = MAX_MESSAGES): Envelope | undefined {
  const scanned = jsonKernel()?.readEnvelope(body, maxMessages, MAX_OUTLINE_BYTES);
  if (scanned === undefined || scanned.batch.length > MAX_BATCH_BYTES) return undefined;
  try {
    const text = scanned.outline;
    if (!lastOutline?.text.equals(text)) {
      const { partitioning, context } = outlineOf(text);
      lastOutline = { text, address: { partitioning, context } };
    }
    return { batch: scanned.batch, address: lastOutline.address };
  } catch {
    return undefined;
  }
}

function addPlain(batch: BatchBuilder, { format, body }: SendJob): void {
  if (format === 'bytes') {
    if (body.length > 0) batch.add(body);
  } else {
    const text = bodyText(body);
    (format === 'json' ? [text] : text.split('\n')).forEach((line, index) => {
      if (line.trim() === '') return;
      // Parsed only as a check: the text is stored, so that no number is rounded.
      if (format !== 'text') parsedJson(line, format === 'json' ? 'The body' : `Line ${index + 1}`);
      checkCount(batch.count + 1);
      batch.add(format === 'text' ? line : line.trim());
    });
  }
  checkCount(batch.count);
}

/** About the most that a body becomes: each message gains a frame. */
export function maxBatchBytes(format: BodyFormat, bodyBytes: number): number {
  const count =
    format === 'json' || format === 'bytes' ? 1 : Math.min(MAX_MESSAGES, Math.ceil(bodyBytes / 2));
  return bodyBytes + count * BatchedFrame.sizeBytes;
}

/** Iggy's envelope also names a destination, which follows the batch: see `splitEnvelope`. */
export function readSend(job: SendJob): Uint8Array {
  if (job.format === 'iggy') return joinEnvelope(scanEnvelope([job.body]) ?? parseEnvelope(job.body));
  const batch = new BatchBuilder();
  addPlain(batch, job);
  return batch.seal().bytes;
}

/** The batch is followed by the incarnation, the partitioning's value, that value's length, and its kind. */
function joinEnvelope({ batch, address: { partitioning, context } }: Envelope): Uint8Array {
  const { kind, value } = partitioning;
  const used = kind === 'balanced' ? Buffer.alloc(0) : value;
  const incarnation = Buffer.alloc(INCARNATION_BYTES);
  incarnation.writeDoubleLE(context.incarnation);
  return Buffer.concat([batch, incarnation, used, Buffer.of(used.length, PARTITIONINGS.indexOf(kind))]);
}

export function splitEnvelope(bytes: Uint8Array): Envelope {
  const valueAt = bytes.length - 2 - (bytes.at(-2) as number);
  const value = Buffer.from(bytes.subarray(valueAt, -2));
  const kind = PARTITIONINGS[bytes.at(-1) as number] as (typeof PARTITIONINGS)[number];
  const batchEnd = valueAt - INCARNATION_BYTES;
  const context = contextOf(viewOf(bytes).getFloat64(batchEnd, true));
  return { batch: bytes.subarray(0, batchEnd), address: { partitioning: { kind, value }, context } };
}

export function destinationIn({ address: { partitioning, context } }: Envelope): Destination {
  const { kind, value } = partitioning;
  const partitionId = kind === 'partition_id' ? value.readUInt32LE() : undefined;
  return destinationOf(partitionId, kind === 'messages_key' ? value : undefined, context);
}

export function destinationOf(
  partitionId: number | undefined,
  key: Uint8Array | undefined,
  context = NO_CONTEXT,
): Destination {
  if (partitionId !== undefined) return { partitioning: 'partition', partitionId, key: undefined, context };
  return { partitioning: key ? 'key' : 'balanced', partitionId: 0, key, context };
}
