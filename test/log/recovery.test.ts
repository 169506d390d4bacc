import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Journal } from '../../dist/log/journal.js';
import { Random } from '../simulation/random.js';
import { scratchDirectory } from '../support/scratch.js';
import {
  flipBit,
  mutate,
  overwrite,
  RECORD_BYTES,
  Rig,
  range,
  restore,
  snapshotOf,
  unsyncedDisk,
} from './support.js';

test.each(['cut', 'zeroed'])('an unsynced last record, %s at any byte, is removed', async (tear) => {
  const rig = await Rig.open({ disk: unsyncedDisk });
  rig.write(2);
  await rig.log.sync();
  rig.write(2);
  await rig.kill();
  const [segment] = rig.files('.log');
  const killed = snapshotOf(rig.directory);
  for (let keptBytes = 3 * RECORD_BYTES; keptBytes < 4 * RECORD_BYTES; keptBytes++) {
    restore(rig.directory, killed);
    fs.truncateSync(segment, keptBytes);
    if (tear === 'zeroed') fs.truncateSync(segment, 4 * RECORD_BYTES);
    await rig.start();
    expect(fs.statSync(segment).size).toBe(3 * RECORD_BYTES);
    expect(await rig.surveyAfterRestarts()).toEqual({ good: range(0, 4), damaged: [] });
    await rig.partition.close();
  }
});

test('a flipped bit in any byte of a segment costs its record alone, and its offset is not reused', async () => {
  const rig = await Rig.open({ disk: unsyncedDisk, segmentBytes: 2 * RECORD_BYTES });
  rig.write(4);
  await rig.partition.close();
  const sound = snapshotOf(rig.directory);
  const segments = rig.files('.log');
  for (let byte = 0; byte < 4 * RECORD_BYTES; byte++) {
    const offset = Math.floor(byte / RECORD_BYTES);
    const segment = segments[offset >> 1];
    restore(rig.directory, sound);
    flipBit(segment, byte % (2 * RECORD_BYTES), byte % 8);
    await rig.start();
    rig.write(1);
    rig.reports = [];
    expect(rig.survey()).toEqual({ good: range(0, 5).toSpliced(offset, 1), damaged: [offset] });
    expect(rig.reports).toEqual([
      `error: ${segment} is damaged at byte ${(offset % 2) * RECORD_BYTES}: offsets ${offset} to ${offset} cannot be read.`,
    ]);
    await rig.kill();
  }
});

test('without an index, a later record proves that bad bytes are damage and no torn tail', async () => {
  const rig = await Rig.open();
  rig.write(2);
  await rig.log.sync();
  rig.write(2);
  await rig.kill();
  fs.rmSync(rig.files('.index')[0]);
  flipBit(rig.files('.log')[0], RECORD_BYTES + 13);
  await rig.start();
  expect(await rig.surveyAfterRestarts()).toEqual({ good: [0, 2, 3, 4], damaged: [1] });
});

test('a segment that lost synced bytes or went missing gives errors, and its offsets are not reused', async () => {
  const rig = await Rig.open({ segmentBytes: 2 * RECORD_BYTES });
  rig.write(6);
  await rig.partition.close();
  const [, middle, last] = rig.files('.log');
  fs.rmSync(middle);
  fs.truncateSync(last, RECORD_BYTES);
  await rig.start();
  expect(await rig.surveyAfterRestarts()).toEqual({ good: [0, 1, 4, 6], damaged: [2, 3, 5] });
});

test('the offsets of a newest segment that went missing are not reused', async () => {
  const rig = await Rig.open({ segmentBytes: 2 * RECORD_BYTES });
  rig.write(3);
  await rig.partition.close();
  fs.rmSync(rig.files('.log')[1]);
  await rig.start();
  expect(await rig.surveyAfterRestarts()).toEqual({ good: [0, 1, 3], damaged: [2] });
});

test.each(['.log', '.index', '.journal', '.side'])(
  'a mutated %s file never yields a wrong value',
  async (kind) => {
    const rig = await Rig.open({ disk: unsyncedDisk, segmentBytes: 9000 });
    for (let offset = 0; offset < 180; offset += 3) {
      rig.write(1, 3);
      rig.offsets.set(offset % 2, offset);
    }
    await rig.partition.writeSideFile('notes', Buffer.from('kept beside the log'));
    await rig.partition.close();
    const sound = snapshotOf(rig.directory);
    for (let seed = 0; seed < 100; seed++) {
      const random = new Random(seed);
      restore(rig.directory, sound);
      mutate(random.pick(rig.files(kind)), random);
      await rig.start();
      const { good, damaged } = rig.survey();
      expect(
        [...good, ...damaged].sort((a, b) => a - b),
        `seed ${seed}`,
      ).toEqual(range(0, 180));
      expect(damaged.length, `seed ${seed}`).toBeLessThanOrEqual(kind === '.log' ? 96 : 0);
      expect(rig.log.offsetAt(rig.clock + 1), `seed ${seed}`).toBeGreaterThanOrEqual(180 - damaged.length);
      const commits = kind === '.journal' ? [undefined, ...range(0, 30).map((step) => 6 * step)] : [174];
      expect(commits, `seed ${seed}`).toContain(rig.offsets.get(0));
      const notes = ['kept beside the log', ...(kind === '.side' ? [undefined] : [])];
      expect(notes, `seed ${seed}`).toContain(rig.partition.readSideFile('notes')?.toString());
      rig.write(1);
      await rig.restart();
      expect(rig.read(180), `seed ${seed}`).toEqual([180]);
      await rig.kill();
    }
  },
);

test("a flipped bit in any entry of the catalog's journal names its place and changes nothing", async () => {
  const path = join(scratchDirectory(), 'journal');
  const { journal } = await Journal.open(unsyncedDisk, path);
  await journal.compact([Buffer.from('snapshot')]);
  for (const entry of ['one', 'two']) {
    journal.append(Buffer.from(entry));
    await journal.sync();
  }
  await journal.close();
  const sound = fs.readFileSync(path);
  // The last 16 bytes only say that the rest is synced.
  for (let byte = 0; byte < sound.length - 16; byte++) {
    overwrite(path, sound);
    flipBit(path, byte, byte % 8);
    const damaged = fs.readFileSync(path);
    await expect(Journal.open(unsyncedDisk, path), `byte ${byte}`).rejects.toThrow(
      `${path} is damaged at byte`,
    );
    expect(fs.readFileSync(path)).toEqual(damaged);
  }
});
