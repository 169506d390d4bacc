import fs from 'node:fs';
import { expect, test } from 'vitest';
import { parseJournal } from '../../dist/log/journal-format.js';
import { Keyring } from '../../dist/log/keyring.js';
import { compactOffsets } from '../../dist/log/offset-store.js';
import { Rig, unsyncedDisk } from './support.js';

const metadata = Buffer.from('batch 7');
const journalOf = (rig) => fs.readFileSync(rig.files('offsets.1.journal')[0]);
const entriesOf = (rig) => parseJournal(journalOf(rig), '').entries;

async function openRig(options = {}) {
  const rig = await Rig.open({ disk: unsyncedDisk, ...options });
  rig.write(10);
  rig.offsets.name(1, 'zürich');
  rig.offsets.set(1, 3, 77, metadata);
  return rig;
}

test('the name stays, while the epoch and the metadata are those of the last commit', async () => {
  const rig = await openRig();
  await rig.restart();
  expect(rig.offsets.noteOf(1)).toEqual({ name: 'zürich', epoch: 77, metadata });
  rig.offsets.set(1, 3);
  await rig.restart();
  expect(rig.offsets.noteOf(1)).toEqual({ name: 'zürich', epoch: 0, metadata: undefined });
  rig.offsets.delete(1);
  expect(rig.offsets.noteOf(1).name).toBeUndefined();
  rig.offsets.set(1, 4, 78);
  await rig.partition.purge();
  await rig.restart();
  expect(rig.offsets.noteOf(1)).toEqual({ name: 'zürich', epoch: 0, metadata: undefined });
});

test('a commit that changes only the offset takes 17 bytes, and a snapshot keeps the rest', async () => {
  const rig = await openRig();
  for (const offset of [4, 5, 6]) rig.offsets.set(1, offset, 77);
  rig.offsets.set(2, 4);
  expect(entriesOf(rig).map(({ length }) => length)).toEqual([42, 35, 17, 17, 17]);
  expect(compactOffsets(entriesOf(rig)).map(({ length }) => length)).toEqual([35, 17]);
  for (let commit = 0; commit < 9000; commit++) rig.offsets.set(2, commit % 10);
  await rig.restart();
  expect(entriesOf(rig).length).toBeLessThan(9000);
  expect([rig.offsets.get(1), rig.offsets.noteOf(1)]).toEqual([6, { name: 'zürich', epoch: 77 }]);
});

test('metadata past its limit is refused, and changes nothing', async () => {
  const { offsets } = await openRig();
  expect(() => offsets.set(1, 4, 77, Buffer.alloc(4097))).toThrow('at most 4096 bytes, not 4097');
  expect([offsets.get(1), offsets.noteOf(1).metadata]).toEqual([3, metadata]);
});

test('names and metadata are encrypted, and the offset outlasts their key', async () => {
  const rig = await openRig({ keyring: new Keyring([Buffer.alloc(32, 1)]) });
  await rig.restart();
  expect(rig.offsets.noteOf(1)).toEqual({ name: 'zürich', epoch: 77, metadata });
  expect(['rich', 'batch'].filter((text) => journalOf(rig).includes(text))).toEqual([]);
  rig.keyring = new Keyring([Buffer.alloc(32, 2)]);
  await rig.restart();
  expect([rig.offsets.get(1), rig.offsets.noteOf(1)]).toEqual([3, { epoch: 77 }]);
});
