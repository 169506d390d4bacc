// XXH3-64 with seed 0 and the default secret, after the xxHash specification.

// biome-ignore format: sixteen bytes a row
const SECRET: usize = memory.data<u8>([
  0xb8, 0xfe, 0x6c, 0x39, 0x23, 0xa4, 0x4b, 0xbe, 0x7c, 0x01, 0x81, 0x2c, 0xf7, 0x21, 0xad, 0x1c,
  0xde, 0xd4, 0x6d, 0xe9, 0x83, 0x90, 0x97, 0xdb, 0x72, 0x40, 0xa4, 0xa4, 0xb7, 0xb3, 0x67, 0x1f,
  0xcb, 0x79, 0xe6, 0x4e, 0xcc, 0xc0, 0xe5, 0x78, 0x82, 0x5a, 0xd0, 0x7d, 0xcc, 0xff, 0x72, 0x21,
  0xb8, 0x08, 0x46, 0x74, 0xf7, 0x43, 0x24, 0x8e, 0xe0, 0x35, 0x90, 0xe6, 0x81, 0x3a, 0x26, 0x4c,
  0x3c, 0x28, 0x52, 0xbb, 0x91, 0xc3, 0x00, 0xcb, 0x88, 0xd0, 0x65, 0x8b, 0x1b, 0x53, 0x2e, 0xa3,
  0x71, 0x64, 0x48, 0x97, 0xa2, 0x0d, 0xf9, 0x4e, 0x38, 0x19, 0xef, 0x46, 0xa9, 0xde, 0xac, 0xd8,
  0xa8, 0xfa, 0x76, 0x3f, 0xe3, 0x9c, 0x34, 0x3f, 0xf9, 0xdc, 0xbb, 0xc7, 0xc7, 0x0b, 0x4f, 0x1d,
  0x8a, 0x51, 0xe0, 0x4b, 0xcd, 0xb4, 0x59, 0x31, 0xc8, 0x9f, 0x7e, 0xc9, 0xd9, 0x78, 0x73, 0x64,
  0xea, 0xc5, 0xac, 0x83, 0x34, 0xd3, 0xeb, 0xc3, 0xc5, 0x81, 0xa0, 0xff, 0xfa, 0x13, 0x63, 0xeb,
  0x17, 0x0d, 0xdd, 0x51, 0xb7, 0xf0, 0xda, 0x49, 0xd3, 0x16, 0x55, 0x26, 0x29, 0xd4, 0x68, 0x9e,
  0x2b, 0x16, 0xbe, 0x58, 0x7d, 0x47, 0xa1, 0xfc, 0x8f, 0xf8, 0xb8, 0xd1, 0x7a, 0xd0, 0x31, 0xce,
  0x45, 0xcb, 0x3a, 0x8f, 0x95, 0x16, 0x04, 0x28, 0xaf, 0xd7, 0xfb, 0xca, 0xbb, 0x4b, 0x40, 0x7e,
], 16);

// Halves, because a 64-bit literal is not valid for the tools that read this file as TypeScript.
const PRIME32_1: u64 = 0x9e3779b1;
export const PRIME64_1: u64 = (u64(0x9e3779b1) << 32) | 0x85ebca87;
export const PRIME64_2: u64 = (u64(0xc2b2ae3d) << 32) | 0x27d4eb4f;
export const PRIME64_3: u64 = (u64(0x165667b1) << 32) | 0x9e3779f9;
export const PRIME64_4: u64 = (u64(0x85ebca77) << 32) | 0xc2b2ae63;
export const PRIME64_5: u64 = (u64(0x27d4eb2f) << 32) | 0x165667c5;
const PRIME_MX1: u64 = (u64(0x16566791) << 32) | 0x9e3779f9;
const PRIME_MX2: u64 = (u64(0x9fb21c65) << 32) | 0x1e98df25;

export const BLOCK_BYTES: usize = 1024;
export const STRIPE_BYTES: usize = 64;

function foldedProduct(left: u64, right: u64): u64 {
  const leftLow = u64(u32(left));
  const rightLow = u64(u32(right));
  const leftHigh = left >> 32;
  const rightHigh = right >> 32;
  const highLow = leftHigh * rightLow;
  const cross = ((leftLow * rightLow) >> 32) + u64(u32(highLow)) + leftLow * rightHigh;
  return ((highLow >> 32) + (cross >> 32) + leftHigh * rightHigh) ^ (left * right);
}

function mixWords(left: u64, right: u64, secretAt: usize): u64 {
  return inline.always(foldedProduct(left ^ load<u64>(secretAt), right ^ load<u64>(secretAt, 8)));
}

