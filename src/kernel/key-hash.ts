// The hashes that route a key to a partition. They run once for each keyed send
// on keys of a few bytes, where a call into a native library would cost more than the hash.

function rotateLeft(value: number, bits: number): number {
  return (value << bits) | (value >>> (32 - bits));
}

/** Little-endian; bytes past the end count as zero. */
function wordAt(bytes: Uint8Array, at: number): number {
  return (
    (bytes[at] ?? 0) |
    ((bytes[at + 1] ?? 0) << 8) |
    ((bytes[at + 2] ?? 0) << 16) |
    ((bytes[at + 3] ?? 0) << 24)
  );
}

/** MurmurHash3, x86, 32 bits. */
export function murmur3(bytes: Uint8Array): number {
  let hash = 0;
  for (let at = 0; at < bytes.length; at += 4) {
    hash ^= Math.imul(rotateLeft(Math.imul(wordAt(bytes, at), 0xcc9e2d51), 15), 0x1b873593);
    if (at + 4 <= bytes.length) hash = (Math.imul(rotateLeft(hash, 13), 5) + 0xe6546b64) | 0;
  }
  hash ^= bytes.length;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}

const PRIME_1 = 0x9e3779b1;
const PRIME_2 = 0x85ebca77;
const PRIME_3 = 0xc2b2ae3d;
const PRIME_4 = 0x27d4eb2f;
const PRIME_5 = 0x165667b1;

function xxh32Lane(bytes: Uint8Array, lane: number, initial: number): number {
  let value = initial;
  for (let at = 0; at + 16 <= bytes.length; at += 16) {
    value = Math.imul(rotateLeft(value + Math.imul(wordAt(bytes, at + lane * 4), PRIME_2), 13), PRIME_1);
  }
  return value;
}

export function xxh32(bytes: Uint8Array): number {
  let hash =
    bytes.length < 16
      ? PRIME_5
      : rotateLeft(xxh32Lane(bytes, 0, PRIME_1 + PRIME_2), 1) +
        rotateLeft(xxh32Lane(bytes, 1, PRIME_2), 7) +
        rotateLeft(xxh32Lane(bytes, 2, 0), 12) +
        rotateLeft(xxh32Lane(bytes, 3, -PRIME_1), 18);
  hash += bytes.length;
  let at = bytes.length & ~15;
  for (; at + 4 <= bytes.length; at += 4) {
    hash = Math.imul(rotateLeft(hash + Math.imul(wordAt(bytes, at), PRIME_3), 17), PRIME_4);
  }
  for (; at < bytes.length; at++) {
    hash = Math.imul(rotateLeft(hash + Math.imul(bytes[at] ?? 0, PRIME_5), 11), PRIME_1);
  }
  hash = Math.imul(hash ^ (hash >>> 15), PRIME_2);
  hash = Math.imul(hash ^ (hash >>> 13), PRIME_3);
  return (hash ^ (hash >>> 16)) >>> 0;
}

const MURMUR2_SEED = 0x9747b28c;
const MURMUR2_FACTOR = 0x5bd1e995;

/** MurmurHash2 as Kafka's Java client partitions by it: with its seed, and without the sign bit. */
export function murmur2(bytes: Uint8Array): number {
  let hash = MURMUR2_SEED ^ bytes.length;
  let at = 0;
  for (; at + 4 <= bytes.length; at += 4) {
    const word = Math.imul(wordAt(bytes, at), MURMUR2_FACTOR);
    hash = Math.imul(hash, MURMUR2_FACTOR) ^ Math.imul(word ^ (word >>> 24), MURMUR2_FACTOR);
  }
  if (at < bytes.length) hash = Math.imul(hash ^ wordAt(bytes, at), MURMUR2_FACTOR);
  hash = Math.imul(hash ^ (hash >>> 13), MURMUR2_FACTOR);
  return (hash ^ (hash >>> 15)) & 0x7fff_ffff;
}

export const KEY_HASH_NAMES = ['murmur3', 'xxh32', 'murmur2'] as const;
export type KeyHashName = (typeof KEY_HASH_NAMES)[number];
export type KeyHash = (key: Uint8Array) => number;
export const KEY_HASHES: Readonly<Record<KeyHashName, KeyHash>> = { murmur3, xxh32, murmur2 };
