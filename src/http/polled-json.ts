/** Polled batches in, JSON and server-sent events out. */
import { isUtf8 } from 'node:buffer';
import { MessageCursor } from '../client/messages/cursor.js';
import { BatchedFrame } from '../kernel/layouts.js';
import type { PartitionContext } from '../protocol/records.js';
import { writeHeaders, writeNamedHeaders } from './header-json.js';
import { jsonKernel } from './json-kernel.js';
import { partitionContext } from './resource-views.js';
import { integer, record, string, type View, via, wideInteger } from './views.js';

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

const frameAt = (message: MessageCursor) => message.payloadAt - BatchedFrame.sizeBytes;
const u64At = (message: MessageCursor, at: number) => message.bytes.readBigUInt64LE(frameAt(message) + at);
const payloadOf = (message: MessageCursor) => message.bytes.subarray(message.payloadAt, message.payloadEnd);
const headersOf = (message: MessageCursor) => message.bytes.subarray(message.payloadEnd, message.headersEnd);

const messageId = via(
  (message: MessageCursor) =>
    u64At(message, BatchedFrame.idAt) | (u64At(message, BatchedFrame.idAt + 8) << 64n),
  wideInteger,
);

const headerField = record<never>({ kind: string, value: string });
const userHeaders: View<MessageCursor> = {
  schema: {
    anyOf: [
      { type: 'array', items: record<never>({ key: headerField, value: headerField }).schema },
      string.schema,
    ],
  },
  write: (message) => writeHeaders(headersOf(message)),
};
const namedHeaders: View<MessageCursor> = {
  schema: { type: 'object', additionalProperties: headerField.schema },
  write: (message) => writeNamedHeaders(headersOf(message)),
};

const messageFields = {
  header: record<MessageCursor>({
    checksum: via((message) => u64At(message, BatchedFrame.checksumAt), wideInteger),
    id: messageId,
    offset: ['offset', integer],
    timestamp: ['timestamp', integer],
    origin_timestamp: ['originTimestamp', integer],
    user_headers_length: via((message) => message.headersEnd - message.payloadEnd, integer),
    payload_length: via((message) => message.payloadEnd - message.payloadAt, integer),
    reserved: via(() => 0, integer),
  }),
  payload: {
    schema: { type: 'string', contentEncoding: 'base64' },
    write: (message: MessageCursor) => `"${payloadOf(message).toString('base64')}"`,
  },
};
const bareMessage = record(messageFields);
const polledMessage = record({ ...messageFields, user_headers: userHeaders });
const namedMessage = record({ ...messageFields, user_headers: namedHeaders });

const ifAnyHeaders = (view: View<MessageCursor>) => (message: MessageCursor) =>
  (message.headersEnd > message.payloadEnd ? view : bareMessage).write(message);

const MESSAGE_WRITERS: Record<HeaderForm, (message: MessageCursor) => string> = {
  listed: polledMessage.write,
  listedIfAny: ifAnyHeaders(polledMessage),
  namedIfAny: ifAnyHeaders(namedMessage),
};

export function eachMessage({ batches }: Section, write: (message: MessageCursor) => string): string[] {
  const cursor = new MessageCursor(Buffer.from(batches.buffer, batches.byteOffset, batches.length));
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
    schema: { type: 'array', items: polledMessage.schema },
    write: (job) => `[${eachMessage(job, MESSAGE_WRITERS[job.headerForm ?? 'listed']).join(',')}]`,
  },
});

/** The bytes of `polled.write`, many times faster, or undefined if the messages or their form are unusual. */
export function renderPoll(job: PollJob): Buffer | undefined {
  if (job.count === 0 || (job.headerForm ?? 'listed') !== 'listed') return undefined;
  const opening = `${pollOutline.write(job).slice(0, -1)},"messages":[`;
  const text = jsonKernel()?.writeMessages(opening, job.batches, ']}');
  return text && Buffer.concat([text]);
}

/** Ids are strings here, since `JSON.parse` in a browser would round them. */
export function eventData(partitionId: number, message: MessageCursor): string {
  const payload = payloadOf(message);
  const encoding = isUtf8(payload) ? 'utf8' : 'base64';
  return (
    `{"partition_id":${partitionId},"offset":${message.offset},"timestamp":${message.timestamp},` +
    `"id":"${messageId.write(message)}","encoding":"${encoding}",` +
    `"payload":${JSON.stringify(payload.toString(encoding))},"user_headers":${userHeaders.write(message)}}`
  );
}