function mix(at: usize, secretAt: usize): u64 {
  return inline.always(mixWords(load<u64>(at), load<u64>(at, 8), secretAt));
}

function avalanche(value: u64): u64 {
  const mixed = (value ^ (value >> 37)) * PRIME_MX1;
  return mixed ^ (mixed >> 32);
}

function avalancheTiny(value: u64): u64 {
  let mixed = (value ^ (value >> 33)) * PRIME64_2;
  mixed = (mixed ^ (mixed >> 29)) * PRIME64_3;
  return mixed ^ (mixed >> 32);
}

function hashUpTo16(at: usize, bytes: usize): u64 {
  if (bytes > 8) {
    const low = load<u64>(at) ^ load<u64>(SECRET, 24) ^ load<u64>(SECRET, 32);
    const high = load<u64>(at + bytes - 8) ^ load<u64>(SECRET, 40) ^ load<u64>(SECRET, 48);
    return avalanche(u64(bytes) + bswap<u64>(low) + high + foldedProduct(low, high));
  }
  if (bytes >= 4) {
    const joined = u64(load<u32>(at + bytes - 4)) + (u64(load<u32>(at)) << 32);
    let mixed = joined ^ load<u64>(SECRET, 8) ^ load<u64>(SECRET, 16);
    mixed = (mixed ^ rotl<u64>(mixed, 49) ^ rotl<u64>(mixed, 24)) * PRIME_MX2;
    mixed = (mixed ^ ((mixed >> 35) + u64(bytes))) * PRIME_MX2;
    return mixed ^ (mixed >> 28);
  }
  if (bytes > 0) {
    const joined =
      (u32(load<u8>(at)) << 16) |
      (u32(load<u8>(at + (bytes >> 1))) << 24) |
      u32(load<u8>(at + bytes - 1)) |
      (u32(bytes) << 8);
    return avalancheTiny(u64(joined ^ load<u32>(SECRET) ^ load<u32>(SECRET, 4)));
  }
  return avalancheTiny(load<u64>(SECRET, 56) ^ load<u64>(SECRET, 64));
}

function hashUpTo128(at: usize, bytes: usize): u64 {
  let sum = u64(bytes) * PRIME64_1;
  for (let step: usize = 0; step * 2 < bytes; step += 16) {
    sum += inline.always(mix(at + step, SECRET + step * 2));
    sum += inline.always(mix(at + bytes - 16 - step, SECRET + step * 2 + 16));
  }
  return avalanche(sum);
}

function hashUpTo240(at: usize, bytes: usize): u64 {
  let sum = u64(bytes) * PRIME64_1;
  for (let step: usize = 0; step < 128; step += 16) sum += inline.always(mix(at + step, SECRET + step));
  sum = avalanche(sum);
  for (let step: usize = 128; step + 16 <= bytes; step += 16) {
    sum += inline.always(mix(at + step, SECRET + step - 125));
  }
  return avalanche(sum + inline.always(mix(at + bytes - 16, SECRET + 119)));
}

function accumulate(lanes: v128, at: usize, secretAt: usize): v128 {
  const data = v128.load(at);
  const keyed = v128.xor(data, v128.load(secretAt));
  const product = i64x2.extmul_low_i32x4_u(
    v128.shuffle<i32>(keyed, keyed, 0, 2, 0, 2),
    v128.shuffle<i32>(keyed, keyed, 1, 3, 1, 3),
  );
  return i64x2.add(lanes, i64x2.add(product, inline.always(swapLanes(data))));
}

function swapLanes(lanes: v128): v128 {
  return v128.shuffle<i32>(lanes, lanes, 2, 3, 0, 1);
}

function scramble(lanes: v128, secretAt: usize): v128 {
  const mixed = v128.xor(v128.xor(lanes, i64x2.shr_u(lanes, 47)), v128.load(secretAt));
  return i64x2.mul(mixed, i64x2.splat(PRIME32_1));
}

function merge(lanes: v128, secretAt: usize): u64 {
  return inline.always(mixWords(i64x2.extract_lane(lanes, 0), i64x2.extract_lane(lanes, 1), secretAt));
}

const INITIAL_LANES: usize = memory.data<u64>(
  [0xc2b2ae3d, PRIME64_1, PRIME64_2, PRIME64_3, PRIME64_4, 0x85ebca77, PRIME64_5, PRIME32_1],
  16,
);

/**
 * The loop for inputs over 240 bytes, continuing from the 64 bytes of state at `lanesAt` (0 to start).
 * With `saveAt` it takes the whole blocks that more input follows and saves its state there; without,
 * it finishes an input of `totalBytes`, whose last 64 bytes must end at `at + bytes`.
 */
