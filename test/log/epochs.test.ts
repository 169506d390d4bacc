import fs from 'node:fs';
import { expect, test } from 'vitest';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { appendEntries } from '../../dist/log/entries.js';
import { agreedEnd, epochAt, QUOTED_EPOCHS } from '../../dist/protocol/epochs.js';
import { Random } from '../simulation/random.js';
import { RECORD_BYTES, Rig, range, restore, snapshotOf, unsyncedDisk } from './support.js';

const YEAR = 365 * 86_400e6;
const kernel = new PrivateKernel();
const quote = (rig) => rig.log.epochs.all.slice(-QUOTED_EPOCHS);

async function reopen(rig, change = () => {}) {
  await rig.kill();
  change();
  rig.clock += 1e6;
  await rig.start();
}

test('a kill that loses nothing sends no reader back', async () => {
  const rig = await Rig.open();
  rig.write(6);
  const known = quote(rig);
  await reopen(rig);
  await reopen(rig);
  rig.write(2);
  expect(agreedEnd(known, rig.log.epochs.all)).toBe(6);
  expect(agreedEnd(quote(rig), rig.log.epochs.all)).toBe(Infinity);
});

test('a lost tail ends its epoch where the log was cut, however much is written afterwards', async () => {
  const rig = await Rig.open();
  rig.write(6);
  const known = quote(rig);
  await reopen(rig, () => fs.truncateSync(rig.files('.log')[0], 2 * RECORD_BYTES));
  rig.write(6);
  await reopen(rig);
  rig.write(1);
  expect(agreedEnd(known, rig.log.epochs.all)).toBe(2);
  expect(agreedEnd([{ epoch: epochAt(known, 5), startOffset: 6 }], rig.log.epochs.all)).toBe(2);
});

test('records that outlive the entry of their epoch are not taken for those of the one before', async () => {
  const rig = await Rig.open();
  rig.write(2);
  await rig.log.sync();
  rig.write(4);
  const known = quote(rig);
  const [journal] = rig.files('.journal');
  await reopen(rig, () => fs.truncateSync(rig.files('.log')[0], 2 * RECORD_BYTES));
  const before = fs.readFileSync(journal);
  rig.write(6);
  await reopen(rig, () => fs.writeFileSync(journal, before));
  expect(agreedEnd(known, rig.log.epochs.all)).toBe(2);
  await rig.restart();
  expect(agreedEnd(known, rig.log.epochs.all)).toBe(2);
});

test.each(range(0, 4))('a reader finds the fork through any restores and clocks (seed %i)', async (seed) => {
  const random = new Random(seed);
  const rig = await Rig.open({ disk: unsyncedDisk });
  let messages = [];
  const backups = [];
  let reader = { seen: [], known: [] };
  for (let step = 0; step < 40; step++) {
    const payloads = range(0, random.below(3) + (step === 0 ? 1 : 0)).map((at) => `${step}.${at}`);
    if (payloads.length > 0) appendEntries(rig.log, kernel, [payloads.map((text) => Buffer.from(text))]);
    messages = [...messages, ...payloads];
    const differs = reader.seen.findIndex((text, offset) => text !== messages[offset]);
    const fork = differs < 0 ? reader.seen.length : differs;
    expect(Math.min(reader.seen.length, agreedEnd(reader.known, rig.log.epochs.all))).toBe(fork);
    if (random.chance(0.5)) reader = { seen: messages, known: quote(rig) };

    await rig.partition.close();
    backups.push({ files: snapshotOf(rig.directory), messages });
    if (random.chance(0.3)) {
      const backup = random.pick(backups.slice(-6));
      restore(rig.directory, backup.files);
      messages = backup.messages;
    }
    rig.clock += random.pick([0, 1e6, YEAR, -YEAR]);
    await rig.start();
  }
});

test('the list of epochs stays short, and keeps the newest', async () => {
  const rig = await Rig.open({ disk: unsyncedDisk });
  let known = [];
  for (let start = 0; start < 300; start++) {
    rig.write(1);
    if (start === 280) known = quote(rig);
    await rig.restart();
  }
  expect(fs.statSync(rig.files('.journal')[0]).size).toBeLessThan(8192);
  expect(agreedEnd(known, rig.log.epochs.all)).toBe(281);
});

test.each([
  [7, 6],
  [4, 4],
  [0, 0],
])('a truncation at offset %i ends the log at %i, and offsets and epochs follow', async (offset, end) => {
  const rig = await Rig.open({ segmentBytes: 300 });
  rig.write(6, 2);
  rig.offsets.set(1, 10);
  const known = quote(rig);
  await rig.partition.truncate(rig.log.cutAt(offset));
  await rig.start();
  expect([rig.log.nextOffset, rig.offsets.position(1), agreedEnd(known, rig.log.epochs.all)]).toEqual([
    end,
    end,
    end,
  ]);
  expect(await rig.surveyAfterRestarts()).toEqual({ good: range(0, end + 1), damaged: [] });
});
