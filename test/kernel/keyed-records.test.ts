import { xxh3 } from '@node-rs/xxhash';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { FrameCursor } from '../../dist/kernel/frame-cursor.js';
import { Refusal } from '../../dist/kernel/kernel.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { framesOf, writeGapRecord } from '../../dist/kernel/records.js';
import { Format, join, KEYED, readMessages, sendData, u16, u32, u64, zeros } from '../support/frames.js';

const seed = Number(process.env.SEED ?? 20_261_224);
const TIME = 1_790_000_000_000_000;
const FIRST_OFFSET = 2 ** 33;
const STALE = 0xee;
const FORMATS = Object.entries({ ...Format, keyed: KEYED });

const kernel = new PrivateKernel();
const startAt = kernel.reserve(512 * 1024);
const recordsAt = startAt + 1024;
const replyAt = startAt + 128 * 1024;
const memoryEnd = kernel.bytes.length;

const message = (index, more) => ({
  id: BigInt(index + 1),
  origin: TIME + index,
  payload: Buffer.from(`m${index}`),
  headers: [],
  ...more,
});

/** The send ends where the memory does, so a read past it traps. */
function admit(
  format,
  messages,
  { routingKey = '', keyHeader = '', areRequired = false, offset = FIRST_OFFSET } = {},
) {
  const data = sendData(format, messages);
  const at = memoryEnd - data.length;
  kernel.bytes.set(join(routingKey, u32(messages.length), data), at - 4 - routingKey.length);
  const rules = { header: Buffer.from(keyHeader), areRequired };
  return kernel.admit(format, at, memoryEnd, messages.length, offset, TIME + 5, routingKey.length, rules);
}

function sealed(at) {
  kernel.sealHeader(at);
  expect(kernel.verifyRecord(at)).toBe(true);
  return Buffer.from(kernel.bytes.subarray(at, at + kernel.view.getUint32(at + 12, true)));
}

const recordOf = (...send) => sealed(admit(...send));

/** Keeps some of a record's frames, as compaction does. */
function thinned(record, isKept) {
  kernel.bytes.set(record, recordsAt);
  const head =
    record[8] === 2
      ? record.subarray(0, framesOf(kernel.view, recordsAt) - recordsAt)
      : join(record.subarray(0, 80), zeros(16));
  const frames = [];
  for (const cursor = new FrameCursor(kernel.view, recordsAt); cursor.next(); ) {
    if (isKept(cursor.offset)) frames.push(kernel.bytes.subarray(cursor.frameAt, cursor.endAt));
  }
  const thin = join(head, frames);
  thin[8] = 2;
  thin.writeUInt32LE(thin.length, 12);
  kernel.bytes.set(thin, recordsAt);
  kernel.sealBody(recordsAt);
  return sealed(recordsAt);
}

function render(format, records, { skip = 0, count = 1e6, maxBytes = 1e6, endOffset } = {}, at = replyAt) {
  kernel.bytes.fill(STALE, replyAt, replyAt + 16 * 1024).set(records, memoryEnd - records.length);
  kernel.beginReply(format, 3, FIRST_OFFSET + skip, count, maxBytes, at, endOffset);
  kernel.addRecords(memoryEnd - records.length, memoryEnd);
  expect(kernel.bytes[replyAt + kernel.replyBytes]).toBe(STALE);
  return Buffer.from(kernel.bytes.subarray(replyAt, replyAt + kernel.replyBytes));
}

/** What docs/compatibility.md says that a reader of `format` gets. */
function seenAs(format, stored) {
  if (format === KEYED) return stored;
  const { key, deleted, ...seen } = stored;
  seen.headers = seen.headers.filter(([, value]) => value.length > 0 && value.length <= 255);
  if (deleted && format === Format.legacy) seen.payload = Buffer.of(0);
  else if (deleted) seen.headers.push(['galgo-deleted', true]);
  return seen;
}

const word = fc.stringMatching(/^[a-z]{1,12}$/);
const anySend = fc.record({
  format: fc.constantFrom(...FORMATS.map(([, format]) => format), KEYED),
  routingKey: fc.constantFrom('', '', 'r', 'R'.repeat(255)),
  keyHeader: fc.constantFrom('', 'k', 'K'.repeat(64)),
  drafts: fc.array(
    fc.record({
      key: fc.option(word, { nil: undefined, freq: 2 }),
      deleted: fc.boolean(),
      isKept: fc.boolean(),
      headers: fc.array(
        fc.tuple(
          fc.constantFrom('k', 'kk', 'K'.repeat(64)),
          fc.oneof(word, fc.constantFrom('', 'w'.repeat(300))),
        ),
        { maxLength: 3 },
      ),
    }),
    { minLength: 1, maxLength: 6 },
  ),
  isThinned: fc.boolean(),
});

