// What reading and writing user headers as JSON share. A field is a kind, a u32 length and its bytes.

export const FIELD_HEAD_BYTES: usize = 5;
const MAX_FIELD_BYTES: usize = 255;
const RAW: i32 = 1;
const STRING: i32 = 2;
const BOOL: i32 = 3;

/** Both by kind, less one. */
export const KIND_NAMES: StaticArray<string> = [
  'raw',
  'string',
  'bool',
  'int8',
  'int16',
  'int32',
  'int64',
  'int128',
  'uint8',
  'uint16',
  'uint32',
  'uint64',
  'uint128',
  'float32',
  'float64',
];
const kindBytes = memory.data<u8>([0, 0, 1, 1, 2, 4, 8, 16, 1, 2, 4, 8, 16, 4, 8]);

function isUtf8(at: usize, endAt: usize): bool {
  while (at < endAt) {
    const first = u32(load<u8>(at++));
    if (first < 0x80) continue;
    if (first < 0xc2 || first > 0xf4) return false;
    const moreBytes: u32 = first < 0xe0 ? 1 : first < 0xf0 ? 2 : 3;
    if (endAt - at < moreBytes) return false;
    let point = first & (0x3f >> moreBytes);
    for (let left = moreBytes; left > 0; left--) {
      const next = u32(load<u8>(at++));
      if (next >> 6 !== 2) return false;
      point = (point << 6) | (next & 0x3f);
    }
    const isOverlong = point < u32(1) << (5 * moreBytes + 1);
    if (isOverlong || point > 0x10ffff || point >> 11 === 0x1b) return false;
  }
  return true;
}

/** Where the field at `at` ends, or 0 unless it is one that Iggy takes and it ends by `endAt`. */
export function plainFieldEnd(at: usize, endAt: usize): usize {
  if (endAt - at < FIELD_HEAD_BYTES) return 0;
  const kind = i32(load<u8>(at));
  const bytes = usize(load<u32>(at, 1));
  const valueAt = at + FIELD_HEAD_BYTES;
  if (kind < RAW || kind > KIND_NAMES.length) return 0;
  if (bytes === 0 || bytes > MAX_FIELD_BYTES || bytes > endAt - valueAt) return 0;
  if (kind === STRING && !isUtf8(valueAt, valueAt + bytes)) return 0;
  if (kind === BOOL && load<u8>(valueAt) > 1) return 0;
  return kind < BOOL || bytes === usize(load<u8>(kindBytes + kind - 1)) ? valueAt + bytes : 0;
}
