/** Kafka's record batches, written out with none of Galgo's code, so that each checks the other. */
import { execFileSync, spawnSync } from 'node:child_process';
import { gunzipSync, gzipSync } from 'node:zlib';
import snappy from 'snappyjs';
import { join } from './frames.js';
import { skipWithout } from './programs.js';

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
const program = (name, flags) => (input) =>
  execFileSync(name, ['-c', '-q', ...flags], { input, maxBuffer: 1 << 28 });
const XERIAL = Buffer.from('82534e41505059000000000100000001', 'hex');

function xerial(plain) {
  const blocks = [];
  for (let at = 0; at < plain.length; at += 32_768)
    blocks.push(snappy.compress(plain.subarray(at, at + 32_768)));
  return join(
    XERIAL,
    blocks.map((block) => [i32(block.length), block]),
  );
}

function unsnap(data) {
  if (!data.subarray(0, 16).equals(XERIAL)) return snappy.uncompress(data);
  const blocks = [];
  for (let at = 16; at < data.length; at += 4 + data.readUInt32BE(at))
    blocks.push(snappy.uncompress(data.subarray(at + 4, at + 4 + data.readUInt32BE(at))));
  return join(blocks);
}

export const zstd = (...flags) => ({ id: 4, compress: program('zstd', flags) });
export const lz4 = (...flags) => ({ id: 3, compress: program('lz4', flags) });
export const lacksCompressors = skipWithout(
  ['zstd', 'lz4'].every((name) => spawnSync(name, ['--version']).status === 0),
  'zstd or lz4',
  'the tests of those codecs',
);

export const CODECS = {
  none: { id: 0, compress: (plain) => plain },
  gzip: { id: 1, compress: gzipSync },
  snappy: { id: 2, compress: snappy.compress },
  xerial: { id: 2, compress: xerial },
  ...(!lacksCompressors && { lz4: lz4('-B4'), zstd: zstd() }),
};
const INFLATERS = [(plain) => plain, gunzipSync, unsnap, program('lz4', ['-d']), program('zstd', ['-d'])];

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

export function kafkaBatch(records, { codec = CODECS.none, ...options } = {}) {
  return wrapBatch(codec.compress(encodeRecords(records)), records.length, {
    attributes: codec.id,
    ...options,
  });
}

function decodeRecords(data, baseOffset, baseTime) {
  let at = 0;
  const number = () => {
    let bits = 0n;
    for (let shift = 0n, byte = 128; byte >= 128; shift += 7n) {
      byte = data.readUInt8(at++);
      bits |= BigInt(byte & 127) << shift;
    }
    return (bits >> 1n) ^ -(bits & 1n);
  };
  const text = () => {
    const length = Number(number());
    if (length === -1) return null;
    if (length < 0 || at + length > data.length) throw new Error(`Wrong length: ${length}`);
    at += length;
    return data.toString('utf8', at - length, at);
  };
  const records = [];
  while (at < data.length) {
    const endAt = Number(number()) + at++;
    const time = Number(baseTime + number());
    const record = { offset: baseOffset + Number(number()), time, key: text(), value: text() };
    records.push({ ...record, headers: Array.from({ length: Number(number()) }, () => [text(), text()]) });
    if (at !== endAt) throw new Error("A record's length is wrong.");
  }
  return records;
}

/** It throws unless every length, count and CRC is right. */
export function readBatches(bytes) {
  const batches = [];
  for (let rest = Buffer.from(bytes); rest.length > 0; ) {
    const batch = rest.subarray(0, 12 + rest.readInt32BE(8));
    if (batch[16] !== 2 || batch.readUInt32BE(17) !== crc32c(batch.subarray(21)))
      throw new Error('Wrong CRC.');
    const baseOffset = Number(batch.readBigInt64BE(0));
    const codec = batch.readInt16BE(21);
    const records = decodeRecords(INFLATERS[codec](batch.subarray(61)), baseOffset, batch.readBigInt64BE(27));
    if (records.length !== batch.readInt32BE(57)) throw new Error("A batch's count is wrong.");
    const producer = {
      id: Number(batch.readBigInt64BE(43)),
      epoch: batch.readInt16BE(51),
      sequence: batch.readInt32BE(53),
    };
    const nextOffset = baseOffset + batch.readInt32BE(23) + 1;
    batches.push({ baseOffset, nextOffset, leaderEpoch: batch.readInt32BE(12), codec, producer, records });
    rest = rest.subarray(batch.length);
  }
  return batches;
}

export const readRecords = (bytes) => readBatches(bytes).flatMap(({ records }) => records);
