// Decodes blocks of Snappy and LZ4. Each function returns where its output ends, or a refusal. It may read and write
// up to 16 bytes past the ends that it is given.

import { Refusal } from '../layouts';

/** For ranges that do not overlap, or of which the source lies at least 16 bytes back. */
export function copyLoosely(toAt: usize, fromAt: usize, bytes: usize): void {
  for (let done: usize = 0; done < bytes; done += 16) v128.store(toAt + done, v128.load(fromAt + done));
}

/** Repeats what lies `distance` back, which may run into what it writes. */
export function copyMatch(toAt: usize, distance: usize, bytes: usize): void {
  if (distance >= 16) {
    inline.always(copyLoosely(toAt, toAt - distance, bytes));
    return;
  }
  // After a few repeats, the same bytes lie far enough back for wide copies.
  const period = distance * ((15 + distance) / distance);
  const narrowBytes = min(bytes, period);
  for (let at = toAt; at < toAt + narrowBytes; at++) store<u8>(at, load<u8>(at - distance));
  inline.always(copyLoosely(toAt + period, toAt, bytes - narrowBytes));
}

export function inflateSnappyBlock(fromAt: usize, endAt: usize, startAt: usize, limitAt: usize): i32 {
  let at = fromAt;
  let statedBytes: u64 = 0;
  for (let shift: u64 = 0, byte: u64 = 128; byte >= 128; shift += 7) {
    if (at >= endAt || shift > 28) return Refusal.badCompression;
    byte = load<u8>(at++);
    statedBytes |= (byte & 127) << shift;
  }
  if (statedBytes > u64(limitAt - startAt)) return Refusal.inflatesTooFar;
  const outputEndAt = startAt + usize(statedBytes);
  let toAt = startAt;
  while (at < endAt) {
    const tag = u32(load<u8>(at++));
    const kind = tag & 3;
    let bytes = tag >> 2;
    const extraBytes: u32 = kind === 0 ? max<u32>(bytes, 59) - 59 : 1 << (kind - 1);
    const extra = u32(load<u32>(at) & ((u64(1) << (8 * extraBytes)) - 1));
    at += extraBytes;
    if (at > endAt) return Refusal.badCompression;
    if (kind === 0) {
      if (extraBytes) bytes = extra;
      if (bytes >= endAt - at || bytes >= outputEndAt - toAt) return Refusal.badCompression;
      bytes++;
      inline.always(copyLoosely(toAt, at, bytes));
      at += bytes;
    } else {
      const distance = kind === 1 ? ((tag >> 5) << 8) | extra : extra;
      bytes = kind === 1 ? (bytes & 7) + 4 : bytes + 1;
      if (distance - 1 >= toAt - startAt || bytes > outputEndAt - toAt) return Refusal.badCompression;
      inline.always(copyMatch(toAt, distance, bytes));
    }
    toAt += bytes;
  }
  return toAt === outputEndAt ? i32(toAt) : Refusal.badCompression;
}

/** Other decoders rely on a block's last match starting and ending this far before its end. */
const LZ4_LAST_MATCH_BYTES: usize = 12;
const LZ4_LAST_LITERAL_BYTES: usize = 5;

/** A block that does not fit below `limitAt` gives `inflatesTooFar`. */
export function inflateLz4Block(fromAt: usize, endAt: usize, startAt: usize, limitAt: usize): i32 {
  let toAt = startAt;
  let leastEndAt = startAt;
  for (let at = fromAt; at < endAt; ) {
    const token = usize(load<u8>(at++));
    let bytes = token >> 4;
    for (let more: usize = bytes === 15 ? 255 : 0; more === 255 && at < endAt; bytes += more)
      more = load<u8>(at++);
    if (bytes > endAt - at) break;
    if (bytes > limitAt - toAt) return Refusal.inflatesTooFar;
    inline.always(copyLoosely(toAt, at, bytes));
    at += bytes;
    toAt += bytes;
    if (at === endAt) return toAt >= leastEndAt ? i32(toAt) : Refusal.badCompression;

    const distance = usize(load<u16>(at));
    at += 2;
    bytes = (token & 15) + 4;
    for (let more: usize = bytes === 19 ? 255 : 0; more === 255 && at < endAt; bytes += more)
      more = load<u8>(at++);
    if (distance - 1 >= toAt - startAt) break;
    if (bytes > limitAt - toAt) return Refusal.inflatesTooFar;
    inline.always(copyMatch(toAt, distance, bytes));
    leastEndAt = toAt + max(LZ4_LAST_MATCH_BYTES, bytes + LZ4_LAST_LITERAL_BYTES);
    toAt += bytes;
  }
  return Refusal.badCompression;
}
