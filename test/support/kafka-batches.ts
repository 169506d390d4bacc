/** Kafka's record batches in every codec, and a reader of them that has none of Galgo's code. */
import { execFileSync, spawnSync } from 'node:child_process';
import { gunzipSync, gzipSync } from 'node:zlib';
import snappy from 'snappyjs';
import { join } from './frames.js';
import { crc32c, encodeRecords, i32, wrapBatch } from './kafka-format.js';
import { skipWithout } from './programs.js';

export * from './kafka-format.js';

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
  ...(!lacksCompressors && { lz4: lz4('-B4', '--no-frame-crc'), zstd: zstd('--no-check') }),
};
const INFLATERS = [(plain) => plain, gunzipSync, unsnap, program('lz4', ['-d']), program('zstd', ['-d'])];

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
