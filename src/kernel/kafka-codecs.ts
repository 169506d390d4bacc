/** Inflates the records of Kafka's batches. It takes only what all of Kafka's clients can read. */
import { constants, gunzipSync, type Zlib } from 'node:zlib';
import { free } from '../base/owned-bytes.js';
import { xxh32 } from './key-hash.js';
import { KafkaCodec, Refusal } from './layouts.js';

/** Each returns where its output ends, or a `Refusal`. */
export interface CodecExports {
  inflateSnappyBlock(fromAt: number, endAt: number, toAt: number, limitAt: number): number;
  inflateLz4Block(fromAt: number, endAt: number, toAt: number, limitAt: number): number;
  inflateZstd(fromAt: number, endAt: number, toAt: number, limitAt: number, workAt: number): number;
}

/** Positions in one memory. The kernel reads and writes a little past each range. */
export interface Inflation {
  readonly bytes: Buffer;
  readonly kernel: CodecExports;
  readonly fromAt: number;
  readonly endAt: number;
  readonly toAt: number;
  readonly limitAt: number;
  readonly workAt: number;
}

const GZIP_MIN_BYTES = 18;
/** Java's clients put Snappy blocks behind this, each with its size in front. */
const XERIAL_HEADER = Buffer.from('\x82SNAPPY\0\0\0\0\x01\0\0\0\x01', 'latin1');
const LZ4_MAGIC = 0x184d2204;
/** Java's clients need independent blocks, and no dictionary. */
const Lz4Flag = { required: 0x60, blockChecksums: 0x10, contentSize: 0x08, contentChecksum: 0x04 } as const;
const LZ4_OPTIONAL_FLAGS = Lz4Flag.blockChecksums | Lz4Flag.contentSize | Lz4Flag.contentChecksum;
const LZ4_STORED = 2 ** 31;

function inflateGzip({ bytes, fromAt, endAt, toAt, limitAt }: Inflation): number {
  if (endAt - fromAt < GZIP_MIN_BYTES) return Refusal.badCompression;
  const statedBytes = bytes.readUInt32LE(endAt - 4);
  if (statedBytes > limitAt - toAt) return Refusal.inflatesTooFar;
  try {
    const { buffer: plain, engine } = gunzipSync(bytes.subarray(fromAt, endAt), {
      maxOutputLength: statedBytes,
      chunkSize: Math.max(constants.Z_MIN_CHUNK, statedBytes + 1),
      info: true,
    }) as unknown as { buffer: Buffer; engine: Zlib };
    const outputEndAt = toAt + plain.copy(bytes, toAt);
    free(plain);
    // zlib passes over bytes behind the stream, on which other readers fail.
    const isWhole = outputEndAt === toAt + statedBytes && engine.bytesWritten === endAt - fromAt;
    return isWhole ? outputEndAt : Refusal.badCompression;
  } catch {
    return Refusal.badCompression;
  }
}

function inflateSnappy({ bytes, kernel, fromAt, endAt, toAt, limitAt }: Inflation): number {
  let at = fromAt + XERIAL_HEADER.length;
  if (at > endAt || XERIAL_HEADER.compare(bytes, fromAt, at) !== 0)
    return kernel.inflateSnappyBlock(fromAt, endAt, toAt, limitAt);
  let outputEndAt = toAt;
  while (at < endAt && outputEndAt >= 0) {
    const blockEndAt = at + 4 + bytes.readUInt32BE(at);
    if (blockEndAt > endAt) return Refusal.badCompression;
    outputEndAt = kernel.inflateSnappyBlock(at + 4, blockEndAt, outputEndAt, limitAt);
    at = blockEndAt;
  }
  return outputEndAt;
}

function inflateLz4({ bytes, kernel, fromAt, endAt, toAt, limitAt }: Inflation): number {
  const checksumOf = (startAt: number, stopAt: number) => xxh32(bytes.subarray(startAt, stopAt));
  const flags = bytes.readUInt8(fromAt + 4);
  const sizeCode = bytes.readUInt8(fromAt + 5);
  const headerEndAt = fromAt + (flags & Lz4Flag.contentSize ? 14 : 6);
  const isKnown =
    bytes.readUInt32LE(fromAt) === LZ4_MAGIC &&
    (flags & ~LZ4_OPTIONAL_FLAGS) === Lz4Flag.required &&
    (sizeCode & ~0x30) === 0x40 &&
    bytes[headerEndAt] === ((checksumOf(fromAt + 4, headerEndAt) >> 8) & 255);
  if (!isKnown) return Refusal.badCompression;
  const maxBlockBytes = 1 << (8 + (sizeCode >> 3));

  let at = headerEndAt + 1;
  let outputEndAt = toAt;
  for (let head = bytes.readUInt32LE(at); head !== 0; head = bytes.readUInt32LE(at)) {
    const blockAt = at + 4;
    const blockBytes = head % LZ4_STORED;
    const blockEndAt = blockAt + blockBytes;
    const formerEndAt = outputEndAt;
    at = blockEndAt + (flags & Lz4Flag.blockChecksums ? 4 : 0);
    if (at > endAt || blockBytes === 0 || blockBytes > maxBlockBytes) return Refusal.badCompression;
    if (at > blockEndAt && bytes.readUInt32LE(blockEndAt) !== checksumOf(blockAt, blockEndAt))
      return Refusal.badCompression;
    if (head < LZ4_STORED) outputEndAt = kernel.inflateLz4Block(blockAt, blockEndAt, outputEndAt, limitAt);
    else if (outputEndAt + blockBytes > limitAt) return Refusal.inflatesTooFar;
    else outputEndAt += bytes.copy(bytes, outputEndAt, blockAt, blockEndAt);
    if (outputEndAt < 0) return outputEndAt;
    if (outputEndAt - formerEndAt > maxBlockBytes) return Refusal.badCompression;
  }
  const hasChecksum = (flags & Lz4Flag.contentChecksum) !== 0;
  const statedBytes = flags & Lz4Flag.contentSize ? Number(bytes.readBigUInt64LE(fromAt + 6)) : 0;
  const isWhole =
    at + (hasChecksum ? 8 : 4) === endAt &&
    (statedBytes === 0 || statedBytes === outputEndAt - toAt) &&
    (!hasChecksum || bytes.readUInt32LE(at + 4) === checksumOf(toAt, outputEndAt));
  return isWhole ? outputEndAt : Refusal.badCompression;
}

/** Returns where the output ends, or a `Refusal`. */
export function inflateRecords(codec: number, job: Inflation): number {
  if (codec === KafkaCodec.gzip) return inflateGzip(job);
  if (codec === KafkaCodec.snappy) return inflateSnappy(job);
  if (codec === KafkaCodec.lz4) return inflateLz4(job);
  return job.kernel.inflateZstd(job.fromAt, job.endAt, job.toAt, job.limitAt, job.workAt);
}
