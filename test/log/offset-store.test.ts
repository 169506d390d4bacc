import fs from 'node:fs';
import { expect, test } from 'vitest';
import { RECORD_BYTES, Rig } from './support.js';

test.each(['clean stop', 'kill'])('commits and deletions hold after a %s', async (ending) => {
  const rig = await Rig.open();
  rig.write(5);
  rig.offsets.set(1, 4);
  rig.offsets.set(-(2 ** 40), 0);
  rig.offsets.set(3, 2);
  expect([rig.offsets.delete(3), rig.offsets.delete(3)]).toEqual([true, false]);
  await (ending === 'kill' ? rig.kill() : rig.partition.close());
  await rig.start();
  expect([1, -(2 ** 40), 3].map((key) => rig.offsets.get(key))).toEqual([4, 0, undefined]);
});

test('a commit beyond a shortened log is pulled back, and stays there once the log regrows', async () => {
  const rig = await Rig.open();
  rig.write(5);
  rig.offsets.set(1, 4);
  await rig.kill();
  fs.truncateSync(rig.files('.log')[0], 2 * RECORD_BYTES);
  await rig.start();
  rig.write(5);
  await rig.restart();
  expect(rig.offsets.get(1)).toBe(1);
});

test('one consumer too many is refused, and the others can still commit', async () => {
  const rig = await Rig.open();
  rig.write(2);
  for (const key of [1, 2, 3, 4]) rig.offsets.set(key, 0);
  expect(() => rig.offsets.set(5, 0)).toThrow('at most 4 consumer offsets');
  rig.offsets.set(4, 1);
  expect([rig.offsets.get(4), rig.offsets.get(5)]).toEqual([1, undefined]);
});

test('the journal stays small, and keeps commits made while it is compacted', async () => {
  const rig = await Rig.open();
  rig.write(1, 1000);
  rig.offsets.set(2, 7);
  for (let commit = 0; commit < 30_000; commit++) {
    rig.offsets.set(1, commit % 1000);
    if (commit % 1000 === 0) await rig.offsets.sync();
  }
  await rig.restart();
  expect([rig.offsets.get(1), rig.offsets.get(2)]).toEqual([999, 7]);
  expect(fs.statSync(rig.files('.journal')[0]).size).toBeLessThan(300_000);
});