export function hashLong(at: usize, bytes: usize, totalBytes: usize, lanesAt: usize, saveAt: usize): u64 {
  const stateAt = lanesAt ? lanesAt : INITIAL_LANES;
  let first = v128.load(stateAt);
  let second = v128.load(stateAt, 16);
  let third = v128.load(stateAt, 32);
  let fourth = v128.load(stateAt, 48);

  const stripesEnd = at + ((bytes - 1) & ~(STRIPE_BYTES - 1));
  // This is `accumulate`, with fewer shuffles, which are what limits it: two vectors share theirs, and the
  // data is summed apart and swapped once a block.
  for (let stripeAt = at; stripeAt < stripesEnd; ) {
    const blockBytes = min(BLOCK_BYTES, stripesEnd - stripeAt);
    const blockEnd = stripeAt + blockBytes;
    let firstSum = i64x2.splat(0);
    let secondSum = i64x2.splat(0);
    let thirdSum = i64x2.splat(0);
    let fourthSum = i64x2.splat(0);
    for (let secretAt = SECRET; stripeAt < blockEnd; stripeAt += STRIPE_BYTES, secretAt += 8) {
      const firstData = v128.load(stripeAt, 0);
      const secondData = v128.load(stripeAt, 16);
      firstSum = i64x2.add(firstSum, firstData);
      secondSum = i64x2.add(secondSum, secondData);
      let left = v128.xor(firstData, v128.load(secretAt, 0));
      let right = v128.xor(secondData, v128.load(secretAt, 16));
      let lows = v128.shuffle<i32>(left, right, 0, 2, 4, 6);
      let highs = v128.shuffle<i32>(left, right, 1, 3, 5, 7);
      first = i64x2.add(first, i64x2.extmul_low_i32x4_u(lows, highs));
      second = i64x2.add(second, i64x2.extmul_high_i32x4_u(lows, highs));

      const thirdData = v128.load(stripeAt, 32);
      const fourthData = v128.load(stripeAt, 48);
      thirdSum = i64x2.add(thirdSum, thirdData);
      fourthSum = i64x2.add(fourthSum, fourthData);
      left = v128.xor(thirdData, v128.load(secretAt, 32));
      right = v128.xor(fourthData, v128.load(secretAt, 48));
      lows = v128.shuffle<i32>(left, right, 0, 2, 4, 6);
      highs = v128.shuffle<i32>(left, right, 1, 3, 5, 7);
      third = i64x2.add(third, i64x2.extmul_low_i32x4_u(lows, highs));
      fourth = i64x2.add(fourth, i64x2.extmul_high_i32x4_u(lows, highs));
    }
    first = i64x2.add(first, inline.always(swapLanes(firstSum)));
    second = i64x2.add(second, inline.always(swapLanes(secondSum)));
    third = i64x2.add(third, inline.always(swapLanes(thirdSum)));
    fourth = i64x2.add(fourth, inline.always(swapLanes(fourthSum)));
    if (blockBytes < BLOCK_BYTES) break;
    first = inline.always(scramble(first, SECRET + 128));
    second = inline.always(scramble(second, SECRET + 144));
    third = inline.always(scramble(third, SECRET + 160));
    fourth = inline.always(scramble(fourth, SECRET + 176));
  }

  if (saveAt) {
    v128.store(saveAt, first);
    v128.store(saveAt, second, 16);
    v128.store(saveAt, third, 32);
    v128.store(saveAt, fourth, 48);
    return 0;
  }

  const lastAt = at + bytes - STRIPE_BYTES;
  let sum = u64(totalBytes) * PRIME64_1;
  sum += inline.always(merge(inline.always(accumulate(first, lastAt, SECRET + 121)), SECRET + 11));
  sum += inline.always(merge(inline.always(accumulate(second, lastAt + 16, SECRET + 137)), SECRET + 27));
  sum += inline.always(merge(inline.always(accumulate(third, lastAt + 32, SECRET + 153)), SECRET + 43));
  sum += inline.always(merge(inline.always(accumulate(fourth, lastAt + 48, SECRET + 169)), SECRET + 59));
  return avalanche(sum);
}

export function hash(at: usize, bytes: usize): u64 {
  if (bytes > 240) return hashLong(at, bytes, bytes, 0, 0);
  if (bytes > 128) return hashUpTo240(at, bytes);
  if (bytes > 16) return hashUpTo128(at, bytes);
  return hashUpTo16(at, bytes);
}