/** The records of some sends, and the messages that they hold. */
function logOf(sends) {
  const records = [];
  const stored = [];
  let offset = FIRST_OFFSET;
  for (const { format, routingKey, keyHeader, drafts, isThinned } of sends) {
    const messages = drafts.map(({ key, deleted, headers }, index) => {
      if (format !== KEYED) return message(index, { headers: seenAs(format, { headers }).headers });
      return message(index, {
        headers,
        key,
        ...(key && deleted ? { deleted, payload: Buffer.alloc(0) } : {}),
      });
    });
    const firstOffset = offset;
    const isKept = (at) => !isThinned || drafts[at - firstOffset].isKept;
    const record = recordOf(format, messages, { routingKey, keyHeader, offset });
    records.push(isThinned ? thinned(record, isKept) : record);
    for (const sent of messages) {
      const key =
        sent.key || sent.headers.find(([name]) => name === keyHeader)?.[1] || routingKey || undefined;
      if (isKept(offset)) stored.push({ ...sent, key, offset, timestamp: TIME + 5 });
      offset += 1;
    }
  }
  return { records, stored, endOffset: offset };
}

test(`every format reads the exact slice of any log, across gaps and with keys from each source (seed ${seed})`, () => {
  const bounds = fc.record({
    skip: fc.nat(8),
    count: fc.integer({ min: 1, max: 12 }),
    maxBytes: fc.nat(5000),
  });
  const property = fc.property(fc.array(anySend, { minLength: 1, maxLength: 3 }), bounds, (sends, limits) => {
    const log = logOf(sends);
    const records = join(log.records);
    const ahead = log.stored.filter(({ offset }) => offset >= FIRST_OFFSET + limits.skip);
    for (const [, format] of FORMATS) {
      const expected = ahead.slice(0, limits.count).map((stored) => seenAs(format, stored));
      expect(readMessages(format, render(format, records, { ...limits, maxBytes: 1e6 }))).toEqual(expected);

      const reply = render(format, records, limits);
      const taken = expected.slice(0, Math.max(1, kernel.replyCount));
      const endOffset = Math.max(log.endOffset, FIRST_OFFSET + limits.skip);
      expect(readMessages(format, reply)).toEqual(taken);
      expect([kernel.replyFirstOffset, kernel.replyNextOffset]).toEqual(
        taken.length > 0 ? [taken[0].offset, taken.at(-1).offset + 1] : [endOffset, endOffset],
      );
      expect(kernel.scannedOffset).toBeLessThanOrEqual(ahead[taken.length]?.offset ?? endOffset);
      if (taken.length > 1) expect(reply.length).toBeLessThanOrEqual(limits.maxBytes);
      expect(render(format, records, limits, 0).length).toBe(reply.length);
    }

    const found = log.records.flatMap((record) => {
      kernel.bytes.set(record, recordsAt);
      const seen = [];
      for (const cursor = new FrameCursor(kernel.view, recordsAt); cursor.next(); ) {
        const key = kernel.bytes.toString('utf8', cursor.keyAt, cursor.keyAt + cursor.keyBytes);
        seen.push([cursor.offset, key, cursor.isTombstone]);
      }
      return seen;
    });
    expect(found).toEqual(log.stored.map(({ offset, key = '', deleted = false }) => [offset, key, deleted]));
  });
  fc.assert(property, { seed, numRuns: Number(process.env.RUNS ?? 40) });
});

test('a version-2 record has these bytes', () => {
  const sent = [message(0, { key: 'own' }), message(1, { headers: [['h', 'v']] }), message(2)];
  const record = recordOf(KEYED, sent, { routingKey: 'route', keyHeader: 'h' });
  const frames = sendData(KEYED, sent).subarray(256);
  expect(record.subarray(8, 28)).toEqual(
    join(2, 4, u16(0), u32(102 + frames.length), u64(FIRST_OFFSET), u32(3)),
  );
  expect(record.subarray(80)).toEqual(join(u32(3), 0, 5, 1, 0, u64(TIME + 2), 'route', 'h', frames));
  expect(record.readBigUInt64LE(0)).toBe(xxh3.xxh64(record.subarray(8, 96)));
});

