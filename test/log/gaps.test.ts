import fs from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { BatchedFrame, RecordHeader } from '../../dist/kernel/layouts.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { writeGapRecord } from '../../dist/kernel/records.js';
import { startRecord } from '../../dist/log/entries.js';
import { fsck } from '../../dist/log/fsck/fsck.js';
import { DirectoryNode } from '../simulation/medium.js';
import { Random } from '../simulation/random.js';
import { SimulatedDisk } from '../simulation/simulated-disk.js';
import { scratchDirectory } from '../support/scratch.js';
import { flipBit, RECORD_BYTES, Rig, range, unsyncedDisk } from './support.js';
import { thin, writeThinned } from './thinning.js';

const kernel = new PrivateKernel();
const isEven = (offset) => offset % 2 === 0;

/** Offsets 0 to 39 in four segments, where `fsck` looks for a MessageLog's. */
async function filledRig() {
  const root = scratchDirectory();
  fs.writeFileSync(join(root, 'galgo-format'), '2\n');
  const rig = await Rig.open({ root, disk: unsyncedDisk, directory: join(root, 'entries') });
  for (let left = 4; left > 0; left--) {
    rig.log.roll();
    rig.write(5, 2);
  }
  await rig.log.sync();
  return rig;
}

async function check({ root }, repair = false) {
  const findings = [];
  const onFinding = ({ state, problem }) => findings.push(`${state}: ${problem}`);
  return { messages: (await fsck(root, { repair, onFinding })).messages, findings };
}

test.each([1, 2, 3])('counts follow rewrites, moves of the start and restarts (seed %i)', async (seed) => {
  const random = new Random(seed);
  const rig = await Rig.open({ disk: unsyncedDisk, segmentBytes: 12_000 });
  let held = [];
  for (let round = 0; round < 10; round++) {
    const from = rig.log.nextOffset;
    rig.write(40, 1 + random.below(6));
    held.push(...range(from, rig.log.nextOffset));
    await rig.log.sync();
    const run = rig.log.sealedSegments.slice(random.below(2)).slice(0, 1 + random.below(3));
    if (run.length > 0) {
      const share = random.pick([0, 2, 9]);
      const isOutside = (offset) => offset < run[0].firstOffset || offset >= run.at(-1).nextOffset;
      held = held.filter((offset) => isOutside(offset) || random.below(10) < share);
      expect(await thin(rig, (offset) => held.includes(offset), run)).toBe(true);
    }
    if (round % 3 === 2) {
      const start = rig.log.firstOffset + random.below(90);
      await rig.log.deleteBefore(start);
      held = held.filter((offset) => offset >= start);
    }
    if (round % 2 === 1) {
      await rig.partition.close();
      if (random.below(2)) for (const index of rig.files('.index')) fs.rmSync(index);
      await rig.start();
      await rig.log.recount();
    }

    const { log } = rig;
    expect([log.messageCount, rig.read(0)]).toEqual([held.length, held]);
    for (let left = 12; left > 0; left--) {
      const offset = random.below(log.nextOffset + 1);
      const later = held.filter((one) => one >= offset).length;
      expect(await log.countFrom(offset)).toBe(later);
      expect(log.estimateFrom(offset)).toBeGreaterThanOrEqual(later);
      const count = 1 + random.below(80);
      const wanted = held.slice(0, held.length - later).at(-count);
      const found = await log.offsetOfLast(count, offset);
      if (wanted === undefined) expect(rig.read(found, 1)).toEqual(held.slice(0, 1));
      else expect(found).toBe(wanted);
    }
  }
});

test('a start knows the count without opening a sealed segment', async () => {
  const rig = await filledRig();
  await thin(rig, isEven, rig.log.sealedSegments.slice(0, 2));
  const opened = [];
  const open = (path, mode) => {
    opened.push(basename(path));
    return unsyncedDisk.open(path, mode);
  };
  await rig.partition.close();
  rig.disk = { ...unsyncedDisk, open };
  await rig.start();
  await rig.log.recount();
  expect([rig.log.messageCount, opened.filter((name) => name.endsWith('.log'))]).toEqual([30, []]);
});

