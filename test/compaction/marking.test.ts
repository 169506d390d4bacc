import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Batch } from '../../dist/client/index.js';
import { FrameFormat, Verdict } from '../../dist/kernel/layouts.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { CompactionHistory } from '../../dist/log/compaction/history.js';
import { Marker } from '../../dist/log/compaction/marker.js';
import { planRuns } from '../../dist/log/compaction/plan.js';
import { drain, Workspace } from '../../dist/log/compaction/workspace.js';
import { Keyring } from '../../dist/log/keyring.js';
import { nodeDisk } from '../../dist/log/node-disk.js';
import { recordAt } from '../../dist/log/packed-record.js';
import { flipBit, range } from '../log/support.js';
import { scratchDirectory } from '../support/scratch.js';

const kernel = new PrivateKernel();

function recordOf(messages) {
  const { bytes } = Batch.of(messages);
  const at = kernel.reserve(bytes.length);
  kernel.bytes.set(bytes, at);
  return recordAt(kernel, kernel.admit(FrameFormat.keyed, at, at + bytes.length, messages.length, 0, 1));
}

function workspace(options) {
  const spillPath = join(scratchDirectory(), 'spill');
  const work = new Workspace({
    disk: nodeDisk,
    keyring: new Keyring(),
    spillPath,
    memoryBytes: 4096,
    ...options,
  });
  onTestFinished(() => work.close());
  return work;
}

function markerWith(work, messages) {
  const marker = new Marker(work);
  for (let at = 0; at < messages.length; at += 50) marker.add(recordOf(messages.slice(at, at + 50)));
  return marker;
}

function verdictsOf(work, messages) {
  const verdicts = drain(markerWith(work, messages).finish());
  return [...work.spill.chunks(verdicts)].flatMap((chunk) => [...chunk]);
}

function modelOf(messages) {
  const lastOf = new Map(messages.map(({ key }, index) => [key, index]));
  return messages.map(({ key, deleted }, index) => {
    if (key !== undefined && lastOf.get(key) !== index) return Verdict.superseded;
    return deleted ? Verdict.lastTombstone : Verdict.last;
  });
}

/** Keys come round again in a scattered order. Some messages have none, and some are tombstones. */
const history = (count, keyOf) =>
  range(0, count).map((index) => {
    const key = keyOf(Math.imul(index, 0x9e3779b1) >>> 8);
    return index % 41 === 0
      ? { payload: 'v' }
      : index % 7 === 0
        ? { key, deleted: true }
        : { key, payload: 'v' };
  });

test.each([
  ['that fit in memory', { memoryBytes: 1 << 20 }, history(3000, (pick) => `k${pick % 900}`)],
  ['that spill twice', { memoryBytes: 1024 }, history(12_000, (pick) => `key number ${pick % 5000}`)],
  [
    'whose hashes all collide',
    { hashBits: 0 },
    history(2000, (pick) => `a long shared prefix ${pick % 500}`),
  ],
  ['that differ only in length', { hashBits: 0 }, history(600, (pick) => '\0'.repeat(1 + (pick % 100)))],
  ['of the greatest length', {}, history(60, (pick) => `${pick % 20}`.padStart(65_535, 'k'))],
])('only the last message is kept of keys %s', (_, options, messages) => {
  const verdicts = verdictsOf(workspace(options), messages);
  expect(verdicts).toEqual(modelOf(messages));
  expect(verdicts).toContain(Verdict.superseded);
});

test('keys that fill the table a hundred times over are spilled twice at most', () => {
  const work = workspace({ memoryBytes: 16 * 1024 });
  const messages = range(0, 25_600).map((index) => ({ key: `${index}`.padStart(100, 'k'), payload: 'v' }));
  verdictsOf(work, messages);
  const timesSpilled = work.spill.sizeBytes / (messages.length * 100);
  expect(timesSpilled).toBeGreaterThan(1);
  expect(timesSpilled).toBeLessThan(2);
});

test('spilled keys are encrypted if records are', () => {
  const messages = history(2000, (pick) => `secret ${pick % 700}`);
  const spilled = [[], [Buffer.alloc(32, 1)]].map((keys) => {
    const work = workspace({ keyring: new Keyring(keys) });
    expect(verdictsOf(work, messages)).toEqual(modelOf(messages));
    return readFileSync(work.options.spillPath).includes('secret');
  });
  expect(spilled).toEqual([true, false]);
});

test('a damaged scratch file fails the pass instead of misjudging a message', () => {
  const work = workspace({});
  const marker = markerWith(
    work,
    history(2000, (pick) => `k${pick % 700}`),
  );
  const steps = marker.finish();
  flipBit(work.options.spillPath, 20);
  expect(() => drain(steps)).toThrow(/did not read back/);
});

test('small neighbours are merged, but not across damage, the segment size or too long a time', () => {
  const MiB = 1 << 20;
  const plan = (segments, limits = {}) =>
    planRuns(
      segments.map(([mebibytes, removableCount, fault], index) => ({
        firstOffset: index,
        sizeBytes: mebibytes * MiB,
        messageCount: 10,
        removableCount,
        firstTimestamp: index,
        lastTimestamp: index,
        fault,
      })),
      { segmentBytes: 100 * MiB, maxTimeSpan: Infinity, ...limits },
    ).map((run) => run.map(({ firstOffset }) => firstOffset).join(''));
  expect(
    plan([
      [90, 0],
      [1, 0],
      [100, 10],
      [1, 0],
    ]),
  ).toEqual(['123']);
  expect(
    plan([
      [100, 4],
      [100, 5],
      [100, 6],
    ]),
  ).toEqual(['0', '12']);
  expect(
    plan([
      [1, 1],
      [1, 1, 'damaged'],
      [1, 0],
    ]),
  ).toEqual(['0']);
  expect(
    plan(
      [
        [1, 0],
        [1, 0],
        [1, 0],
        [1, 0],
      ],
      { maxTimeSpan: 1 },
    ),
  ).toEqual(['01', '23']);
});

test('after many passes, a tombstone expires a little late and never early', () => {
  const written = new CompactionHistory(undefined, 0);
  for (let pass = 1; pass <= 5000; pass++) written.cleaned.note(pass, pass);
  const history = new CompactionHistory(written.encode(), 5000);
  expect(written.encode().length).toBeLessThan(2048);
  for (const age of [1, 10, 100, 1000, 3000]) {
    expect(history.cleaned.offsetAt(5000 - age)).toBeLessThanOrEqual(5000 - age);
    expect(history.cleaned.offsetAt(5000 - age)).toBeGreaterThanOrEqual(5000 - age * 1.5);
  }
});
