import fs from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { appendEntries, readEntries } from '../../dist/log/entries.js';
import { Random } from '../simulation/random.js';
import { RECORD_BYTES, Rig, range } from './support.js';

const TWO_RECORDS = { segmentBytes: 2 * RECORD_BYTES };

test('a partition makes no file until its first write', async () => {
  const rig = await Rig.open();
  await rig.restart();
  expect(fs.existsSync(rig.directory)).toBe(false);
  expect(rig.read(0)).toEqual([]);
});

test('segments roll by size, and restarts add none', async () => {
  const rig = await Rig.open(TWO_RECORDS);
  rig.write(6);
  for (let left = 5; left > 0; left--) await rig.restart();
  expect(rig.files('.log').map((path) => basename(path))).toEqual([
    '00000000000000000000.1.log',
    '00000000000000000002.1.log',
    '00000000000000000004.1.log',
  ]);
  expect(rig.log).toMatchObject({ sizeBytes: 6 * RECORD_BYTES, segmentCount: 3, syncedOffset: 6 });
  expect(await rig.surveyAfterRestarts()).toEqual({ good: range(0, 7), damaged: [] });
});

test('any slice reads exactly, from an index in memory, on disk or rebuilt', async () => {
  const random = new Random(1);
  const rig = await Rig.open({ segmentBytes: 700_000 });
  for (let left = 800; left > 0; left--) rig.write(1, 1 + random.below(random.chance(0.3) ? 200 : 5));
  const end = rig.log.nextOffset;
  const readSlices = () => {
    for (let left = 100; left > 0; left--) {
      const [offset, count] = [random.below(end), 1 + random.below(300)];
      expect(rig.read(offset, count)).toEqual(range(offset, Math.min(end, offset + count)));
    }
    expect(rig.read(5, 100, 3 * 68)).toEqual([5, 6, 7]);
    expect(rig.read(5, 100, 1)).toEqual([5]);
  };
  readSlices();
  await rig.restart();
  readSlices();
  expect(rig.reports).toEqual([]);
  await rig.partition.close();
  for (const index of rig.files('.index')) fs.rmSync(index);
  await rig.start();
  readSlices();
});

test('a record larger than one write and than its segment is stored whole', async () => {
  const rig = await Rig.open({ segmentBytes: 1000 });
  const kernel = new PrivateKernel();
  const payloads = [Buffer.alloc(3_000_001, 'large'), Buffer.alloc(0), Buffer.from('small')];
  appendEntries(rig.log, kernel, [payloads.slice(0, 2), payloads.slice(2)]);
  await rig.kill();
  await rig.start();
  const entries = readEntries(rig.log, kernel, 0, { count: 9, maxBytes: Infinity });
  expect(entries.map(({ payload }, at) => payload.equals(payloads[at]))).toEqual([true, true, true]);
});

test('a read in the background ends before its segment is removed', async () => {
  const rig = await Rig.open(TWO_RECORDS);
  rig.write(3);
  await rig.log.sync();
  const span = rig.log.locate(0, 2, Infinity);
  const stored = fs.readFileSync(rig.files('.log')[0]);
  const target = Buffer.alloc(span.bytes);
  await Promise.all([rig.log.readInBackground(span, target, 0), rig.log.deleteSegments(1)]);
  expect(target).toEqual(stored);
  expect(rig.files('.log')).toHaveLength(1);
});

test('timestamps never decrease when the clock steps back, and a time finds its offset', async () => {
  const rig = await Rig.open({ segmentBytes: 10_000 });
  const start = rig.clock;
  for (let step = 0; step < 200; step++) {
    rig.clock = start + step * 10;
    rig.write(1);
  }
  rig.clock -= 3_600_000_000;
  rig.log.roll();
  await rig.restart();
  rig.write(1);
  expect(rig.log.nextTimestamp()).toBe(start + 1990);
  expect(range(0, 200).map((step) => rig.log.offsetAt(start + step * 10 - 5))).toEqual(range(0, 200));
  expect([0, start + 1990, start + 1991].map((time) => rig.log.offsetAt(time))).toEqual([0, 199, 201]);
});

