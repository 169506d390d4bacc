/** Polled batches in, JSON and server-sent events out. */
import { isUtf8 } from 'node:buffer';
import type { MessageCursor } from '../client/messages/cursor.js';
import type { PartitionContext } from '../protocol/records.js';
import { writeHeaderFields, writeHeaders } from './header-json.js';
import { jsonKernel } from './json-kernel.js';
import { checksumOf, cursorOver, headersOf, idOf, keyOf, payloadOf } from './message-parts.js';
import { copyForReply } from './reply-buffers.js';
import { partitionContext } from './resource-views.js';
import { integer, record, string, via, wideInteger } from './views.js';

export interface Section {
  readonly partitionId: number;
  readonly batches: Uint8Array;
}

/**
 * The SDKs for Iggy 0.6 read headers by name, and fail on a list, even an empty one. `listedIfAny` is
 * for a client that may be of 0.6 or 0.7: both read a message that leaves the field out.
 */
export type HeaderForm = 'listed' | 'listedIfAny' | 'namedIfAny';

export interface PollJob extends Section {
  readonly kind: 'poll';
  readonly headerForm?: HeaderForm;
  readonly context: PartitionContext;
  readonly currentOffset: number;
  readonly count: number;
}

const messageHeader = record<MessageCursor>({
  checksum: via(checksumOf, wideInteger),
  id: via(idOf, wideInteger),
  offset: ['offset', integer],
  timestamp: ['timestamp', integer],
  origin_timestamp: ['originTimestamp', integer],
  user_headers_length: via((message) => message.headersEnd - message.payloadEnd, integer),
  payload_length: via((message) => message.payloadEnd - message.payloadAt, integer),
  reserved: via(() => 0, integer),
});

const BASE64 = { type: 'string', contentEncoding: 'base64' };
const headerField = record<never>({ kind: string, value: string });
const HEADER_LIST = { type: 'array', items: record<never>({ key: headerField, value: headerField }).schema };
const MESSAGE = {
  type: 'object',
  properties: {
    header: messageHeader.schema,
    payload: BASE64,
    user_headers: { anyOf: [HEADER_LIST, string.schema] },
    wide_headers: { ...HEADER_LIST, description: 'Those whose value is empty or has over 255 bytes.' },
    key: BASE64,
    deleted: { const: true, description: 'It is a tombstone, which deletes its key.' },
  },
  required: ['header', 'payload', 'user_headers'],
  additionalProperties: false,
};

const deletedField = ({ deleted }: MessageCursor) => (deleted ? ',"deleted":true' : '');

function writeMessage(message: MessageCursor, form: HeaderForm): string {
  const headers = headersOf(message);
  const key = keyOf(message);
  return (
    `{"header":${messageHeader.write(message)},"payload":"${payloadOf(message).toString('base64')}"` +
    (form === 'listed' || headers.length > 0 ? writeHeaderFields(headers, form === 'namedIfAny') : '') +
    `${key ? `,"key":"${key.toString('base64')}"` : ''}${deletedField(message)}}`
  );
}

export function eachMessage({ batches }: Section, write: (message: MessageCursor) => string): string[] {
  const cursor = cursorOver(batches);
  const texts: string[] = [];
  while (cursor.next()) texts.push(write(cursor));
  return texts;
}

const pollFields = {
  context: ['context', partitionContext],
  partition_id: ['partitionId', integer],
  current_offset: ['currentOffset', integer],
  count: ['count', integer],
} as const;
const pollOutline = record<PollJob>(pollFields);

export const polled = record<PollJob>({
  ...pollFields,
  messages: {
    schema: { type: 'array', items: MESSAGE },
    write: (job) =>
      `[${eachMessage(job, (message) => writeMessage(message, job.headerForm ?? 'listed')).join(',')}]`,
  },
});

/** The bytes of `polled.write`, many times faster, or undefined if the messages or their form are unusual. */
export function renderPoll(job: PollJob): Buffer | undefined {
  if (job.count === 0 || (job.headerForm ?? 'listed') !== 'listed') return undefined;
  const opening = `${pollOutline.write(job).slice(0, -1)},"messages":[`;
  const text = jsonKernel()?.writeMessages(opening, job.batches, ']}');
  return text && copyForReply(text);
}

function textFields(bytes: Buffer, encodingName: string, name: string): string {
  const encoding = isUtf8(bytes) ? 'utf8' : 'base64';
  return `,"${encodingName}":"${encoding}","${name}":${JSON.stringify(bytes.toString(encoding))}`;
}

/** Ids are strings here, since `JSON.parse` in a browser would round them. */
export function eventData(partitionId: number, message: MessageCursor): string {
  const key = keyOf(message);
  return (
    `{"partition_id":${partitionId},"offset":${message.offset},"timestamp":${message.timestamp},` +
    `"id":"${idOf(message)}"${textFields(payloadOf(message), 'encoding', 'payload')},` +
    `"user_headers":${writeHeaders(headersOf(message))}` +
    `${key ? textFields(key, 'key_encoding', 'key') : ''}${deletedField(message)}}`
  );
}
