/** Writes Kafka's record batches with none of Galgo's code, so that each checks the other. */

const join = (...parts) =>
  Buffer.concat(parts.flat(9).map((part) => Buffer.from(typeof part === 'number' ? [part] : part)));

export const BATCH_TIME = 1_790_000_000_000;

const bigEndian = (width) => (value) =>
  Buffer.from(
    BigInt.asUintN(8 * width, BigInt(value))
      .toString(16)
      .padStart(2 * width, '0'),
    'hex',
  );
export const [i16, i32, i64] = [2, 4, 8].map(bigEndian);

const CRC_TABLE = Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

export function crc32c(bytes) {
  let crc = -1;
  for (let at = 0; at < bytes.length; at++) crc = CRC_TABLE[(crc ^ bytes[at]) & 255] ^ (crc >>> 8);
  return ~crc >>> 0;
}

export function varint(value) {
  const bytes = [];
  let bits = value < 0 ? -2 * value - 1 : 2 * value;
  for (; bits > 127; bits = Math.floor(bits / 128)) bytes.push(128 + (bits % 128));
  return Buffer.from([...bytes, bits]);
}

const field = (value) => (value === null ? varint(-1) : [varint(Buffer.byteLength(value)), value]);

/** A record is its value, or `{ key, value, headers: [[name, value]], time }`. */
export function encodeRecords(records) {
  return Buffer.concat(
    records.map((record, index) => {
      const {
        key = null,
        value = null,
        headers = [],
        time = BATCH_TIME,
      } = typeof record === 'string' ? { value: record } : record;
      const fields = [
        field(key),
        field(value),
        varint(headers.length),
        headers.map((pair) => pair.map(field)),
      ];
      const body = join(0, varint(time - BATCH_TIME), varint(index), fields);
      return join(varint(body.length), body);
    }),
  );
}

/** Around records that are encoded and compressed already. */
export function wrapBatch(
  data,
  count,
  { attributes = 0, producer: { id = -1, epoch = -1, sequence = -1 } = {} } = {},
) {
  const times = [i64(BATCH_TIME), i64(-1)];
  const checked = join(
    i16(attributes),
    i32(count - 1),
    times,
    i64(id),
    i16(epoch),
    i32(sequence),
    i32(count),
    data,
  );
  return join(i64(0), i32(checked.length + 9), i32(-1), 2, i32(crc32c(checked)), checked);
}
