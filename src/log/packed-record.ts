/**
 * A packed record keeps its header in the clear, and its body compressed, encrypted or both. Its checksum
 * covers the bytes as stored, so recovery and repair need no key and can never take a wrong one for damage.
 */

import { deflate, inflate } from '../base/deflate.js';
import { copyShared } from '../base/shared-memory.js';
import type { Kernel } from '../kernel/kernel.js';
import { RecordHeader, RecordHeaderV2 } from '../kernel/layouts.js';
import type { PrivateKernel } from '../kernel/private-kernel.js';
import { recordCount, recordHeaderBytes } from '../kernel/records.js';
import { LogError } from './errors.js';
import { ENCRYPTION_BYTES, type Keyring } from './keyring.js';
import { recordBytes } from './record-writer.js';

const COMPRESSED = 1;
const ENCRYPTED = 2;
/** After the header, a u32: the size of the record when unpacked. */
const SIZE_FIELD_BYTES = 4;
/** Above the largest frame that any setting allows. */
const MAX_PLAIN_BYTES = 257 * 1024 * 1024;

/** No record is denser, which bounds how many offsets a stretch of damage can hide. */
export const MIN_STORED_MESSAGE_BYTES = 4;

/** For a record that has been verified. */
export function isPacked({ view }: Kernel, at: number): boolean {
  return view.getUint16(at + RecordHeader.flagsAt, true) !== 0;
}

export function isCompressed({ view }: Kernel, at: number): boolean {
  return (view.getUint16(at + RecordHeader.flagsAt, true) & COMPRESSED) !== 0;
}

export function plainBytes(kernel: Kernel, at: number): number {
  const { view } = kernel;
  return isPacked(kernel, at)
    ? view.getUint32(at + recordHeaderBytes(view, at), true)
    : recordBytes(kernel, at);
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
    recordBytes(kernel, at) > recordHeaderBytes(kernel.view, at) + SIZE_FIELD_BYTES &&
    plainBytes(kernel, at) > recordHeaderBytes(kernel.view, at) &&
    plainBytes(kernel, at) <= MAX_PLAIN_BYTES &&
    bodyChecksum(kernel, at) === kernel.view.getBigUint64(at + RecordHeader.bodyChecksumAt, true)
  );
}

function bodyChecksum(kernel: Kernel, at: number): bigint {
  const headerBytes = recordHeaderBytes(kernel.view, at);
  return kernel.hash(at + headerBytes, recordBytes(kernel, at) - headerBytes);
}

function headerBytesOf(record: Buffer): number {
  return (record[RecordHeader.versionAt] === RecordHeaderV2.version ? RecordHeaderV2 : RecordHeader)
    .sizeBytes;
}

/** What the tag vouches for besides the body: all of the header that says what it means, and the plain size. */
function contextOf(record: Buffer): Buffer {
  return Buffer.concat([
    record.subarray(RecordHeader.versionAt, RecordHeader.recordBytesAt),
    record.subarray(RecordHeader.firstOffsetAt, RecordHeader.bodyChecksumAt),
    record.subarray(RecordHeader.producerIdAt, RecordHeader.positionAt),
    record.subarray(RecordHeader.sizeBytes, headerBytesOf(record) + SIZE_FIELD_BYTES),
  ]);
}

export function recordAt(kernel: Kernel, at: number): Buffer {
  return kernel.bytes.subarray(at, at + recordBytes(kernel, at));
}

/** For each record its body, deflated by another thread. */
export type DeflatedBodies = readonly (Buffer | undefined)[];

