import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Refusal } from '../../dist/kernel/kernel.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { batch, Format, join, readMessages, sendData, u32 } from '../support/frames.js';

const seed = Number(process.env.SEED ?? 20_261_221);
const runs = (count) => ({ seed, numRuns: Number(process.env.RUNS ?? count) });
const TIME = 1_790_000_000_000_000;
const FIRST_OFFSET = 2 ** 33;
const STALE = 0xee;
const FORMATS = Object.entries(Format);

const kernel = new PrivateKernel();
const startAt = kernel.reserve(256 * 1024);
const recordsAt = startAt + 1024;
const replyAt = startAt + 128 * 1024;
const memoryEnd = kernel.bytes.length;

const word = fc.string({ minLength: 1, maxLength: 20 });
const anyMessages = fc.array(
  fc.record(
    {
      id: fc.bigInt(1n, 2n ** 128n - 1n),
      origin: fc.nat(1000).map((delta) => TIME + delta),
      payload: fc.uint8Array({ maxLength: 300, size: 'max' }).map((bytes) => Buffer.from(bytes)),
      headers: fc.array(fc.tuple(word, word), { maxLength: 2 }),
    },
    { noNullPrototype: true },
  ),
  { minLength: 1, maxLength: 5 },
);
const plain = (count) =>
  Array.from({ length: count }, (_, index) => ({
    id: BigInt(index + 1),
    origin: TIME,
    payload: Buffer.from(`m${index}`),
    headers: [],
  }));

/** The send ends where the memory does, so a read past it traps. */
function admit(format, data, count, offset = FIRST_OFFSET) {
  kernel.bytes.set(data, memoryEnd - data.length);
  return kernel.admit(format, memoryEnd - data.length, memoryEnd, count, offset, TIME + 5);
}

function recordOf(format, messages, offset = FIRST_OFFSET) {
  const at = admit(format, sendData(format, messages), messages.length, offset);
  expect(at).toBeGreaterThan(0);
  kernel.sealHeader(at);
  expect(kernel.verifyRecord(at)).toBe(true);
  return Buffer.from(kernel.bytes.subarray(at));
}

function render(format, records, { skip = 0, count = 1e6, maxBytes = 1e6 } = {}, at = replyAt) {
  kernel.bytes.fill(STALE, replyAt - 64, replyAt + 64 * 1024).set(records, memoryEnd - records.length);
  kernel.beginReply(format, 3, FIRST_OFFSET + skip, count, maxBytes, at);
  kernel.addRecords(memoryEnd - records.length, memoryEnd);
  const endAt = replyAt + kernel.replyBytes;
  expect(
    join(kernel.bytes.subarray(replyAt - 64, replyAt), kernel.bytes.subarray(endAt, endAt + 64)).equals(
      Buffer.alloc(128, STALE),
    ),
  ).toBe(true);
  return Buffer.from(kernel.bytes.subarray(replyAt, endAt));
}

const stored = (messages) =>
  messages.map((message, index) => ({ ...message, offset: FIRST_OFFSET + index, timestamp: TIME + 5 }));

