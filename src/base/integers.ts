const TWO_TO_32 = 0x1_0000_0000;
const TWO_TO_64 = 2 ** 64;

/** Little-endian, and exact up to 2^53, without making a `bigint`. The largest u64 is `Infinity`. */
export function readU64(view: DataView, at: number): number {
  const low = view.getUint32(at, true);
  const high = view.getUint32(at + 4, true);
  if (high === 0) return low;
  return (high & low) === -1 ? Number.POSITIVE_INFINITY : high * TWO_TO_32 + low;
}

/** Drops any fraction. `Infinity` is the largest u64. */
export function writeU64(view: DataView, at: number, value: number): void {
  const saturated = value >= TWO_TO_64;
  view.setUint32(at, saturated ? -1 : value, true);
  view.setUint32(at + 4, saturated ? -1 : value / TWO_TO_32, true);
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** The first index below `count` at which `isPast` holds, or `count`. It must hold from there on. */
export function firstIndexWhere(count: number, isPast: (index: number) => boolean): number {
  let low = 0;
  for (let high = count; low < high; ) {
    const middle = (low + high) >>> 1;
    if (isPast(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}