test.each([
  [0, 0],
  [1, 2],
  [3, 6],
  [99, 6],
])('deleting %i of 3 sealed segments leaves offsets from %i', async (count, firstOffset) => {
  const rig = await Rig.open(TWO_RECORDS);
  rig.write(7);
  await rig.log.deleteSegments(count);
  expect(rig.log.sizeBytes).toBe((7 - firstOffset) * RECORD_BYTES);
  expect(rig.read(0, 1)).toEqual([firstOffset]);
  expect((await rig.surveyAfterRestarts()).good).toEqual(range(firstOffset, 8));
  expect(rig.files('.index')).toHaveLength(rig.files('.log').length);
});

test('a purge drops messages and commits, and offsets carry on', async () => {
  const rig = await Rig.open(TWO_RECORDS);
  rig.write(5);
  rig.offsets.set(1, 2);
  await rig.partition.purge();
  await rig.restart();
  expect(rig.log).toMatchObject({ firstOffset: 5, nextOffset: 5, sizeBytes: 0 });
  expect(rig.offsets.get(1)).toBeUndefined();
  expect((await rig.surveyAfterRestarts()).good).toEqual([5]);
});

test('expiry drops a segment only once its newest message has expired', async () => {
  const rig = await Rig.open(TWO_RECORDS);
  for (let left = 5; left > 0; left--) {
    rig.write(1);
    rig.clock += 1000;
  }
  await rig.restart();
  const firstOffsetAfter = async (expiryMs) => {
    await rig.log.enforceRetention({ expiryMs, maxBytes: Infinity });
    return rig.log.firstOffset;
  };
  for (const [expiryMs, firstOffset] of [
    [Infinity, 0],
    [5, 0],
    [4, 2],
    [3, 2],
    [1, 5],
    [1, 5],
  ]) {
    expect(await firstOffsetAfter(expiryMs)).toBe(firstOffset);
  }
  expect((await rig.surveyAfterRestarts()).good).toEqual([5]);
});

test('a size cap drops the oldest sealed segments and never the newest', async () => {
  const rig = await Rig.open(TWO_RECORDS);
  rig.write(7);
  await rig.log.enforceRetention({ expiryMs: Infinity, maxBytes: 5 * RECORD_BYTES });
  expect(rig.log.firstOffset).toBe(2);
  await rig.log.enforceRetention({ expiryMs: Infinity, maxBytes: 0 });
  expect((await rig.surveyAfterRestarts()).good).toEqual([6, 7]);
});

test("a successor sees nothing of a deleted partition's files, and an ancestor leaves them alone", async () => {
  const rig = await Rig.open();
  rig.write(3);
  rig.offsets.set(1, 1);
  rig.incarnation = 2;
  await rig.restart();
  expect([rig.log.nextOffset, rig.offsets.get(1)]).toEqual([0, undefined]);
  rig.write(1);
  rig.incarnation = 1;
  await expect(rig.restart()).rejects.toMatchObject({ code: 'FOREIGN' });
  expect(rig.files('.2.log')).toHaveLength(1);
});

test('files that backups and desktops leave are neither read nor removed', async () => {
  const rig = await Rig.open();
  rig.write(2);
  const strays = [
    '.DS_Store',
    '._00000000000000000000.1.log',
    '00000000000000000000.1 copy.log',
    'notes.log',
  ];
  for (const name of strays) fs.writeFileSync(join(rig.directory, name), 'stray');
  fs.mkdirSync(join(rig.directory, 'lost+found'));
  expect((await rig.surveyAfterRestarts()).good).toEqual([0, 1, 2]);
  await rig.partition.destroy();
  expect(fs.readdirSync(rig.directory).sort()).toEqual([...strays, 'lost+found'].sort());
});

test('a closed partition refuses every call', async () => {
  const rig = await Rig.open();
  rig.write(1);
  await rig.partition.close();
  for (const call of [() => rig.write(1), () => rig.read(0), () => rig.offsets.set(1, 0)]) {
    expect(call).toThrow(expect.objectContaining({ code: 'CLOSED' }));
  }
});
