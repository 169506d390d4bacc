import { existsSync, mkdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { codeOf, range, SETTINGS, startRig, until } from './rig.js';

const COMPACTED = { segmentBytes: 2000, compaction: { minAgeMs: 0, tombstoneMs: 0, deletes: false } };

function flipByte(path, position) {
  const bytes = readFileSync(path);
  bytes[position] ^= 1;
  writeFileSync(path, bytes);
}

async function sendEach(node, serials, bytes = 400) {
  for (const serial of serials) await node.send([{ serial, bytes }]);
}

test('a wiped copy is refilled from where the leader starts, with the producers and ids that have left the log', async () => {
  const [rig, a, , c] = await startRig({ settings: { segmentBytes: 1000, deduplicate: true } });
  const first = (node) => node.send([1], { producer: { id: 3, sequence: 0 } });
  await first(a);
  await sendEach(a, range(2, 12));
  await a.partition.storeOffset(1, 8, true);
  await a.partition.deleteBefore(6);
  const { epochs } = await a.partition.position(1, []);
  await rig.stop(c);
  rig.stand({ 3: 'outOfSync' });
  rmSync(c.directory, { recursive: true });
  await rig.start(c);
  await rig.admit(c);
  expect(c.segments()).toEqual(a.segments());

  await rig.stop(c);
  await rig.start(c);
  rig.elect(c);
  expect([await first(c), await c.send([2]), await c.serials()]).toMatchObject([
    0,
    { firstOffset: 1 },
    range(7, 12),
  ]);
  expect(await c.partition.position(1, epochs)).toMatchObject({ agreedEnd: 11, storedNext: 9 });
});

test('a refill keeps to its rate while sends go on, and hurries once writes wait for it', async () => {
  const replication = { refillBytesPerSecond: 1000, windowBytes: 400_000 };
  const [rig, a, , c] = await startRig({ replication });
  rig.disconnect(c);
  rig.stand({ 3: 'outOfSync' });
  await Promise.all(range(1, 301).map((serial) => a.send([{ serial, bytes: 10_000 }])));
  rig.connect(c);
  await until(async () => expect(await c.logEnd()).toBeGreaterThan(0));
  await sendEach(a, range(301, 321));
  expect(await c.logEnd()).toBeLessThan(60);
  expect(await a.replication.lags()).toMatchObject([{ node: 3, isAttached: true }]);
  rig.stand({ 3: 'joining' });
  await a.reported('joined', 3);
  expect([await c.logEnd(), await a.replication.lags()]).toEqual([320, []]);
});

test('a refill does not make messages younger', async () => {
  const [rig, a, , c] = await startRig();
  rig.disconnect(c);
  rig.stand({ 3: 'outOfSync' });
  await a.send([1]);
  await setTimeout(1500);
  rig.connect(c);
  await rig.admit(c);
  rig.elect(c);
  await c.reported('serving');
  await c.partition.configure({ ...SETTINGS, expiryMs: 1500 });
  await c.partition.shrinkTo(Infinity);
  expect(await c.serials()).toEqual([]);
});

test('every copy compacts, and one that missed a tombstone does not bring its key back', async () => {
  const [rig, a, b, c] = await startRig({ settings: COMPACTED });
  const put = (serial, key, isTombstone) =>
    a.send([{ serial, key, isTombstone, bytes: isTombstone ? 0 : 400 }]);
  await put(1, 'gone');
  await put(2, 'kept');
  rig.disconnect(c);
  rig.stand({ 3: 'outOfSync' });
  for (const serial of range(3, 12)) await put(serial, 'busy');
  await put(12, 'gone', true);
  expect(await a.partition.compact()).toMatchObject({ removedMessages: 10 });
  await until(() => expect(b.partition.messageCount).toBe(2));
  rig.connect(c);
  await rig.admit(c);
  rig.elect(c);
  expect(await c.serials()).toEqual([2, 11]);
  expect((await c.partition.position(1, [])).tombstoneHorizon).toBe(12);
});

test('a copy that ends inside a gap of the leader goes on from its start', async () => {
  const compaction = { ...COMPACTED.compaction, tombstoneMs: 1e9 };
  const [rig, a, , c] = await startRig({ settings: { ...COMPACTED, compaction } });
  const put = (serial, key) => a.send([{ serial, key }]);
  for (const serial of range(1, 4)) await put(serial, serial === 1 ? 'first' : 'busy');
  rig.disconnect(c);
  rig.stand({ 3: 'outOfSync' });
  for (const serial of range(4, 8)) await put(serial, 'busy');
  await a.partition.compact();
  rig.connect(c);
  await rig.admit(c);
  rig.elect(c);
  expect(await c.serials()).toEqual([1, 7]);
});

test.each([
  ['a flipped bit in a message', (paths) => flipByte(paths[1], 300)],
  ['a flipped bit in a header', (paths) => flipByte(paths[1], 20)],
  ['a sealed segment that has lost its end', (paths) => truncateSync(paths[1], 700)],
  ['a sealed segment that is gone', (paths) => rmSync(paths[1])],
])('%s is mended by the read that finds it', async (_, damage) => {
  const [rig, a] = await startRig({ settings: { segmentBytes: 1500 } });
  await sendEach(a, range(1, 12));
  await rig.stop(a);
  damage(a.segmentPaths());
  await rig.start(a);
  rig.elect(a);
  expect(await a.serials()).toEqual(range(1, 12));
  expect(a.logs.join()).toMatch(/Mended offsets/);

  // Alone, it can only read its own files.
  await rig.stop(a);
  await a.start();
  a.assign({ kind: 'leader', epoch: 9, followers: [], minCopies: 1 });
  expect(await a.serials()).toEqual(range(1, 12));
});

test('a follower mends what its recovery finds', async () => {
  const [rig, a, b] = await startRig();
  await sendEach(a, range(1, 6));
  await rig.stop(b);
  truncateSync(b.segmentPaths()[0], 700);
  await rig.start(b);
  await until(() => expect(b.logs.join()).toMatch(/Mended offsets \d to 4/));
  await rig.stop(a);
  rig.elect(b, { 1: 'outOfSync' });
  expect([await b.serials(), b.logs.at(-1)]).toEqual([
    range(1, 6),
    expect.stringMatching(/to 4 .* from node 1/),
  ]);
});

test('damage that the others have compacted differently makes a leader give way, and is refilled', async () => {
  const compaction = { ...COMPACTED.compaction, tombstoneMs: 1e9 };
  const [rig, a, b, c] = await startRig({ settings: { ...COMPACTED, compaction } });
  for (const serial of range(1, 6)) await a.send([{ serial, key: serial === 1 ? 'first' : 'busy' }]);
  await rig.stop(a);
  rig.elect(b, { 1: 'outOfSync' });
  await b.partition.compact();
  // It compacts after its leader, and until then its records would fit.
  await until(() => expect(c.segments()).toEqual(b.segments()));
  flipByte(a.segmentPaths()[0], 700);
  await rig.start(a);
  rig.elect(a);
  expect(await codeOf(a.serials())).toBe('cannotReadMessage');
  await a.reported('unfit');
  rig.elect(b, { 1: 'outOfSync' });
  await rig.admit(a);
  rig.elect(a);
  expect(await a.serials()).toEqual([1, 5]);
});

test.each(['compacted them itself', 'was sent them compacted'])(
  'a copy gets values back when those that replaced them are undone, if it %s',
  async (how) => {
    const [rig, a, b, c] = await startRig({ settings: COMPACTED });
    const compactsItself = how.endsWith('itself');
    for (const serial of [1, 2]) await a.send([{ serial, key: `key ${serial}` }]);
    await rig.stop(b);
    rig.stand({ 2: 'outOfSync' });
    await a.send([{ serial: 3, key: 'key 1' }]);
    await a.partition.compact();
    if (!compactsItself) {
      await rig.stop(c);
      rmSync(c.directory, { recursive: true });
      rig.stand({ 2: 'outOfSync', 3: 'outOfSync' });
      await rig.start(c);
      await a.reported('caughtUp', 3);
      rig.stand({ 2: 'outOfSync', 3: 'joining' });
      await a.reported('joined', 3);
    }
    const [copy, other] = compactsItself ? [a, c] : [c, a];
    for (const node of [a, c]) await rig.stop(node);
    rmSync(other.directory, { recursive: true });
    // As after a loss of power, which took the last message from the one that comes to lead.
    for (const node of [b, a, c]) await rig.start(node);
    rig.elect(b, { [copy.id]: 'outOfSync' });
    await rig.admit(copy);
    rig.elect(copy);
    expect(await copy.serials()).toEqual([1, 2]);
  },
);

test('damage that no copy can mend fails the read, and nothing is cut', async () => {
  const [rig, a, b, c] = await startRig();
  await sendEach(a, range(1, 4));
  for (const node of [a, b, c]) await rig.stop(node);
  for (const node of [a, b, c]) flipByte(node.segmentPaths()[0], 800);
  for (const node of [a, b, c]) await rig.start(node);
  rig.elect(a);
  expect(await codeOf(a.poll({ value: 1 }))).toBe('cannotReadMessage');
  expect([(await a.poll({ value: 2 })).length, await b.logEnd()]).toEqual([1, 3]);
});

test('a leader that has lost its files cuts nobody, and asks to be replaced', async () => {
  const [rig, a, b, c] = await startRig();
  await sendEach(a, range(1, 4));
  await rig.stop(a);
  rmSync(a.directory, { recursive: true });
  await rig.start(a);
  rig.elect(a);
  await a.reported('unfit');
  expect([await codeOf(a.send([9])), await codeOf(a.poll())]).toEqual(['notLeader', 'notLeader']);
  expect([await b.logEnd(), await c.logEnd()]).toEqual([3, 3]);
});

test('a copy that has lost its oldest segment is refilled, and takes nothing from the others', async () => {
  const [rig, a, b] = await startRig({ settings: { segmentBytes: 1000 } });
  await sendEach(a, range(1, 8));
  await rig.stop(b);
  rmSync(b.segmentPaths()[0]);
  await rig.start(b);
  await a.send([8]);
  expect(a.reports.findLast(({ node }) => node === 2).kind).toBe('lagging');
  await rig.admit(b);
  expect([b.segments(), await a.serials()]).toEqual([a.segments(), range(1, 9)]);
});

test.each([false, true])(
  'a leader that has lost its oldest segment takes it from nobody, and gives way (archiving was once on: %s)',
  async (hasArchived) => {
    const [rig, a, b, c] = await startRig({ settings: { segmentBytes: 1000 }, hasArchived });
    await sendEach(a, range(1, 10));
    await a.partition.deleteSegments(1);
    const kept = await a.serials();
    for (const node of [a, b, c]) await rig.stop(node);
    rmSync(a.segmentPaths()[0]);
    for (const node of [a, b, c]) await rig.start(node);
    rig.elect(a);
    await a.reported('unfit');
    expect([await codeOf(a.send([99])), await codeOf(a.poll())]).toEqual(['notLeader', 'notLeader']);
    rig.elect(b, { 1: 'outOfSync' });
    await rig.admit(a);
    rig.elect(a);
    expect(await a.serials()).toEqual(kept);
  },
);

test('a copy that missed a purge is purged, even after all have restarted', async () => {
  const [rig, a, b, c] = await startRig();
  await sendEach(a, range(1, 4));
  await rig.stop(c);
  rig.stand({ 3: 'outOfSync' });
  await a.partition.purge();
  for (const node of [a, b]) await rig.stop(node);
  for (const node of [a, b, c]) await rig.start(node);
  rig.elect(b, { 3: 'outOfSync' });
  await rig.admit(c);
  rig.elect(c);
  expect(await c.serials()).toEqual([]);
});

test.each([
  ['lost', (path) => rmSync(path)],
  ['damaged', (path) => flipByte(path, 34)],
])("a leader whose offsets' journal is %s takes its followers' offsets", async (_, damage) => {
  const [rig, a, b] = await startRig();
  await sendEach(a, range(1, 4));
  for (const key of [1, 2]) await a.partition.storeOffset(key, key, true);
  await rig.stop(a);
  damage(`${a.directory}/offsets.1.journal`);
  await rig.start(a);
  for (const node of [a, b]) {
    rig.elect(node);
    const positions = await Promise.all([1, 2].map((key) => node.partition.position(key, [])));
    expect(positions).toMatchObject([{ storedNext: 2 }, { storedNext: 3 }]);
  }
});

test('records that are damaged on the way are refused, and sent again', async () => {
  const [rig, a, b] = await startRig({ replication: { lagMs: 400 } });
  await a.send([1]);
  const wire = rig.wire(a, b);
  wire.tamper = (bytes) => {
    if (bytes.length < 5000) return;
    bytes[4000] ^= 1;
    wire.tamper = undefined;
  };
  expect(await a.send([{ serial: 2, bytes: 5000 }])).toBe(1);
  expect(b.logs.join()).toMatch(/came damaged from node 1/);
  rig.elect(b);
  await b.reported('serving');
  expect(await b.serials()).toEqual([1, 2]);
});

test('a copy whose disk refuses a write says so at once, and returns when it can write again', async () => {
  const [rig, a, b] = await startRig({ replication: { lagMs: 400 } });
  const block = ({ directory }) => {
    mkdirSync(dirname(directory), { recursive: true });
    writeFileSync(directory, '');
  };
  block(a);
  expect(await codeOf(a.send([1]))).toBe('cannotWriteToFile');
  await a.reported('unfit');
  rig.elect(b);
  await b.reported('serving');
  const sending = b.send([1]);
  await b.reported('lagging', 1);
  rig.stand({ 1: 'outOfSync' });
  expect(await sending).toBe(0);
  rmSync(a.directory);
  await rig.admit(a);
  expect(await a.logEnd()).toBe(1);
});

test('a copy that is removed gives its files back', async () => {
  const [rig, a, , c] = await startRig();
  await a.send([1]);
  rig.stand({ 3: 'outOfSync' });
  c.assign({ kind: 'removed' });
  expect([await c.logEnd(), existsSync(c.directory), await a.send([2])]).toEqual([0, false, 1]);
});