/** Packs copies of the records into `target`, and returns where they lie. Their headers are left unsealed. */
export function packRecords(
  source: Kernel,
  records: readonly number[],
  target: PrivateKernel,
  keyring: Keyring,
  compression: boolean | DeflatedBodies,
): number[] {
  let usedBytes = 0;
  return records.map((sourceAt, index) => {
    const record = recordAt(source, sourceAt);
    const headerBytes = headerBytesOf(record);
    const body = record.subarray(headerBytes);
    const deflated = typeof compression === 'boolean' ? compression && deflate(body) : compression[index];
    const minBytes = recordCount(source.view, sourceAt) * MIN_STORED_MESSAGE_BYTES;
    const hasShrunk =
      deflated && SIZE_FIELD_BYTES + deflated.length < body.length && deflated.length >= minBytes;
    const data = hasShrunk ? deflated : body;
    const encrypts = keyring.encrypts && body.length > 0;
    const flags = (hasShrunk ? COMPRESSED : 0) | (encrypts ? ENCRYPTED : 0);
    if (flags !== 0 && record.length > MAX_PLAIN_BYTES)
      throw new LogError('TOO_LARGE', 'A batch cannot exceed 256 MiB.');

    const frontBytes = headerBytes + (flags === 0 ? 0 : SIZE_FIELD_BYTES);
    const bytes = frontBytes + data.length + (encrypts ? ENCRYPTION_BYTES : 0);
    const at = target.reserve(usedBytes + bytes) + usedBytes;
    usedBytes += bytes;
    const { view } = target;
    copyShared(target.bytes, at, record, 0, headerBytes);
    view.setUint16(at + RecordHeader.flagsAt, flags, true);
    view.setUint32(at + RecordHeader.recordBytesAt, bytes, true);
    if (flags !== 0) view.setUint32(at + headerBytes, record.length, true);
    if (encrypts) keyring.encryptTo(target.bytes, at + frontBytes, data, contextOf(recordAt(target, at)));
    else copyShared(target.bytes, at + frontBytes, data, 0, data.length);
    if (flags !== 0) view.setBigUint64(at + RecordHeader.bodyChecksumAt, bodyChecksum(target, at), true);
    return at;
  });
}

/** Writes the plain form of a verified record, `plainBytes` long, at `at`. Its header's two checksums go stale. */
export function unpackRecord(
  record: Buffer,
  target: Kernel,
  at: number,
  keyring: Keyring,
  file: string,
): void {
  const deflatedBytes = decryptRecord(record, target, at, keyring, file);
  if (deflatedBytes === 0) return;
  const bodyAt = at + recordHeaderBytes(target.view, at);
  const bodyBytes = at + recordBytes(target, at) - bodyAt;
  const body = inflate(target.bytes.subarray(bodyAt, bodyAt + deflatedBytes), bodyBytes);
  if (body?.length !== bodyBytes) throw wrongPlainSize(file);
  copyShared(target.bytes, bodyAt, body, 0, bodyBytes);
}

/**
 * As `unpackRecord`, but a compressed body is left deflated, and its length returned; otherwise zero is. A record that
 * is not compressed may overlap the target, if that starts no later.
 */
export function decryptRecord(
  record: Buffer,
  target: Kernel,
  at: number,
  keyring: Keyring,
  file: string,
): number {
  const flags = record.readUInt16LE(RecordHeader.flagsAt);
  if (flags === 0) {
    target.bytes.set(record, at);
    return 0;
  }
  const headerBytes = headerBytesOf(record);
  const bytes = record.readUInt32LE(headerBytes);
  const stored = record.subarray(headerBytes + SIZE_FIELD_BYTES);
  const dataBytes = stored.length - (flags & ENCRYPTED ? ENCRYPTION_BYTES : 0);
  const bodyBytes = bytes - headerBytes;
  // Nothing may be written past the size that the caller made room for.
  if (flags & COMPRESSED ? dataBytes <= 0 || dataBytes > bodyBytes : dataBytes !== bodyBytes)
    throw wrongPlainSize(file);
  const context = flags & ENCRYPTED ? contextOf(record) : undefined;
  target.bytes.set(record.subarray(0, headerBytes), at);
  if (context) keyring.decryptTo(target.bytes, at + headerBytes, stored, context, file);
  else copyShared(target.bytes, at + headerBytes, stored, 0, dataBytes);
  target.view.setUint16(at + RecordHeader.flagsAt, 0, true);
  target.view.setUint32(at + RecordHeader.recordBytesAt, bytes, true);
  return flags & COMPRESSED ? dataBytes : 0;
}

function wrongPlainSize(file: string): LogError {
  return new LogError('DAMAGED', `A record in ${file} does not unpack to the size that it states.`, { file });
}

/** Whether a verified record was altered, checksums and all. One whose key is not there cannot be judged. */
export function failsItsTag(record: Buffer, keyring: Keyring): boolean {
  if ((record.readUInt16LE(RecordHeader.flagsAt) & ENCRYPTED) === 0) return false;
  try {
    keyring.decrypt(record.subarray(headerBytesOf(record) + SIZE_FIELD_BYTES), contextOf(record), 'A record');
    return false;
  } catch (error) {
    return error instanceof LogError && error.code === 'DAMAGED';
  }
}
