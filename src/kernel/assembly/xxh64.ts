// XXH64 with seed 0, after the xxHash specification. A Zstandard frame may end with it.

import { PRIME64_1, PRIME64_2, PRIME64_3, PRIME64_4, PRIME64_5 } from './xxh3';

function round(lane: u64, input: u64): u64 {
  return rotl<u64>(lane + input * PRIME64_2, 31) * PRIME64_1;
}

function merge(sum: u64, lane: u64): u64 {
  return (sum ^ round(0, lane)) * PRIME64_1 + PRIME64_4;
}

export function xxh64(startAt: usize, bytes: usize): u64 {
  const endAt = startAt + bytes;
  let at = startAt;
  let sum = PRIME64_5;
  if (bytes >= 32) {
    let first = PRIME64_1 + PRIME64_2;
    let second = PRIME64_2;
    let third: u64 = 0;
    let fourth = u64(0) - PRIME64_1;
    for (; at + 32 <= endAt; at += 32) {
      first = inline.always(round(first, load<u64>(at)));
      second = inline.always(round(second, load<u64>(at, 8)));
      third = inline.always(round(third, load<u64>(at, 16)));
      fourth = inline.always(round(fourth, load<u64>(at, 24)));
    }
    sum = rotl<u64>(first, 1) + rotl<u64>(second, 7) + rotl<u64>(third, 12) + rotl<u64>(fourth, 18);
    sum = merge(merge(merge(merge(sum, first), second), third), fourth);
  }
  sum += bytes;
  for (; at + 8 <= endAt; at += 8) sum = rotl<u64>(sum ^ round(0, load<u64>(at)), 27) * PRIME64_1 + PRIME64_4;
  for (; at + 4 <= endAt; at += 4)
    sum = rotl<u64>(sum ^ (u64(load<u32>(at)) * PRIME64_1), 23) * PRIME64_2 + PRIME64_3;
  for (; at < endAt; at++) sum = rotl<u64>(sum ^ (u64(load<u8>(at)) * PRIME64_5), 11) * PRIME64_1;
  sum = (sum ^ (sum >> 33)) * PRIME64_2;
  sum = (sum ^ (sum >> 29)) * PRIME64_3;
  return sum ^ (sum >> 32);
}
