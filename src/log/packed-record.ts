/**
 * A packed record keeps its header in the clear, and its frames compressed, encrypted or both. Its checksum
 * covers the bytes as stored, so recovery and repair need no key and can never take a wrong one for damage.
 */
import { constants, deflateRawSync, inflateRawSync } from 'node:zlib';
import type { Kernel } from '../kernel/kernel.js';
import { RecordHeader } from '../kernel/layouts.js';
import type { PrivateKernel } from '../kernel/private-kernel.js';
import { LogError } from './errors.js';
import type { Keyring } from './keyring.js';
import { recordBytes } from './record-writer.js';

const COMPRESSED = 1;
const ENCRYPTED = 2;
/** After the header, a u32: the size of the record when unpacked. */
const PLAIN_BYTES_AT = RecordHeader.sizeBytes;
const DATA_AT = PLAIN_BYTES_AT + 4;
/** Above the largest frame that any setting allows. */
const MAX_PLAIN_BYTES = 257 * 1024 * 1024;

/** No record is denser, which bounds how many offsets a stretch of damage can hide. */
export const MIN_STORED_MESSAGE_BYTES = 4;

/** For a record that has been verified. */
export function isPacked({ view }: Kernel, at: number): boolean {
  return view.getUint16(at + RecordHeader.flagsAt, true) !== 0;
}

export function plainBytes(kernel: Kernel, at: number): number {
  return isPacked(kernel, at) ? kernel.view.getUint32(at + PLAIN_BYTES_AT, true) : recordBytes(kernel, at);
}

/** As `Kernel.verifyRecord`, for a record of either kind. */
export function verifyStored(kernel: Kernel, at: number): boolean {
  return kernel.verifyRecord(at) || verifyPacked(kernel, at);
}

function verifyPacked(kernel: Kernel, at: number): boolean {
  const flags = kernel.view.getUint16(at + RecordHeader.flagsAt, true);
  return (
    flags > 0 &&
    flags <= (COMPRESSED | ENCRYPTED) &&
    kernel.headerIsValid(at) &&
    recordBytes(kernel, at) > DATA_AT &&
    plainBytes(kernel, at) > RecordHeader.sizeBytes &&
    plainBytes(kernel, at) <= MAX_PLAIN_BYTES &&
    bodyChecksum(kernel, at) === kernel.view.getBigUint64(at + RecordHeader.bodyChecksumAt, true)
  );
}

function bodyChecksum(kernel: Kernel, at: number): bigint {
  return kernel.hash(at + RecordHeader.sizeBytes, recordBytes(kernel, at) - RecordHeader.sizeBytes);
}

/** What the tag vouches for besides the frames: all of the header that says what they mean. */
function contextOf(record: Buffer): Buffer {
  return Buffer.concat([
    record.subarray(RecordHeader.versionAt, RecordHeader.recordBytesAt),
    record.subarray(RecordHeader.firstOffsetAt, RecordHeader.bodyChecksumAt),
    record.subarray(RecordHeader.producerIdAt, RecordHeader.positionAt),
    record.subarray(PLAIN_BYTES_AT, DATA_AT),
  ]);
}

export function recordAt(kernel: Kernel, at: number): Buffer {
  return kernel.bytes.subarray(at, at + recordBytes(kernel, at));
}

/** Packs copies of the records into `target`, and returns where they lie. Their headers are left unsealed. */
export function packRecords(
  source: Kernel,
  records: readonly number[],
  target: PrivateKernel,
  keyring: Keyring,
  compresses: boolean,
): number[] {
  let usedBytes = 0;
  return records.map((sourceAt) => {
    const [head, data] = pack(recordAt(source, sourceAt), keyring, compresses);
    const bytes = head.length + data.length;
    const at = target.reserve(usedBytes + bytes) + usedBytes;
    usedBytes += bytes;
    target.bytes.set(head, at);
    target.bytes.set(data, at + head.length);
    target.view.setUint32(at + RecordHeader.recordBytesAt, bytes, true);
    if (isPacked(target, at)) {
      target.view.setBigUint64(at + RecordHeader.bodyChecksumAt, bodyChecksum(target, at), true);
    }
    return at;
  });
}

function pack(record: Buffer, keyring: Keyring, compresses: boolean): [head: Buffer, data: Buffer] {
  let data = record.subarray(RecordHeader.sizeBytes);
  let flags = keyring.encrypts ? ENCRYPTED : 0;
  if (compresses) {
    const deflated = deflateRawSync(data, { level: constants.Z_BEST_SPEED });
    const minBytes = record.readUInt32LE(RecordHeader.countAt) * MIN_STORED_MESSAGE_BYTES;
    if (DATA_AT + deflated.length < record.length && deflated.length >= minBytes) {
      data = deflated;
      flags |= COMPRESSED;
    }
  }
  if (flags === 0) return [record.subarray(0, RecordHeader.sizeBytes), data];
  if (record.length > MAX_PLAIN_BYTES) throw new LogError('TOO_LARGE', 'A batch cannot exceed 256 MiB.');
  const head = Buffer.allocUnsafe(DATA_AT);
  record.copy(head, 0, 0, RecordHeader.sizeBytes);
  head.writeUInt16LE(flags, RecordHeader.flagsAt);
  head.writeUInt32LE(record.length, PLAIN_BYTES_AT);
  return [head, keyring.encrypts ? keyring.encrypt(data, contextOf(head)) : data];
}

/** Writes the plain form of a verified record, `plainBytes` long, at `at`. Its header's two checksums go stale. */
export function unpackRecord(
  record: Buffer,
  target: Kernel,
  at: number,
  keyring: Keyring,
  file: string,
): void {
  const flags = record.readUInt16LE(RecordHeader.flagsAt);
  if (flags === 0) {
    target.bytes.set(record, at);
    return;
  }
  const bytes = record.readUInt32LE(PLAIN_BYTES_AT);
  const frameBytes = bytes - RecordHeader.sizeBytes;
  let data: Buffer | undefined = record.subarray(DATA_AT);
  if (flags & ENCRYPTED) data = keyring.decrypt(data, contextOf(record), file);
  if (flags & COMPRESSED) data = inflate(data, frameBytes);
  if (data?.length !== frameBytes) {
    throw new LogError('DAMAGED', `A record in ${file} does not unpack to the size that it states.`, {
      file,
    });
  }
  target.bytes.set(record.subarray(0, RecordHeader.sizeBytes), at);
  target.bytes.set(data, at + RecordHeader.sizeBytes);
  target.view.setUint16(at + RecordHeader.flagsAt, 0, true);
  target.view.setUint32(at + RecordHeader.recordBytesAt, bytes, true);
}

/** Whether a verified record was altered, checksums and all. One whose key is not there cannot be judged. */
export function failsItsTag(record: Buffer, keyring: Keyring): boolean {
  if ((record.readUInt16LE(RecordHeader.flagsAt) & ENCRYPTED) === 0) return false;
  try {
    keyring.decrypt(record.subarray(DATA_AT), contextOf(record), 'A record');
    return false;
  } catch (error) {
    return error instanceof LogError && error.code === 'DAMAGED';
  }
}

function inflate(deflated: Buffer, bytes: number): Buffer | undefined {
  try {
    // One chunk with a byte to spare takes it all, so nothing is joined afterwards.
    return inflateRawSync(deflated, {
      maxOutputLength: bytes,
      chunkSize: Math.max(constants.Z_MIN_CHUNK, bytes + 1),
    });
  } catch {
    return undefined;
  }
}
