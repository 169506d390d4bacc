import type { Codec } from './codec/codec.js';
import type { Reader } from './codec/reader.js';
import type { Writer } from './codec/writer.js';
import { BrokerError } from './errors.js';
import type { Identifier } from './records.js';

const NUMERIC = 1;
const NAMED = 2;

export function readIdentifier(reader: Reader): Identifier {
  const kind = reader.u8();
  const length = reader.u8();
  if (kind === NUMERIC && length === 4) return reader.u32();
  if (kind === NAMED && length > 0) return reader.repeatedText(length);
  throw new BrokerError('invalidIdentifier', `No identifier is of kind ${kind} with ${length} bytes.`);
}

export function writeIdentifier(writer: Writer, value: Identifier): void {
  if (typeof value === 'number' && value >>> 0 === value) {
    writer.u8(NUMERIC);
    writer.u8(4);
    writer.u32(value);
    return;
  }
  const length = typeof value === 'string' ? Buffer.byteLength(value) : 0;
  if (length === 0 || length > 255) {
    const found = typeof value === 'string' ? `a name of ${length} bytes` : String(value);
    throw new BrokerError(
      'invalidIdentifier',
      `Expected an id from 0 to 4294967295 or a name of 1 to 255 bytes, not ${found}.`,
    );
  }
  writer.u8(NAMED);
  writer.u8(length);
  writer.text(value as string, length);
}

export const identifier: Codec<Identifier> = { read: readIdentifier, write: writeIdentifier };
