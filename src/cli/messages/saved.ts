/**
 * The file of `--output-file` and `--input-file`, as Iggy's command line has it: a row of classic frames.
 * Their checksums are left zero, since a send computes them afresh.
 */
import type { PolledMessage } from '../../client/index.js';
import type { Encoded } from '../../client/producer/partitioned-batches.js';
import {
  ClassicFrame,
  MAX_KEY_BYTES,
  MAX_PAYLOAD_BYTES,
  MAX_USER_HEADERS_BYTES,
} from '../../kernel/layouts.js';

/** The bytes that Iggy reserves. A key follows the headers. */
const KEY_BYTES_AT = ClassicFrame.reservedAt;
const IS_TOMBSTONE_AT = ClassicFrame.reservedAt + 4;

/** Iggy cannot read a key, so it is saved only if it `isKeyWanted`, or is all that a tombstone has. */
export function encodeSaved(message: PolledMessage, isKeyWanted: boolean): Buffer {
  const { id, offset, timestamp, originTimestamp, payload, headerBytes, deleted } = message;
  const key = ((isKeyWanted || deleted) && message.key) || Buffer.alloc(0);
  const header = Buffer.alloc(ClassicFrame.sizeBytes);
  header.writeBigUInt64LE(BigInt.asUintN(64, id), ClassicFrame.idAt);
  header.writeBigUInt64LE(id >> 64n, ClassicFrame.idAt + 8);
  header.writeBigUInt64LE(BigInt(offset), ClassicFrame.offsetAt);
  header.writeBigUInt64LE(BigInt(timestamp), ClassicFrame.timestampAt);
  // The sender chose this one, so it may be anything.
  header.writeBigUInt64LE(
    Number.isSafeInteger(originTimestamp) ? BigInt(originTimestamp) : 0n,
    ClassicFrame.originTimestampAt,
  );
  header.writeUInt32LE(headerBytes.length, ClassicFrame.userHeadersBytesAt);
  header.writeUInt32LE(payload.length, ClassicFrame.payloadBytesAt);
  header.writeUInt32LE(key.length, KEY_BYTES_AT);
  header.writeUInt32LE(Number(deleted), IS_TOMBSTONE_AT);
  return Buffer.concat([header, payload, headerBytes, key]);
}

/** No text, in any encoding, has the three or more zero bytes that end a message's header. */
export function startsWithSaved(bytes: Buffer): boolean {
  if (bytes.length < ClassicFrame.sizeBytes) return false;
  const keyBytes = bytes.readUInt32LE(KEY_BYTES_AT);
  if (keyBytes > MAX_KEY_BYTES || bytes.readUInt32LE(IS_TOMBSTONE_AT) > Math.min(1, keyBytes)) return false;
  const payloadBytes = bytes.readUInt32LE(ClassicFrame.payloadBytesAt);
  return (
    // A payload may be empty, but a run of zeros is no message.
    (payloadBytes > 0 || bytes.readBigUInt64LE(ClassicFrame.timestampAt) !== 0n) &&
    payloadBytes <= MAX_PAYLOAD_BYTES &&
    bytes.readUInt32LE(ClassicFrame.userHeadersBytesAt) <= MAX_USER_HEADERS_BYTES
  );
}

/** Yields the messages that each chunk completes. */
export async function* decodeSaved(chunks: AsyncIterable<Buffer>, name: string): AsyncGenerator<Encoded[]> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    const messages: Encoded[] = [];
    while (startsWithSaved(rest)) {
      const payloadEnd = ClassicFrame.sizeBytes + rest.readUInt32LE(ClassicFrame.payloadBytesAt);
      const keyAt = payloadEnd + rest.readUInt32LE(ClassicFrame.userHeadersBytesAt);
      const end = keyAt + rest.readUInt32LE(KEY_BYTES_AT);
      if (end > rest.length) break;
      const id =
        rest.readBigUInt64LE(ClassicFrame.idAt) | (rest.readBigUInt64LE(ClassicFrame.idAt + 8) << 64n);
      messages.push({
        id,
        payload: rest[IS_TOMBSTONE_AT] ? null : rest.subarray(ClassicFrame.sizeBytes, payloadEnd),
        headers: rest.subarray(payloadEnd, keyAt),
        key: end > keyAt ? rest.subarray(keyAt, end) : undefined,
      });
      rest = rest.subarray(end);
    }
    yield messages;
    if (rest.length >= ClassicFrame.sizeBytes && !startsWithSaved(rest)) break;
  }
  if (rest.length > 0) throw new Error(`${name} holds a message that is damaged or cut short.`);
}