test('a change to any byte of a version-2 record is found', () => {
  const record = recordOf(
    KEYED,
    [message(0, { key: 'own' }), message(1, { headers: [['h', 'v']] }), message(2)],
    { routingKey: 'route', keyHeader: 'h' },
  );
  const unnoticed = [...record.keys()].filter((index) => {
    const at = memoryEnd - record.length;
    kernel.bytes.set(record, at);
    kernel.bytes[at + index] ^= 0x10;
    return kernel.verifyRecord(at);
  });
  expect(unnoticed).toEqual([]);
});

test("a batch without keys is the version-1 record that Iggy's clients would have made", () => {
  const sent = [message(0), message(1, { headers: [['a', 'b']] })];
  const record = recordOf(KEYED, sent, { keyHeader: 'absent' });
  expect(record[8]).toBe(1);
  expect(record).toEqual(recordOf(Format.batched, sent));
});

describe.each(Object.entries(Format))("Iggy's %s send", (_, format) => {
  const sent = [message(0, { headers: [['k', 'v']] }), message(1)];

  test('keeps its routing key once, and its clients read the same bytes as without one', () => {
    const keyless = recordOf(format, sent);
    const keyed = recordOf(format, sent, { routingKey: 'route', keyHeader: 'k' });
    expect(keyed.length - keyless.length).toBe(16 + 'route'.length + 'k'.length);
    for (const wanted of Object.values(Format))
      expect(render(wanted, keyed)).toEqual(render(wanted, keyless));
  });

  test('needs a key for every message where they are required', () => {
    expect(admit(format, sent, { areRequired: true, keyHeader: 'k' })).toBe(Refusal.keyRequired);
    expect(admit(format, sent.slice(0, 1), { areRequired: true, keyHeader: 'k' })).toBeGreaterThan(0);
    expect(admit(format, sent, { areRequired: true, routingKey: 'r' })).toBeGreaterThan(0);
  });
});

test.each([
  ['a key above the limit', KEYED, { key: 'k'.repeat(65_536) }, Refusal.keyTooBig],
  ['a tombstone with a payload', KEYED, { key: 'k', deleted: true }, Refusal.badTombstone],
  ['a tombstone without a key', KEYED, { deleted: true, payload: Buffer.alloc(0) }, Refusal.badTombstone],
  ['a reserved flag', KEYED, { flags: 4 }, Refusal.reservedBytesSet],
  ['a key from a client that did not ask for keys', Format.batched, { key: 'k' }, Refusal.reservedBytesSet],
])('%s is refused', (_, format, fields, refusal) => {
  expect(admit(format, [message(0), message(1, fields)])).toBe(refusal);
});

test('readers pass over empty and control records, but not past the end that they are given', () => {
  const coverOf = (skip, span, controlBody) => {
    writeGapRecord(kernel.view, recordsAt, { firstOffset: FIRST_OFFSET + skip, span, timestamp: TIME });
    if (controlBody) {
      kernel.bytes[recordsAt + 84] = 1;
      kernel.view.setUint32(recordsAt + 12, 96 + kernel.bytes.write(controlBody, recordsAt + 96), true);
      kernel.sealBody(recordsAt);
    }
    return sealed(recordsAt);
  };
  const last = recordOf(Format.batched, [message(0)], { offset: FIRST_OFFSET + 1001 });
  const records = join(coverOf(0, 1000), coverOf(1000, 1, 'opaque'), last);
  for (const [, format] of FORMATS) {
    expect(readMessages(format, render(format, records)).map(({ offset }) => offset)).toEqual([
      FIRST_OFFSET + 1001,
    ]);
    expect(render(format, records, { endOffset: FIRST_OFFSET + 1001 })).toHaveLength(0);
    expect(kernel.replyNextOffset).toBe(FIRST_OFFSET + 1001);
  }
});

test("a thinned record is answered in place, and split at its gaps for Iggy's clients", () => {
  const sent = [0, 1, 2, 3, 4].map((index) => message(index, { key: `k${index}` }));
  const record = thinned(recordOf(KEYED, sent), (offset) => offset % 2 === 1);
  const copied = render(KEYED, record);
  kernel.bytes.set(record, recordsAt);
  expect(kernel.canSlice(recordsAt, KEYED)).toBe(true);
  kernel.beginReply(KEYED, 3, FIRST_OFFSET, 10, 1e6, 0);
  const at = kernel.replyInPlace(recordsAt);
  expect(kernel.bytes.subarray(at, at + kernel.replyBytes)).toEqual(copied);

  const keyless = thinned(
    recordOf(
      Format.batched,
      [0, 1, 2].map((index) => message(index)),
    ),
    (offset) => offset % 2 === 0,
  );
  expect(render(Format.batched, keyless)).toHaveLength(2 * (256 + 48 + 2));
});
