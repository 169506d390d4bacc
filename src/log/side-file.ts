import { crc32 } from 'node:zlib';

/** A side file is the CRC-32 of its content, masked so that zeros never pass, and then the content. */
const CHECKSUM_BYTES = 4;
const PLAIN_MASK = -1;
const ENCRYPTED_MASK = 0x5a5a5a5a;

export interface SideFile {
  readonly content: Buffer;
  readonly isEncrypted: boolean;
}

export function encodeSideFile(content: Uint8Array, isEncrypted: boolean): Buffer {
  const bytes = Buffer.allocUnsafe(CHECKSUM_BYTES + content.length);
  bytes.writeInt32LE(crc32(content) ^ (isEncrypted ? ENCRYPTED_MASK : PLAIN_MASK));
  bytes.set(content, CHECKSUM_BYTES);
  return bytes;
}

/** Undefined if it is damaged. */
export function decodeSideFile(bytes: Buffer): SideFile | undefined {
  if (bytes.length < CHECKSUM_BYTES) return undefined;
  const content = bytes.subarray(CHECKSUM_BYTES);
  const mask = bytes.readInt32LE() ^ crc32(content);
  const isEncrypted = mask === ENCRYPTED_MASK;
  return isEncrypted || mask === PLAIN_MASK ? { content, isEncrypted } : undefined;
}
