import { randomBytes } from 'node:crypto';
import { xxh32 as referenceXxh32, xxh3 } from '@node-rs/xxhash';
import { expect, test } from 'vitest';
import { murmur3, xxh32 } from '../../dist/kernel/key-hash.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';

test('XXH3 agrees with the reference at every length up to five blocks, at any alignment', () => {
  const kernel = new PrivateKernel();
  const data = randomBytes(1 << 20);
  const at = kernel.reserve(data.length);
  kernel.bytes.set(data, at);
  for (const length of [...Array(5200).keys(), 65_536, 1_000_003]) {
    const start = length % 17;
    expect(kernel.hash(at + start, length), `${length} bytes`).toBe(
      xxh3.xxh64(data.subarray(start, start + length)),
    );
  }
});

test('XXH32 agrees with the reference at every key length', () => {
  for (let length = 0; length <= 255; length++) {
    const key = randomBytes(length);
    expect(xxh32(key), key.toString('hex')).toBe(referenceXxh32(key));
  }
});

test.each([
  ['', 0],
  ['a', 0x3c2569b2],
  ['ab', 0x9bbfd75f],
  ['abc', 0xb3dd93fa],
  ['test', 0xba6bd213],
  ['Hello, world!', 0xc0363e43],
  ['The quick brown fox jumps over the lazy dog', 0x2e4ff723],
])('murmur3 of "%s" is the published value', (key, hash) => {
  expect(murmur3(Buffer.from(key))).toBe(hash);
});
