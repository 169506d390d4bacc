import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { admitKafkaBatch, inflatedRecord, isCompressedBatch } from '../../dist/kernel/kafka-batches.js';
import { Refusal } from '../../dist/kernel/kernel.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { Format, join, KEYED, readMessages, sendData } from '../support/frames.js';
import {
  BATCH_TIME,
  CODECS,
  crc32c,
  encodeRecords,
  kafkaBatch,
  lacksCompressors,
  lz4,
  readBatches,
  readRecords,
  varint,
  wrapBatch,
  zstd,
} from '../support/kafka-batches.js';

const KAFKA = 5;
const FIRST_OFFSET = 2 ** 33;
const NOW = 1_800_000_000_000_000;
const LIMIT = 16 << 20;
const FUZZ_RUNS = Number(process.env.FUZZ_RUNS ?? 100);
const seed = Number(process.env.SEED ?? 20_261_225);

let state = seed;
function random(below) {
  state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
  return Math.floor((state / 2 ** 32) * below);
}
const noise = (length) => Buffer.from(Uint8Array.from({ length }, () => random(256)));
const WORDS = Array.from({ length: 200 }, () => noise(1 + random(4)).toString('hex'));
const prose = (count) => Array.from({ length: count }, () => WORDS[random(1 + random(200))]).join(' ');

const kernel = new PrivateKernel();
const replyAt = kernel.reserve(4 << 20);
const plainAt = replyAt + (1 << 20);
const memoryEnd = kernel.bytes.length;

/** The batch ends where the memory does, so a read past it traps. */
function admit(batch, requiresKeys = false) {
  const startAt = memoryEnd - batch.length;
  kernel.bytes.set(batch, startAt);
  const count = batch.length < 61 ? 0 : batch.readUInt32BE(57);
  return admitKafkaBatch(kernel, { startAt, endAt: memoryEnd, count }, FIRST_OFFSET, NOW, requiresKeys);
}

/** Measures and then writes, as a shard does. */
function reply(recordAt, format, { skip = 0, count = 1e6, maxBytes = 1e6 } = {}) {
  let at = recordAt;
  if (format !== KAFKA && isCompressedBatch(kernel.view, at)) {
    kernel.bytes.set(inflatedRecord(kernel.view, at), plainAt);
    at = plainAt;
  }
  kernel.beginReply(format, 0, FIRST_OFFSET + skip, count, maxBytes, 0);
  kernel.addRecords(at, at + 1);
  const { replyCount, replyBytes } = kernel;
  kernel.bytes.fill(0xee, replyAt, replyAt + replyBytes + 16);
  kernel.beginReply(format, 0, FIRST_OFFSET + skip, replyCount, replyBytes, replyAt);
  kernel.addRecords(at, at + 1);
  if (kernel.replyBytes !== replyBytes || kernel.bytes[replyAt + replyBytes] !== 0xee)
    throw new Error('The reply is not as it was measured.');
  return Buffer.from(kernel.bytes.subarray(replyAt, replyAt + replyBytes));
}

const RECORDS = [
  {
    key: 'k',
    value: 'first',
    headers: [
      ['a', 'b'],
      ['empty', ''],
      ['null', null],
      ['', 'nameless'],
    ],
    time: BATCH_TIME + 5,
  },
  { key: '', value: '', headers: [], time: BATCH_TIME - 9e6 },
  { key: 'gone', value: null, headers: [], time: BATCH_TIME + 9e6 },
  { key: null, value: prose(60), headers: [['é', 'w'.repeat(300)]], time: -1 },
];

test('CRC-32C agrees with a table at every length around its folds', () => {
  const bytes = noise(70_000);
  for (const length of [
    ...Array(80).keys(),
    ...Array.from({ length: 220 }, (_, index) => 200 + 19 * index),
    70_000,
  ]) {
    kernel.bytes.set(bytes.subarray(0, length), memoryEnd - length);
    expect(kernel.crc32c(memoryEnd - length, length), `${length}`).toBe(crc32c(bytes.subarray(0, length)));
  }
  expect(crc32c(Buffer.from('123456789'))).toBe(0xe3069283);
});

