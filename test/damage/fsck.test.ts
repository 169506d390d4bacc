import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { RecordHeader } from '../../dist/kernel/layouts.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { openDataDirectory, partitionDirectory } from '../../dist/log/data-directory.js';
import { fsck } from '../../dist/log/fsck/fsck.js';
import { Journal } from '../../dist/log/journal.js';
import { parseJournal } from '../../dist/log/journal-format.js';
import { Keyring } from '../../dist/log/keyring.js';
import { newKey, segmentIn, startWith } from '../at-rest/support.js';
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
} from '../log/support.js';
import { Random } from '../simulation/random.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openWithTopic } from '../support/topic.js';

const CHANGES = ['the first change', 'the second'];

/** A closed data directory with a catalog, and nine messages in three segments. */
async function storedDirectory() {
  const root = scratchDirectory();
  await (await openDataDirectory(root, () => {})).close();
  fs.mkdirSync(join(root, 'catalog'));
  const catalog = join(root, 'catalog', 'journal');
  const { journal } = await Journal.open(unsyncedDisk, catalog);
  for (const change of CHANGES) await journal.commit(Buffer.from(change));
  await journal.close();
  fs.rmSync(`${catalog}.reserve`);
  const directory = partitionDirectory(root, 0, 0, 0);
  const rig = await Rig.open({ directory, disk: unsyncedDisk, segmentBytes: 3 * RECORD_BYTES });
  rig.write(9);
  for (const key of [1, 2, 3]) rig.offsets.set(key, key);
  await rig.partition.writeSideFile('notes', Buffer.from('notes'));
  await rig.partition.close();
  const check = async (repair = false) => {
    const findings = [];
    const totals = await fsck(root, { repair, onFinding: (finding) => findings.push(finding) });
    return { findings, totals };
  };
  return { root, rig, catalog, check };
}

test('a sound directory has no findings', async () => {
  const { check } = await storedDirectory();
  const totals = { partitions: 1, segments: 3, messages: 9, bytes: 9 * RECORD_BYTES };
  expect(await check()).toEqual({ findings: [], totals });
});

test('a check names the damage and changes nothing; a repair keeps the bad bytes and readers skip them', async () => {
  const { root, rig, check } = await storedDirectory();
  const file = rig.files('.log')[1];
  flipBit(file, RECORD_BYTES + 3);
  const before = snapshotOf(root);
  const bad = fs.readFileSync(file).subarray(RECORD_BYTES, 2 * RECORD_BYTES);
  const problem = `Damaged at byte ${RECORD_BYTES}: offsets 4 to 4 cannot be read.`;
  expect((await check()).findings).toMatchObject([{ state: 'damaged', file, problem }]);
  expect(snapshotOf(root)).toEqual(before);

  expect((await check(true)).findings).toMatchObject([{ state: 'repaired', file, problem }]);
  expect(rig.files('.damaged').map((copy) => fs.readFileSync(copy))).toEqual([bad]);
  expect((await check()).findings).toEqual([]);
  await rig.start();
  expect(await rig.surveyAfterRestarts()).toEqual({ good: range(0, 10).toSpliced(4, 1), damaged: [] });
});

test('a search by time is not misled by a segment that lost every timestamp', async () => {
  const { rig, check } = await storedDirectory();
  await rig.start();
  const early = rig.clock;
  rig.clock += 10;
  rig.write(3);
  await rig.partition.close();
  overwrite(rig.files('.log')[2], Buffer.alloc(3 * RECORD_BYTES));
  fs.rmSync(rig.files('.log')[2].replace(/log$/, 'index'));
  for (const repairs of [false, true]) {
    await check(repairs);
    await rig.start();
    // The lost messages may have had any time between their neighbours'.
    expect([early, early + 1, early + 11].map((time) => rig.log.offsetAt(time))).toEqual([0, 6, 12]);
    await rig.partition.close();
  }
});