test('an index of version 1 is used as it is, and takes a gap that is appended later', async () => {
  const rig = await Rig.open({ disk: unsyncedDisk });
  rig.write(100);
  await rig.restart();
  const versionOf = () => fs.readFileSync(rig.files('.index')[0]).readUInt32LE(4);
  expect(versionOf()).toBe(1);
  const at = kernel.reserve(96);
  writeGapRecord(kernel.view, at, { firstOffset: 100, span: 1000, timestamp: rig.clock });
  rig.log.append(kernel, [at]);
  rig.write(50);
  rig.log.roll();
  await rig.restart();
  expect([versionOf(), rig.log.messageCount, await rig.log.countFrom(90)]).toEqual([2, 150, 60]);
  expect(rig.read(98, 4)).toEqual([98, 99, 1100, 1101]);
  expect(rig.reports).toEqual([]);
});

test('a scan and a read that a rewrite overtakes lose nothing that it kept', async () => {
  const rig = await filledRig();
  const { log } = rig;
  const span = log.locate(10, 10, Infinity);
  const target = Buffer.alloc(span.bytes);
  const before = fs.readFileSync(span.segment.file.path);
  let release = () => {};
  const gate = new Promise((resolve) => {
    release = resolve;
  });
  rig.disk = {
    ...unsyncedDisk,
    open(path, mode) {
      const file = unsyncedDisk.open(path, mode);
      const read = file.readInBackground.bind(file);
      if (path.endsWith('.log')) file.readInBackground = (...args) => gate.then(() => read(...args));
      return file;
    },
    rename(from, to) {
      unsyncedDisk.rename(from, to);
      if (to.endsWith('.rewrite')) release();
    },
  };
  await rig.restart();
  const seen = [];
  const readers = [
    rig.log.readInBackground(rig.log.locate(10, 10, Infinity), target, 0),
    rig.log.scan(0, ({ view }, at) => seen.push(view.getUint32(at + RecordHeader.firstOffsetAt, true))),
  ];
  await Promise.all([thin(rig, isEven), ...readers]);
  expect(target).toEqual(before);
  expect(seen).toEqual(range(0, 40).filter(isEven));
});

test('a rewrite changes nothing if its segments have left, or if it lacks some offsets', async () => {
  const rig = await filledRig();
  const run = rig.log.sealedSegments;
  writeThinned(rig, run.slice(0, 2), isEven);
  await expect(rig.log.replaceSegments(run)).rejects.toThrow('does not hold offsets 0 to 29');
  writeThinned(rig, run, isEven);
  await rig.log.deleteSegments(1);
  expect(await rig.log.replaceSegments(run)).toBe(false);
  expect([rig.read(0), rig.files('.tmp')]).toEqual([range(10, 40), []]);
});

test('a cut that was planned before a rewrite is refused, and one planned after it holds', async () => {
  const rig = await filledRig();
  const stale = rig.log.cutAt(14);
  await thin(rig, isEven);
  await expect(rig.partition.truncate(stale)).rejects.toThrow('rewritten meanwhile');
  await rig.start();
  await rig.partition.truncate(rig.log.cutAt(14));
  await rig.start();
  rig.write(1);
  expect([rig.log.messageCount, rig.read(0)]).toEqual([8, range(0, 15).filter(isEven)]);
});

test.each([
  ['a rewrite', (rig) => thin(rig, isEven), [0, 2, 4, 6, 7]],
  ['a move of the start', (rig) => rig.log.deleteBefore(3), range(3, 8)],
])('a kill or a power cut at any step of %s leaves all of it or none', async (_, change, after) => {
  const outcomes = new Set();
  for (let calls = 0, hasEnded = false; !hasEnded; calls++) {
    for (let seed = 0; seed < 4; seed++) {
      const random = new Random(calls * 4 + seed);
      const medium = new DirectoryNode();
      const rig = Object.assign(new Rig(), {
        directory: '/p',
        incarnation: 1,
        segmentBytes: 2 * RECORD_BYTES,
      });
      const start = () => {
        rig.disk = new SimulatedDisk(medium, random);
        return rig.disk.finish(rig.start());
      };
      await start();
      rig.write(8);
      await rig.disk.finish(rig.log.sync());
      rig.disk.callsLeft = calls;
      hasEnded = (await rig.disk.finish(change(rig).then(() => true))) === true;
      // A kill first, and then a power cut just after the start that follows it.
      if (seed % 2 === 0) await start();
      medium.cut(random, { landingChance: 0.5, tearingChance: 0.2 });
      await start();
      await rig.disk.finish(rig.log.recount());
      const held = rig.read(0);
      expect(hasEnded ? [after] : [after, range(0, 8)], `call ${calls}, seed ${seed}`).toContainEqual(held);
      expect(rig.log.messageCount).toBe(held.length);
      outcomes.add(held.length);
    }
  }
  expect(outcomes.size).toBe(2);
});

