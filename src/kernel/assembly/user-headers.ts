// Fits user headers to what a reader can take. In the legacy layout their keys are strings with no kind byte.
import { MAX_HEADER_FIELD_BYTES } from '../layouts';
import { copy } from './memory';

export const RAW_KIND: u8 = 1;
export const STRING_KIND: u8 = 2;
const BOOL_KIND: u8 = 3;
export const DELETED_HEADER_BYTES: usize = 24;

/** The end of the length-prefixed field at `at`, or 0 if there is none. */
function fieldEnd(at: usize, endAt: usize): usize {
  if (at + 4 > endAt) return 0;
  const bytes = usize(load<u32>(at));
  return bytes === 0 || bytes > MAX_HEADER_FIELD_BYTES || at + 4 + bytes > endAt ? 0 : at + 4 + bytes;
}

function hexDigit(value: u8): u8 {
  return value < 10 ? 48 + value : 87 + value;
}

export function writeHex(toAt: usize, fromAt: usize, bytes: usize): void {
  for (let index: usize = 0; index < bytes; index++) {
    const value = load<u8>(fromAt + index);
    store<u8>(toAt + index * 2, hexDigit(value >> 4));
    store<u8>(toAt + index * 2, hexDigit(value & 15), 1);
  }
}

/** Writes a key that is no string as hex, the only way that a legacy client can hold it. */
function writeHexKey(toAt: usize, keyAt: usize, keyBytes: usize): void {
  store<u32>(toAt, u32(keyBytes * 2));
  writeHex(toAt + 4, keyAt, keyBytes);
}

/** The converted size, or 0 if the bytes are not a list of headers. Measures only if `toAt` is 0. */
function convertEntries(toAt: usize, fromAt: usize, bytes: usize, toLegacy: bool): usize {
  const endAt = fromAt + bytes;
  let written: usize = 0;
  for (let entryAt = fromAt; entryAt < endAt; ) {
    const keyAt = toLegacy ? entryAt + 1 : entryAt;
    const keyEnd = fieldEnd(keyAt, endAt);
    const entryEnd = keyEnd ? fieldEnd(keyEnd + 1, endAt) : 0;
    if (entryEnd === 0) return 0;

    let restAt = keyAt;
    if (!toLegacy) {
      if (toAt) store<u8>(toAt + written, STRING_KIND);
      written += 1;
    } else if (load<u8>(entryAt) !== STRING_KIND) {
      const keyBytes = min<usize>(keyEnd - keyAt - 4, MAX_HEADER_FIELD_BYTES / 2);
      if (toAt) writeHexKey(toAt + written, keyAt + 4, keyBytes);
      written += 4 + keyBytes * 2;
      restAt = keyEnd;
    }
    if (toAt) copy(toAt + written, restAt, entryEnd - restAt);
    written += entryEnd - restAt;
    entryAt = entryEnd;
  }
  return written;
}

/**
 * Returns the converted size, and measures only if `toAt` is 0. Headers that a client encrypted have
 * no entries to convert, and pass as they are.
 */
export function convertUserHeaders(toAt: usize, fromAt: usize, bytes: usize, toLegacy: bool): usize {
  const convertedBytes = convertEntries(0, fromAt, bytes, toLegacy);
  if (toAt) {
    if (convertedBytes) convertEntries(toAt, fromAt, bytes, toLegacy);
    else copy(toAt, fromAt, bytes);
  }
  return convertedBytes ? convertedBytes : bytes;
}

/** Leaves out the headers whose values Iggy does not allow. Returns the size, and measures only if `toAt` is 0. */
export function narrowUserHeaders(toAt: usize, fromAt: usize, bytes: usize, toLegacy: bool): usize {
  const endAt = fromAt + bytes;
  let written: usize = 0;
  for (let entryAt = fromAt; entryAt < endAt; ) {
    const keyEnd = fieldEnd(entryAt + 1, endAt);
    if (keyEnd === 0 || keyEnd + 5 > endAt) break;
    const valueBytes = usize(load<u32>(keyEnd, 1));
    if (valueBytes > endAt - keyEnd - 5) break;
    const entryBytes = keyEnd + 5 + valueBytes - entryAt;
    if (fieldEnd(keyEnd + 1, endAt)) {
      if (toAt && !toLegacy) copy(toAt + written, entryAt, entryBytes);
      written += toLegacy ? convertEntries(toAt ? toAt + written : 0, entryAt, entryBytes, true) : entryBytes;
    }
    entryAt += entryBytes;
  }
  return written;
}

/** The header `galgo-deleted`, a bool that is true. Returns its size, and measures only if `toAt` is 0. */
export function writeDeletedHeader(toAt: usize): usize {
  if (toAt) {
    store<u8>(toAt, STRING_KIND);
    store<u32>(toAt, 13, 1);
    store<u32>(toAt, 0x676c_6167, 5); // galg
    store<u32>(toAt, 0x6564_2d6f, 9); // o-de
    store<u32>(toAt, 0x6574_656c, 13); // lete
    store<u8>(toAt, 0x64, 17); // d
    store<u8>(toAt, BOOL_KIND, 18);
    store<u32>(toAt, 1, 19);
    store<u8>(toAt, 1, 23);
  }
  return DELETED_HEADER_BYTES;
}