describe.each(FORMATS)('a %s send', (_, format) => {
  test.each(FORMATS)(
    `is read back as %s, sliced exactly and with no stale byte (seed ${seed})`,
    (_, wanted) => {
      const bounds = fc.record({
        skip: fc.nat(4),
        count: fc.integer({ min: 1, max: 11 }),
        maxBytes: fc.nat(4000),
      });
      const property = fc.property(anyMessages, anyMessages, bounds, (first, second, limits) => {
        const records = join(recordOf(format, first), recordOf(format, second, FIRST_OFFSET + first.length));
        const expected = stored([...first, ...second]).slice(limits.skip, limits.skip + limits.count);
        expect(readMessages(wanted, render(wanted, records, { ...limits, maxBytes: 1e6 }))).toEqual(expected);

        const reply = render(wanted, records, limits);
        const count = kernel.replyCount;
        expect(readMessages(wanted, reply)).toEqual(expected.slice(0, Math.max(1, count)));
        if (count > 1) expect(reply.length).toBeLessThanOrEqual(limits.maxBytes);
        expect(render(wanted, records, limits, 0).length).toBe(reply.length);
        if (count < expected.length) {
          expect(render(wanted, records, { skip: limits.skip, count: count + 1 }).length).toBeGreaterThan(
            limits.maxBytes,
          );
        }
      });
      fc.assert(property, runs(15));
    },
  );

  test('is answered in place with the bytes that a copy would have', () => {
    const record = recordOf(format, plain(5));
    for (let skip = 0; skip < 5; skip++) {
      const copied = render(format, record, { skip, count: 2 });
      kernel.bytes.fill(STALE, startAt, recordsAt).set(record, recordsAt);
      kernel.beginReply(format, 3, FIRST_OFFSET + skip, 2, 1e6, 0);
      const at = kernel.replyInPlace(recordsAt);
      expect(kernel.bytes.subarray(at, at + kernel.replyBytes)).toEqual(copied);
    }
  });

  test('is refused when cut at any byte, lengthened or miscounted', () => {
    const data = sendData(format, plain(3));
    for (let length = 0; length < data.length; length++)
      expect(admit(format, data.subarray(0, length), 3)).toBeLessThan(0);
    expect(admit(format, join(data, 0), 3)).toBe(Refusal.wrongSize);
    for (const count of [0, 2, 4, 2 ** 28, 2 ** 32 - 1]) expect(admit(format, data, count)).toBeLessThan(0);
  });

  test(`with changed bytes is refused, or becomes a record that any format can serve (seed ${seed})`, () => {
    const value = fc.oneof(fc.constantFrom(0, 1, 0x7f, 0xff), fc.nat(255));
    const edits = fc.array(fc.tuple(fc.nat(), value, fc.constantFrom(1, 4)), { minLength: 1, maxLength: 4 });
    const property = fc.property(anyMessages, edits, (messages, changes) => {
      const data = sendData(format, messages);
      for (const [at, byte, length] of changes)
        data
          .subarray(at % data.length)
          .subarray(0, length)
          .fill(byte);
      const guardAt = memoryEnd - data.length - 128;
      kernel.bytes.fill(STALE, guardAt);
      const at = admit(format, data, messages.length);
      expect(kernel.bytes.subarray(guardAt, guardAt + 64).equals(Buffer.alloc(64, STALE))).toBe(true);
      if (at < 0) return;
      kernel.sealHeader(at);
      expect(kernel.verifyRecord(at)).toBe(true);
      const record = Buffer.from(kernel.bytes.subarray(at));
      for (const wanted of Object.values(Format)) {
        render(wanted, record);
        expect(kernel.replyCount).toBe(messages.length);
      }
    });
    fc.assert(property, runs(150));
  });

  test('fails verification once any bit of its record has flipped', () => {
    const record = recordOf(format, plain(2));
    const at = memoryEnd - record.length;
    const unnoticed = [...Array(record.length * 8).keys()].filter((bit) => {
      kernel.bytes.set(record, at);
      kernel.bytes[at + (bit >> 3)] ^= 1 << (bit & 7);
      return kernel.verifyRecord(at);
    });
    expect(unnoticed).toEqual([]);
  });
});

test.each([undefined, { id: 2n ** 62n, epoch: 3, sequence: 9 }])(
  'a batch with any flipped bit is refused (producer %o)',
  (producer) => {
    const data = batch(plain(2), producer);
    expect(admit(Format.batched, data, 2)).toBeGreaterThan(0);
    const unnoticed = [...Array(data.length * 8).keys()].filter((bit) => {
      const changed = Buffer.from(data);
      changed[bit >> 3] ^= 1 << (bit & 7);
      return admit(Format.batched, changed, 2) > 0;
    });
    expect(unnoticed).toEqual([]);
  },
);

test.each([1, 10, 24, 25, 120, 121, 122, 123, 124, 249, 250, 251, 700])(
  'sealing %i messages gives the reference checksums',
  (count) => {
    for (const producer of [undefined, { id: 5n, epoch: 1, sequence: 2 }]) {
      const expected = batch(plain(count), producer);
      kernel.bytes.set(expected, startAt);
      kernel.bytes.fill(0, startAt + 40, startAt + 48).fill(0, startAt + 256, startAt + 264);
      kernel.sealBatch(startAt);
      expect(kernel.bytes.subarray(startAt, startAt + expected.length).equals(expected)).toBe(true);
    }
  },
);

test('a length near 2^32 does not wrap around', () => {
  for (const lengthAt of [48, 52]) {
    for (let length = 2 ** 32 - 80; length < 2 ** 32; length++) {
      const data = sendData(Format.classic, plain(1));
      u32(length).copy(data, 16 + lengthAt);
      expect(admit(Format.classic, data, 1)).toBe(Refusal.wrongSize);
    }
  }
});

test('classic messages without an id get distinct ones', () => {
  const record = recordOf(
    Format.classic,
    plain(3).map((message) => ({ ...message, id: 0n })),
  );
  const ids = readMessages(Format.batched, render(Format.batched, record)).map(({ id }) => id);
  expect(new Set([0n, ...ids]).size).toBe(4);
});

test('classic origin times that no one batch can hold are kept exactly', () => {
  const origins = [TIME, 0, TIME, TIME + 2 ** 32 - 1, TIME + 2 ** 32];
  const messages = plain(5).map((message, index) => ({ ...message, origin: origins[index] }));
  expect(readMessages(Format.batched, render(Format.batched, recordOf(Format.classic, messages)))).toEqual(
    stored(messages),
  );
});