describe.each(Object.entries(CODECS))('a batch with codec %s', (_, codec) => {
  const batch = kafkaBatch(RECORDS, { codec });

  test('is stored whole, and goes whole to Kafka from any of its offsets', () => {
    const at = admit(batch);
    kernel.sealHeader(at);
    expect(kernel.verifyRecord(at)).toBe(true);
    expect(kernel.view.getBigUint64(at + 88, true)).toBe(BigInt(BATCH_TIME + 9e6) * 1000n);
    const sent = reply(at, KAFKA, { skip: 2, maxBytes: 1 });
    expect(sent.subarray(16)).toEqual(batch.subarray(16));
    expect(sent.readBigInt64BE(0)).toBe(BigInt(FIRST_OFFSET));
    kernel.bytes[memoryEnd - 1] ^= 1;
    expect(kernel.verifyRecord(at)).toBe(false);
  });

  test("is read in each of Iggy's formats, and with keys in Galgo's", () => {
    const at = admit(batch);
    const origins = [BATCH_TIME + 5, BATCH_TIME - 9e6, BATCH_TIME + 9e6, 0].map((time) => time * 1000);
    for (const format of [...Object.values(Format), KEYED]) {
      const messages = readMessages(format, reply(at, format));
      expect(messages.map(({ origin }) => origin)).toEqual(origins);
      expect(messages.map(({ offset }) => offset - FIRST_OFFSET)).toEqual([0, 1, 2, 3]);
      expect(new Set(messages.map(({ id }) => id)).size).toBe(4);
      expect(messages[3].payload.toString()).toBe(RECORDS[3].value);
      expect(readMessages(format, reply(at, format, { skip: 1, count: 2 }))).toEqual(messages.slice(1, 3));
      expect(readMessages(format, reply(at, format, { maxBytes: 1 }))).toEqual(messages.slice(0, 1));
    }
    const seen = (format) =>
      readMessages(format, reply(at, format)).map(({ key, deleted, headers }) => [key, deleted, headers]);
    expect(seen(KEYED)).toEqual([
      [
        'k',
        undefined,
        [
          ['a', 'b'],
          ['empty', ''],
          ['null', ''],
        ],
      ],
      [undefined, undefined, []],
      ['gone', true, []],
      [undefined, undefined, RECORDS[3].headers],
    ]);
    expect(seen(Format.batched).map(([, , headers]) => headers)).toEqual([
      [['a', 'b']],
      [],
      [['galgo-deleted', true]],
      [],
    ]);
  });

  test(`that was altered and sealed again is refused, or can be read by all (seed ${seed})`, () => {
    const records = [...RECORDS, prose(150)];
    const data = Buffer.from(codec.compress(encodeRecords(records)));
    let refusedCount = 0;
    for (let run = 0; run < FUZZ_RUNS; run++) {
      const altered = Buffer.from(data.subarray(0, random(8) ? data.length : random(data.length)));
      for (let left = 1 + random(2); left > 0; left--)
        altered[random(1 + random(altered.length))] ^= 1 << random(8);
      const at = admit(wrapBatch(altered, records.length, { attributes: codec.id }));
      if (at < 0) {
        refusedCount += 1;
        continue;
      }
      const values = readRecords(reply(at, KAFKA)).map(({ value }) => value ?? '');
      expect(readMessages(KEYED, reply(at, KEYED)).map(({ payload }) => `${payload}`)).toEqual(values);
    }
    expect(refusedCount).toBeGreaterThan(FUZZ_RUNS / 20);
  });
});

test.skipIf(lacksCompressors)("inflates what zstd's and lz4's own programs write", () => {
  const values = [
    prose(40_000),
    'a'.repeat(300_000),
    noise(70_000).toString('base64'),
    'abc'.repeat(999),
    prose(9),
  ];
  const plain = encodeRecords([...values, { value: noise(140_000) }]);
  const sized = `--stream-size=${plain.length}`;
  for (const codec of [
    zstd('-1'),
    zstd('-13', sized),
    zstd('--fast=5', '--no-check'),
    lz4('-9', '-B4', '-BX'),
    lz4('--no-frame-crc'),
  ]) {
    const at = admit(wrapBatch(codec.compress(plain), 6, { attributes: codec.id }));
    expect(
      inflatedRecord(kernel.view, at)
        .subarray(96 + 61)
        .equals(plain),
    ).toBe(true);
  }
  for (const { id, compress } of [zstd(), lz4()]) {
    const data = compress(encodeRecords(['a']));
    data[data.length - 1] ^= 1;
    expect(admit(wrapBatch(data, 1, { attributes: id })), 'a wrong checksum').toBe(Refusal.badCompression);
  }
  const linked = lz4('-B4', '-BD').compress(plain);
  expect(admit(wrapBatch(linked, 6, { attributes: 3 }))).toBe(Refusal.badCompression);
});

