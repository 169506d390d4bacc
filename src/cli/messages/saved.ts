/**
 * The file of `--output-file` and `--input-file`, as Iggy's command line has it: a row of classic frames.
 * Their checksums are left zero, since a send computes them afresh.
 */
import type { PolledMessage } from '../../client/index.js';
import { ClassicFrame, MAX_PAYLOAD_BYTES, MAX_USER_HEADERS_BYTES } from '../../kernel/layouts.js';

export interface Outgoing {
  readonly payload: string | Buffer;
  readonly headers?: Buffer;
  readonly id?: bigint;
}

export function encodeSaved({
  id,
  offset,
  timestamp,
  originTimestamp,
  payload,
  headerBytes,
}: PolledMessage): Buffer {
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
  return Buffer.concat([header, payload, headerBytes]);
}

/** No text, in any encoding, has the eight zero bytes that end a message's header. */
export function startsWithSaved(bytes: Buffer): boolean {
  if (bytes.length < ClassicFrame.sizeBytes || bytes.readBigUInt64LE(ClassicFrame.reservedAt) !== 0n)
    return false;
  const payloadBytes = bytes.readUInt32LE(ClassicFrame.payloadBytesAt);
  return (
    // A payload may be empty, but a run of zeros is no message.
    (payloadBytes > 0 || bytes.readBigUInt64LE(ClassicFrame.timestampAt) !== 0n) &&
    payloadBytes <= MAX_PAYLOAD_BYTES &&
    bytes.readUInt32LE(ClassicFrame.userHeadersBytesAt) <= MAX_USER_HEADERS_BYTES
  );
}

/** Yields the messages that each chunk completes. */
export async function* decodeSaved(chunks: AsyncIterable<Buffer>, name: string): AsyncGenerator<Outgoing[]> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    const messages: Outgoing[] = [];
    while (startsWithSaved(rest)) {
      const payloadEnd = ClassicFrame.sizeBytes + rest.readUInt32LE(ClassicFrame.payloadBytesAt);
      const end = payloadEnd + rest.readUInt32LE(ClassicFrame.userHeadersBytesAt);
      if (end > rest.length) break;
      const id =
        rest.readBigUInt64LE(ClassicFrame.idAt) | (rest.readBigUInt64LE(ClassicFrame.idAt + 8) << 64n);
      messages.push({
        id,
        payload: rest.subarray(ClassicFrame.sizeBytes, payloadEnd),
        headers: rest.subarray(payloadEnd, end),
      });
      rest = rest.subarray(end);
    }
    yield messages;
    if (rest.length >= ClassicFrame.sizeBytes && !startsWithSaved(rest)) break;
  }
  if (rest.length > 0) throw new Error(`${name} holds a message that is damaged or cut short.`);
}