test('whatever befalls the files, a repair keeps each readable message and leaves no damage', async () => {
  const { root, rig, check } = await storedDirectory();
  const sound = snapshotOf(root);
  for (let seed = 0; seed < 60; seed++) {
    const random = new Random(seed);
    restore(root, sound);
    mutate(random.pick(rig.files('.log')), random);
    mutate(random.pick(rig.files('')), random);
    if (seed % 10 < 2) fs.rmSync(rig.files('.log')[1 + (seed % 10)]);
    const damaged = snapshotOf(root);
    await rig.start();
    const readable = rig.survey().good;
    const { nextOffset } = rig.log;
    await rig.kill();
    restore(root, damaged);

    await check(true);
    const left = (await check()).findings.filter(({ problem }) => !problem.includes('unfinished write'));
    expect(left, `seed ${seed}`).toEqual([]);
    await rig.start();
    const after = await rig.surveyAfterRestarts();
    expect(after, `seed ${seed}`).toEqual({ good: [...readable, nextOffset], damaged: [] });
    await rig.partition.close();
  }
});

test('a torn tail is only a note, and a missing index is rebuilt', async () => {
  const { rig, check } = await storedDirectory();
  const [index] = rig.files('.index');
  const indexBytes = fs.readFileSync(index);
  fs.rmSync(index);
  fs.appendFileSync(rig.files('.log')[2], 'half a record');
  expect((await check()).findings.map(({ state }) => state)).toEqual(['note', 'note']);
  await check(true);
  expect(fs.readFileSync(index)).toEqual(indexBytes);
});

test('one flipped bit anywhere in the catalog is put right', async () => {
  const { catalog, check } = await storedDirectory();
  const sound = fs.readFileSync(catalog);
  for (let byte = 0; byte < sound.length - 16; byte += 3) {
    overwrite(catalog, sound);
    flipBit(catalog, byte, byte % 8);
    expect((await check(true)).findings, `byte ${byte}`).toMatchObject([{ state: 'repaired' }]);
    const { entries, damage } = parseJournal(fs.readFileSync(catalog), catalog);
    expect([entries.map(String), damage], `byte ${byte}`).toEqual([CHANGES, []]);
  }
});

test('a catalog that lost a change is left as it is', async () => {
  const { catalog, check } = await storedDirectory();
  const bytes = fs.readFileSync(catalog);
  const at = bytes.indexOf(CHANGES[0]);
  overwrite(catalog, bytes.fill(0, at, at + 5));
  expect((await check(true)).findings).toMatchObject([
    { state: 'damaged', remedy: expect.stringMatching('backup') },
  ]);
  expect(fs.readFileSync(catalog)).toEqual(bytes);
});

test('a directory that is in use, or is no data directory, is refused', async () => {
  const { root, check } = await storedDirectory();
  const lock = await openDataDirectory(root, () => {});
  await expect(check(true)).rejects.toMatchObject({ code: 'LOCKED' });
  await lock.close();
  await expect(fsck(join(root, 'typo'), {})).rejects.toThrow('is not a data directory');
  expect(fs.existsSync(join(root, 'typo'))).toBe(false);
});

test('with the key, a record that was altered and given new checksums is found and set aside', async () => {
  const key = newKey();
  const broker = await startWith(key);
  const client = await openWithTopic(broker);
  for (const text of ['altered', 'sound']) await client.send(FIRST_PARTITION, [text]);
  await broker.close();
  const { file, bytes } = segmentIn(broker.path);
  const kernel = new PrivateKernel();
  const at = kernel.reserve(bytes.length);
  kernel.bytes.set(bytes, at);
  kernel.bytes[at + RecordHeader.originTimestampAt] ^= 1;
  kernel.sealHeader(at);
  fs.writeFileSync(file, kernel.bytes.subarray(at, at + bytes.length));

  const problems = async (keys, repair = false) => {
    const found = [];
    const keyring = new Keyring(keys.map((hex) => Buffer.from(hex, 'hex')));
    await fsck(broker.path, { repair, keyring, onFinding: ({ problem }) => found.push(problem) });
    return found;
  };
  expect([await problems([]), await problems([newKey()])]).toEqual([[], []]);
  expect(await problems([key], true)).toEqual(['Damaged at byte 0: offsets 0 to 0 cannot be read.']);
  expect(await problems([key])).toEqual([]);
});
