// The hashes that route a key to a partition. They run once for each keyed send
// on keys of a few bytes, where a call into a native library would cost more than the hash.

function rotateLeft(value: number, bits: number): number {
  return (value << bits) | (value >>> (32 - bits));
}

/** Little-endian. */
function wordAt(bytes: Uint8Array, at: number): number {
  return (
    (bytes[at] as number) |
    ((bytes[at + 1] as number) << 8) |
    ((bytes[at + 2] as number) << 16) |
    ((bytes[at + 3] as number) << 24)
  );
}

/** The bytes after the last whole word. Reading past the end instead would slow every read down. */
function tailOf(bytes: Uint8Array): number {
  let tail = 0;
  for (let at = bytes.length - 1; at >= (bytes.length & ~3); at--) tail = (tail << 8) | (bytes[at] as number);
  return tail;
}

function murmur3Mix(word: number): number {
  return Math.imul(rotateLeft(Math.imul(word, 0xcc9e2d51), 15), 0x1b873593);
}

/** MurmurHash3, x86, 32 bits. */
function signedMurmur3(bytes: Uint8Array): number {
  let hash = 0;
  for (let at = 0; at + 4 <= bytes.length; at += 4) {
    hash = (Math.imul(rotateLeft(hash ^ murmur3Mix(wordAt(bytes, at)), 13), 5) + (0xe6546b64 | 0)) | 0;
  }
  hash ^= murmur3Mix(tailOf(bytes)) ^ bytes.length;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return hash ^ (hash >>> 16);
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

function signedXxh32(bytes: Uint8Array): number {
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
  return hash ^ (hash >>> 16);
}

// These are small enough to be inlined, so that a hash above 2^31 is not allocated on its way to the caller.
export const murmur3 = (bytes: Uint8Array): number => signedMurmur3(bytes) >>> 0;
export const xxh32 = (bytes: Uint8Array): number => signedXxh32(bytes) >>> 0;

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
  if (at < bytes.length) hash = Math.imul(hash ^ tailOf(bytes), MURMUR2_FACTOR);
  hash = Math.imul(hash ^ (hash >>> 13), MURMUR2_FACTOR);
  return (hash ^ (hash >>> 15)) & 0x7fff_ffff;
}

export const KEY_HASH_NAMES = ['murmur3', 'xxh32', 'murmur2'] as const;
export type KeyHashName = (typeof KEY_HASH_NAMES)[number];
export type KeyHash = (key: Uint8Array) => number;
export const KEY_HASHES: Readonly<Record<KeyHashName, KeyHash>> = { murmur3, xxh32, murmur2 };
