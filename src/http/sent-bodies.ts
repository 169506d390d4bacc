/** Iggy's envelopes in, sealed batches out. */

import { z } from 'zod';
import { BatchBuilder, MAX_BATCH_BYTES } from '../client/messages/batch.js';
import { MAX_KEY_BYTES } from '../kernel/layouts.js';
import { BrokerError } from '../protocol/errors.js';
import { base64, headerBytes, headersJson, listedHeadersJson, namedHeadersJson } from './header-json.js';
import { bodyText, checked, context, parsedJson } from './inputs.js';
import { jsonKernel } from './json-kernel.js';
import type { Destination } from './sending.js';

/** A line of one character makes a frame of 49 bytes, so the body's size alone is no bound. */
export const MAX_MESSAGES = 100_000;
/** Within a string a quote is escaped, so this matches only a key's value. */
const NUMERIC_ID = /("id"\s*:\s*)(0|[1-9]\d{0,38})(?=\s*[,}])/g;
/** An envelope's fields beside its messages take a few hundred. */
const MAX_OUTLINE_BYTES = 4096;
const PARTITIONINGS = ['balanced', 'partition_id', 'messages_key'] as const;

export interface EnvelopeJob {
  readonly kind: 'envelope';
  readonly body: Uint8Array;
}

export interface Envelope {
  readonly batch: Uint8Array;
  readonly destination: Destination;
  /** Whether any message has a key of its own. */
  readonly hasKeys: boolean;
}

const keyJson = base64.refine(
  ({ length }) => length > 0 && length <= MAX_KEY_BYTES,
  `A key has 1 to ${MAX_KEY_BYTES} bytes`,
);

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
  wide_headers: listedHeadersJson
    .nullish()
    .describe('More headers. A poll lists those with empty or long values here.'),
  key: keyJson.nullish().describe("By default, the partitioning's messages_key."),
  deleted: z.literal(false, 'Expected true or false').nullish(),
});

const tombstoneJson = messageJson.extend({
  payload: z.literal('', 'A tombstone has no payload').nullish(),
  deleted: z.literal(true).describe('Deletes the key.'),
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
  messages: z.array(z.union([messageJson, tombstoneJson])),
});
/** Messages are checked one by one, so that a body of nothing but faults is refused at its first. */
const envelopeOutline = envelopeJson.extend({ messages: z.array(z.unknown()) });

/** Ids are quoted first, or they would be rounded. A parser that keeps digits reads payloads far more slowly. */
function parseExactly(json: string): unknown {
  return JSON.parse(json.replace(NUMERIC_ID, '$1"$2"'));
}

export function checkCount(count: number): void {
  if (count === 0) throw new BrokerError('invalidMessagesCount', 'The body holds no message.');
  if (count > MAX_MESSAGES) {
    throw new BrokerError('tooManyMessages', `A request may hold ${MAX_MESSAGES} messages.`);
  }
}

function outlineOf(body: Uint8Array) {
  const json = parsedJson(bodyText(body), 'The body', parseExactly);
  const {
    partitioning: { kind, value },
    context,
    messages,
  } = checked(envelopeOutline, json, 'body');
  const partitionId = kind === 'partition_id' ? value.readUInt32LE() : undefined;
  return {
    messages,
    destination: { partitionId, key: kind === 'messages_key' ? value : undefined, context },
  };
}

/** Takes every form of the envelope, and is the one that refuses. */
export function parseEnvelope(body: Uint8Array): Envelope {
  const { messages, destination } = outlineOf(body);
  const batch = new BatchBuilder();
  let hasKeys = false;
  checkCount(messages.length);
  messages.forEach((json, index) => {
    const place = `body's message ${index}`;
    const isTombstone = (json as { deleted?: unknown } | null)?.deleted === true;
    const message = checked(isTombstone ? tombstoneJson : messageJson, json, place);
    const headers = headerBytes(message.user_headers ?? message.headers, message.wide_headers);
    const id = message.id ?? undefined;
    const key = message.key ?? (isTombstone ? destination.key : undefined);
    hasKeys ||= key !== undefined;
    if (!message.deleted) batch.add(message.payload, headers, id, key);
    else if (key) batch.addTombstone(key, headers, id);
    else throw new BrokerError('invalidCommand', `In the ${place}: A tombstone needs a key.`);
  });
  return { batch: batch.seal().bytes, destination, hasKeys };
}

/** A producer sends the same one again and again. */
let lastOutline: { readonly text: Buffer; readonly destination: Destination } | undefined;

/**
 * The same as `parseEnvelope`, many times faster, or undefined unless the body is as SDKs write it.
 * The batch is borrowed from the JSON kernel.
 */
export function scanEnvelope(body: readonly Uint8Array[], maxMessages = MAX_MESSAGES): Envelope | undefined {
  const scanned = jsonKernel()?.readEnvelope(body, maxMessages, MAX_OUTLINE_BYTES);
  if (scanned === undefined || scanned.batch.length > MAX_BATCH_BYTES) return undefined;
  try {
    const text = scanned.outline;
    if (!lastOutline?.text.equals(text)) lastOutline = { text, destination: outlineOf(text).destination };
    return { batch: scanned.batch, destination: lastOutline.destination, hasKeys: scanned.hasKeys };
  } catch {
    return undefined;
  }
}

export function readEnvelope({ body }: EnvelopeJob): Envelope {
  const scanned = scanEnvelope([body]);
  return scanned ? { ...scanned, batch: Buffer.concat([scanned.batch]) } : parseEnvelope(body);
}
