/** The file of `--output-file` and `--input-file`, as Iggy's command line has it. */
import type { PolledMessage } from '../../client/index.js';
import { MAX_PAYLOAD_BYTES, MAX_USER_HEADERS_BYTES } from '../../kernel/layouts.js';

/** Little-endian. The payload follows, then the headers. */
export const Saved = {
  checksumAt: 0, // u64; left zero, since a send computes it afresh
  idAt: 8, // u128
  offsetAt: 24, // u64
  timestampAt: 32, // u64
  originTimestampAt: 40, // u64
  headersBytesAt: 48, // u32
  payloadBytesAt: 52, // u32
  reservedAt: 56, // u64, zero
  sizeBytes: 64,
} as const;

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
  const header = Buffer.alloc(Saved.sizeBytes);
  header.writeBigUInt64LE(BigInt.asUintN(64, id), Saved.idAt);
  header.writeBigUInt64LE(id >> 64n, Saved.idAt + 8);
  header.writeBigUInt64LE(BigInt(offset), Saved.offsetAt);
  header.writeBigUInt64LE(BigInt(timestamp), Saved.timestampAt);
  // The sender chose this one, so it may be anything.
  header.writeBigUInt64LE(
    Number.isSafeInteger(originTimestamp) ? BigInt(originTimestamp) : 0n,
    Saved.originTimestampAt,
  );
  header.writeUInt32LE(headerBytes.length, Saved.headersBytesAt);
  header.writeUInt32LE(payload.length, Saved.payloadBytesAt);
  return Buffer.concat([header, payload, headerBytes]);
}

/** No text, in any encoding, has the eight zero bytes that end a message's header. */
export function startsWithSaved(bytes: Buffer): boolean {
  if (bytes.length < Saved.sizeBytes || bytes.readBigUInt64LE(Saved.reservedAt) !== 0n) return false;
  const payloadBytes = bytes.readUInt32LE(Saved.payloadBytesAt);
  return (
    // A payload may be empty, but a run of zeros is no message.
    (payloadBytes > 0 || bytes.readBigUInt64LE(Saved.timestampAt) !== 0n) &&
    payloadBytes <= MAX_PAYLOAD_BYTES &&
    bytes.readUInt32LE(Saved.headersBytesAt) <= MAX_USER_HEADERS_BYTES
  );
}

/** Yields the messages that each chunk completes. */
export async function* decodeSaved(chunks: AsyncIterable<Buffer>, name: string): AsyncGenerator<Outgoing[]> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    const messages: Outgoing[] = [];
    while (startsWithSaved(rest)) {
      const payloadEnd = Saved.sizeBytes + rest.readUInt32LE(Saved.payloadBytesAt);
      const end = payloadEnd + rest.readUInt32LE(Saved.headersBytesAt);
      if (end > rest.length) break;
      const id = rest.readBigUInt64LE(Saved.idAt) | (rest.readBigUInt64LE(Saved.idAt + 8) << 64n);
      messages.push({
        id,
        payload: rest.subarray(Saved.sizeBytes, payloadEnd),
        headers: rest.subarray(payloadEnd, end),
      });
      rest = rest.subarray(end);
    }
    yield messages;
    if (rest.length >= Saved.sizeBytes && !startsWithSaved(rest)) break;
  }
  if (rest.length > 0) throw new Error(`${name} holds a message that is damaged or cut short.`);
}