test('a start in mid-segment holds for reads, times, cuts and retention', async () => {
  const rig = await filledRig();
  await rig.log.deleteBefore(15);
  await rig.log.deleteBefore(12);
  await rig.restart();
  const { log } = rig;
  expect([log.firstOffset, log.segmentCount, log.messageCount, rig.read(0, 2)]).toEqual([
    15,
    3,
    25,
    [15, 16],
  ]);
  expect([log.offsetAt(1), await log.offsetAtProducerTime(1)]).toEqual([15, 15]);
  await expect(rig.partition.truncate(log.cutAt(15))).rejects.toThrow('deleted');
  await rig.start();
  await rig.log.enforceRetention({ expiryMs: Infinity, maxBytes: rig.log.sizeBytes - 1 });
  expect(rig.log.firstOffset).toBe(20);
  await rig.log.deleteBefore(Infinity);
  expect([rig.log.firstOffset, rig.log.messageCount]).toEqual([40, 0]);
  expect(await rig.surveyAfterRestarts()).toEqual({ good: [40], damaged: [] });
});

test('fsck counts messages across gaps, finds records after a damaged gap, and mends the mark', async () => {
  const rig = await filledRig();
  rig.write(1, 500);
  rig.write(1);
  rig.log.roll();
  await rig.log.sync();
  await thin(rig, (offset) => offset === 540);
  await rig.partition.close();
  expect(await check(rig)).toEqual({ messages: 1, findings: [] });

  fs.rmSync(rig.files('gaps.1.side')[0]);
  expect((await check(rig, true)).findings).toEqual([expect.stringContaining('repaired: It is missing')]);
  flipBit(rig.files('.log')[0], 20 * 96 + 30);
  const damage = 'Damaged at byte 1920: offsets 40 to 539 cannot be read.';
  expect(await check(rig, true)).toEqual({ messages: 1, findings: [`repaired: ${damage}`] });
  await rig.start();
  expect([rig.read(0), rig.log.messageCount]).toEqual([[540], 1]);
});

test('fsck reads an interrupted rewrite in place of what it replaces, and a repair finishes it', async () => {
  const rig = await filledRig();
  rig.disk = { ...unsyncedDisk, remove: () => Promise.reject(new Error('no removal')) };
  await rig.restart();
  await expect(thin(rig, isEven)).rejects.toThrow('no removal');
  expect(rig.read(0)).toHaveLength(25);
  await rig.partition.close();
  expect(await check(rig)).toEqual({ messages: 25, findings: ['note: A compaction was interrupted.'] });
  await check(rig, true);
  expect([await check(rig), rig.files('.log').length]).toEqual([{ messages: 25, findings: [] }, 2]);
});

test("a search by producers' time finds the first such message, though times go up and down", async () => {
  const random = new Random(7);
  const rig = await Rig.open({ disk: unsyncedDisk, segmentBytes: 10_000 });
  const times = [];
  for (let record = 0; record < 200; record++) {
    const bytes = RecordHeader.sizeBytes + 2 * BatchedFrame.sizeBytes;
    const at = kernel.reserve(bytes);
    kernel.bytes.fill(0, at, at + bytes);
    startRecord(kernel, at, { bytes, firstOffset: times.length, count: 2, timestamp: rig.clock });
    const base = 1 + 10 * record + random.below(300);
    kernel.view.setBigUint64(at + RecordHeader.originTimestampAt, BigInt(base), true);
    for (const frameAt of [at + 80, at + 128]) {
      const delta = random.below(200);
      kernel.view.setUint32(frameAt + BatchedFrame.originDeltaAt, delta, true);
      times.push(base + delta);
    }
    kernel.stampFrames(at);
    rig.log.append(kernel, [at]);
  }
  await rig.log.sync();
  const [oldest] = rig.log.sealedSegments;
  await thin(rig, isEven, [oldest]);
  const isHeld = (offset) => isEven(offset) || offset >= oldest.nextOffset;
  for (const pass of ['reading version-1 records', 'from the index']) {
    await rig.restart();
    rig.reports = [];
    for (let time = 0; time < 2700; time += 97) {
      const wanted = times.findIndex((one, offset) => one >= time && isHeld(offset));
      expect(await rig.log.offsetAtProducerTime(time), pass).toBe(wanted < 0 ? 400 : wanted);
    }
  }
  expect(rig.reports).toEqual([]);
});
