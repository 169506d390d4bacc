import { crc32 } from 'node:zlib';

/** A side file is the CRC-32 of its content, inverted so that zeros never pass, and then the content. */
const CHECKSUM_BYTES = 4;

export function encodeSideFile(content: Uint8Array): Buffer {
  const bytes = Buffer.allocUnsafe(CHECKSUM_BYTES + content.length);
  bytes.writeInt32LE(~crc32(content));
  bytes.set(content, CHECKSUM_BYTES);
  return bytes;
}

/** Undefined if it is damaged. */
export function decodeSideFile(bytes: Buffer): Buffer | undefined {
  const content = bytes.subarray(CHECKSUM_BYTES);
  return bytes.length >= CHECKSUM_BYTES && bytes.readInt32LE() === ~crc32(content) ? content : undefined;
}