test('a batch may inflate to 16 MiB, and no further', () => {
  const ofSize = (bytes) => encodeRecords([{ value: Buffer.alloc(bytes - 13) }]);
  const [full, over] = [ofSize(LIMIT), ofSize(LIMIT + 1)];
  expect(full.length).toBe(LIMIT);
  for (const { id, compress } of Object.values(CODECS).slice(1))
    expect(admit(wrapBatch(compress(over), 1, { attributes: id })), `${id}`).toBe(Refusal.inflatesTooFar);
  expect(admit(wrapBatch(gzipSync(full, { level: 1 }), 1, { attributes: 1 }))).toBeGreaterThan(0);
  const lying = gzipSync(over, { level: 1 });
  lying.writeUInt32LE(100, lying.length - 4);
  expect(admit(wrapBatch(lying, 1, { attributes: 1 }))).toBe(Refusal.badCompression);
});

test('names what is wrong with a batch', () => {
  const good = kafkaBatch(['a', 'b']);
  const altered = (at, value) => Buffer.from(good).fill(value, at, at + 1);
  const one = encodeRecords(['a']);
  const cases = [
    ['wrongBatchChecksum', altered(good.length - 2, 0)],
    ['oldKafkaBatch', altered(16, 1)],
    ['notOneKafkaBatch', join(good, good)],
    ['notOneKafkaBatch', good.subarray(0, 40)],
    ['notOneKafkaBatch', Buffer.alloc(0)],
    ['wrongCount', wrapBatch([], 0)],
    ...[5, 8, 16, 32].map((attributes) => ['badKafkaAttributes', kafkaBatch(['a'], { attributes })]),
    ['badKafkaProducer', kafkaBatch(['a'], { producer: { id: 7, epoch: 0 } })],
    ['badKafkaRecord', wrapBatch(one, 2 ** 31 - 1)],
    ['badKafkaRecord', wrapBatch(join(one, one), 2)],
    ['badKafkaRecord', wrapBatch(join(one, 0), 1)],
    ['badKafkaRecord', wrapBatch(join(varint(2 ** 31 - 1), one), 1)],
    ['badKafkaRecord', kafkaBatch([{ headers: [[Buffer.of(0xc0, 0x80), 'v']] }])],
    ['badKafkaRecord', kafkaBatch([{ headers: [[null, 'v']] }])],
    ['keyTooBig', kafkaBatch([{ key: 'k'.repeat(65_536) }])],
  ];
  expect(cases.map(([, batch]) => admit(batch))).toEqual(cases.map(([name]) => Refusal[name]));
  expect(admit(kafkaBatch([{ key: '' }]), true)).toBeGreaterThan(0);
  expect(admit(kafkaBatch([{ key: 'k' }, 'keyless'], { codec: CODECS.gzip }), true)).toBe(
    Refusal.keyRequired,
  );
});

test.each(Object.entries({ ...Format, keyed: KEYED }))(
  "%s frames are read as Kafka's records",
  (_, format) => {
    const messages = [0, 7, 3].map((later, index) => ({
      id: 1n,
      origin: (BATCH_TIME + later) * 1000 + 999,
      payload: Buffer.from(index === 2 ? '' : 'v'.repeat(100 * index + 1)),
      headers:
        index === 0
          ? [
              ['a', 'b'],
              [Buffer.of(0xff), 'c'],
            ]
          : [],
      ...(format === KEYED && index === 2 && { key: 'own', deleted: true }),
    }));
    const data = join('route', Buffer.alloc(4), sendData(format, messages));
    kernel.bytes.set(data, memoryEnd - data.length);
    const at = kernel.admit(format, memoryEnd - data.length + 9, memoryEnd, 3, FIRST_OFFSET, NOW, 5);
    const last = format === KEYED ? { key: 'own', value: null } : { key: 'route', value: '' };
    const records = [
      {
        offset: FIRST_OFFSET,
        time: BATCH_TIME,
        key: 'route',
        value: 'v',
        headers: [
          ['a', 'b'],
          ['ff', 'c'],
        ],
      },
      { offset: FIRST_OFFSET + 1, time: BATCH_TIME + 7, key: 'route', value: 'v'.repeat(101), headers: [] },
      { offset: FIRST_OFFSET + 2, time: BATCH_TIME + 3, headers: [], ...last },
    ];
    expect(readBatches(reply(at, KAFKA))).toMatchObject([{ nextOffset: FIRST_OFFSET + 3, records }]);
    expect(readRecords(reply(at, KAFKA, { skip: 1, maxBytes: 1 }))).toEqual(records.slice(1, 2));
  },
);
