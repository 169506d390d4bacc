/** The parts of the message that a cursor has reached, as views of its batch. */
import { MessageCursor } from '../client/messages/cursor.js';
import { BatchedFrame } from '../kernel/layouts.js';

export const cursorOver = (batches: Uint8Array) =>
  new MessageCursor(Buffer.from(batches.buffer, batches.byteOffset, batches.length));

const u64At = ({ bytes, payloadAt }: MessageCursor, at: number) =>
  bytes.readBigUInt64LE(payloadAt - BatchedFrame.sizeBytes + at);

export const checksumOf = (message: MessageCursor) => u64At(message, BatchedFrame.checksumAt);
export const idOf = (message: MessageCursor) =>
  u64At(message, BatchedFrame.idAt) | (u64At(message, BatchedFrame.idAt + 8) << 64n);
export const payloadOf = ({ bytes, payloadAt, payloadEnd }: MessageCursor) =>
  bytes.subarray(payloadAt, payloadEnd);
export const headersOf = ({ bytes, payloadEnd, headersEnd }: MessageCursor) =>
  bytes.subarray(payloadEnd, headersEnd);
export const keyOf = ({ bytes, headersEnd, keyEnd }: MessageCursor) =>
  keyEnd > headersEnd ? bytes.subarray(headersEnd, keyEnd) : undefined;
