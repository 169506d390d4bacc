import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { codeOf, idsOf, range, startRig, until } from './rig.js';

const isPending = async (promise, node) => {
  let isSettled = false;
  codeOf(promise).then(() => (isSettled = true));
  await node.logEnd();
  await node.logEnd();
  return !isSettled;
};

test('a send is answered and seen only once every in-sync copy has it, and only the leader takes calls', async () => {
  const [rig, a, b, c] = await startRig();
  expect(await a.send([1, 2])).toBe(0);
  expect(
    await Promise.all(
      [b.send([9]), b.poll(), b.partition.storeOffset(1, 0, false), b.partition.purge()].map(codeOf),
    ),
  ).toEqual(Array(4).fill('notLeader'));

  rig.wire(a, c).hold();
  const sending = a.send([3]);
  await until(async () => expect(await b.logEnd()).toBe(3));
  expect([await isPending(sending, a), await a.serials(), a.partition.nextOffset]).toEqual([true, [1, 2], 2]);
  const ownPoll = a.poll({ clientId: 1 });
  const heldPoll = a.poll({ value: 2 }, { waitMs: 20_000, minCount: 1 });
  rig.wire(a, c).hold(false);
  expect([await sending, (await ownPoll).length, (await heldPoll).length]).toEqual([2, 3, 1]);
});

test('a leader that follows for a while serves what it was sent meanwhile', async () => {
  const [rig, a, b] = await startRig();
  await a.poll();
  await a.send([1]);
  rig.elect(b);
  await b.send([2]);
  rig.elect(a);
  await a.send([3]);
  expect(await a.serials()).toEqual([1, 2, 3]);
});

test('a deposed leader acknowledges nothing, and its tail is cut when it returns', async () => {
  const [rig, a, b, c] = await startRig();
  await a.send([1]);
  const { epochs } = await a.partition.position(5, []);
  rig.elect(b, { 1: 'outOfSync' }, [c]);
  await b.reported('serving');
  const stale = codeOf(a.send([66]));
  expect(await b.send([2, 3])).toBe(1);
  a.assign({ kind: 'follower', epoch: rig.epoch, leader: b.id });
  expect(await stale).not.toBe('done');
  await rig.admit(a);

  rig.elect(a);
  expect(await a.serials()).toEqual([1, 2, 3]);
  expect((await a.partition.position(5, epochs)).agreedEnd).toBe(1);
  await a.partition.commit(5, 1, epochs.at(-1).epoch);
});

test('what only some copies have is undecided for its sender, and stored once when it is sent again', async () => {
  const [rig, a, b, c] = await startRig();
  const sendBatch = (node, sequence) => node.send([sequence + 1], { producer: { id: 7, sequence } });
  await sendBatch(a, 0);
  rig.wire(a, c).hold();
  const first = codeOf(sendBatch(a, 1));
  await until(async () => expect(await b.logEnd()).toBe(2));
  rig.wire(a, b).hold();
  const second = codeOf(sendBatch(a, 2));
  const waiting = codeOf(a.poll({ value: 1 }, { waitMs: 20_000, minCount: 1 }));
  await until(async () => expect(await a.logEnd()).toBe(3));
  rig.disconnect(a);

  // The new leader shows nothing, and answers no repeat, until its follower has its whole log.
  rig.wire(b, c).hold();
  rig.elect(b, { 1: 'outOfSync' });
  expect([await first, await second, await waiting]).toEqual([
    'outcomeUnknown',
    'outcomeUnknown',
    'notLeader',
  ]);
  const [read, repeat] = [b.poll(), sendBatch(b, 1)];
  expect([await isPending(read, b), await isPending(repeat, b)]).toEqual([true, true]);
  rig.wire(b, c).hold(false);
  expect([(await read).length, await repeat]).toEqual([2, 1]);

  // The old leader forgets the batch that is cut from it.
  await b.send([50]);
  rig.connect(a);
  await rig.admit(a);
  rig.elect(a);
  expect([await sendBatch(a, 1), await sendBatch(a, 2), await a.serials()]).toEqual([1, 3, [1, 2, 50, 3]]);
});

test('a follower that has evicted a producer knows its resend when it leads', async () => {
  const [rig, a, b] = await startRig({ limits: { tableBytes: 32 * 1024 }, partitionCount: 2 });
  const resend = (node) => node.send([1], { producer: { id: 1, sequence: 0 } });
  await resend(a);
  for (const id of range(2, 20))
    await a.send([id], { producer: { id, sequence: 0 }, partition: a.partitions[1] });
  rig.elect(b);
  expect([await resend(b), await b.serials()]).toEqual([0, [1]]);
});

test('with too few copies nothing is stored, and reads go on', async () => {
  const [rig, a, b, c] = await startRig();
  await a.send([1]);
  rig.disconnect(c);
  expect(await a.reported('lagging', 3)).toMatchObject({ epoch: 1, partition: idsOf(0) });
  const held = a.send([2]);
  expect([await isPending(held, a), await a.logEnd(), await a.serials()]).toEqual([true, 1, [1]]);
  rig.stand({ 3: 'outOfSync' });
  expect(await held).toBe(1);
  expect(await a.replication.lags()).toEqual([
    { partition: idsOf(0), node: 3, offsetCount: 1, isAttached: false },
  ]);

  rig.disconnect(b);
  const writes = [a.send([3]), a.partition.storeOffset(1, 0, false), a.poll({ autoCommit: true })];
  expect(await Promise.all(writes.map(codeOf))).toEqual(Array(3).fill('tooFewCopies'));
  expect([await a.logEnd(), await a.serials(), await a.partition.storedOffset(1)]).toEqual([
    2,
    [1, 2],
    undefined,
  ]);
  a.reports.length = 0;
  rig.connect(b);
  expect(await a.reported('joined', 2)).toMatchObject({ incarnation: 20 });
  expect(await a.send([3])).toBe(2);
});

test('a leader whose followers are all being admitted holds sends, and does not refuse them', async () => {
  const [rig, , b] = await startRig();
  rig.elect(b, { 1: 'joining', 3: 'joining' });
  const sending = b.send([1]);
  await b.reported('joined', 3);
  expect([await isPending(sending, b), await b.logEnd()]).toEqual([true, 0]);
  rig.stand({ 1: 'joining' });
  expect(await sending).toBe(0);
});

test('a silent copy is reported, and the writes that wait for it fail in the end', async () => {
  const [rig, a, , c] = await startRig({ replication: { lagMs: 400, writeTimeoutMs: 800 } });
  rig.wire(c, a).hold();
  const stored = codeOf(a.send([1]));
  await a.reported('lagging', 3);
  const held = codeOf(a.send([2]));
  expect([await stored, await held, await a.logEnd()]).toEqual(['outcomeUnknown', 'tooFewCopies', 1]);
});

test('a resigning leader finishes the writes in flight and refuses new ones', async () => {
  const [rig, a, b, c] = await startRig({ settings: { persistMessages: true, persistOffsets: true } });
  await a.send([1]);
  rig.wire(c, a).hold();
  const inFlight = [a.send([2]), a.partition.storeOffset(4, 0, true)];
  rig.stand({}, { isResigning: true });
  expect([await codeOf(a.send([3])), await a.serials()]).toEqual(['notLeader', [1]]);
  expect(a.reports.map(({ kind }) => kind)).not.toContain('drained');
  rig.wire(c, a).hold(false);
  await a.reported('drained');
  rig.elect(b);
  expect([await Promise.all(inFlight), await b.serials()]).toEqual([
    [1, undefined],
    [1, 2],
  ]);
  expect(await b.partition.storedOffset(4)).toBe(0);
});

test('stored offsets, fences, deletions and purges outlast their leader', async () => {
  const settings = { segmentBytes: 1000, deduplicate: true };
  const [rig, a, b, c] = await startRig({ settings, limits: { keys: [Buffer.alloc(32, 1)] } });
  for (const serial of range(1, 13)) await a.send([{ serial, bytes: 400 }]);
  const named = { name: 'billing', nextOffset: 4, leaderEpoch: 3, metadata: 'kept' };
  await a.partition.storeNamedOffset(1, named);
  await a.partition.storeOffset(2, 5, true);
  await a.partition.deleteOffset(2);
  await a.poll({ strategy: 'next', consumerKey: 3, autoCommit: true, generation: 8 }, { count: 7 });
  await a.partition.deleteSegments(1);
  await a.partition.deleteBefore(5);
  expect([b.segments(), c.segments()]).toEqual([a.segments(), a.segments()]);

  rig.elect(b);
  expect((await b.partition.namedOffsets(1, 2)).offsets).toEqual([named]);
  expect([await b.partition.storedOffset(2), await b.partition.storedOffset(3)]).toEqual([undefined, 6]);
  expect(await codeOf(b.partition.storeOffset(3, 0, true, 7))).toBe('partitionNotOwned');
  expect([await b.serials(), await b.send([12])]).toMatchObject([range(6, 13), { firstOffset: 11 }]);

  // One copy is away meanwhile.
  rig.disconnect(a);
  rig.stand({ 1: 'outOfSync' });
  await b.partition.purge();
  rig.connect(a);
  await rig.admit(a);
  for (const [node, serial] of [
    [c, 11],
    [a, 12],
  ]) {
    rig.elect(node);
    expect([await node.partition.storedOffset(3), await node.send([serial])]).toEqual([
      undefined,
      serial + 1,
    ]);
  }
  expect(await a.serials()).toEqual([11, 12]);
});

test("only the leader applies retention, and the copies' segments follow", async () => {
  const [, a, b] = await startRig({ settings: { segmentBytes: 1000 } });
  for (const serial of range(1, 9)) await a.send([{ serial, bytes: 400 }]);
  await b.partition.shrinkTo(0);
  expect(b.segments().length).toBe(4);
  await a.partition.shrinkTo(2500);
  expect(a.partition.firstOffset).toBe(4);
  await until(() => expect(b.segments()).toEqual(a.segments()));
});

test.each([
  ['plain', {}, {}],
  ['compressed and encrypted', { compress: true }, { keys: [Buffer.alloc(32, 2)] }],
])('%s batches of every size arrive as stored, through a small window', async (_, settings, limits) => {
  const [rig, a, b, c] = await startRig({ settings, limits, replication: { windowBytes: 300_000 } });
  let next = 1;
  const batchOf = (count) => range(0, count).map(() => ({ serial: next++, bytes: 10_000 }));
  rig.wire(a, c).hold();
  const sends = [40, 1, 1, 3, 1200, 1, 30, 1].map((count) => a.send(batchOf(count)));
  await until(async () => expect(await b.logEnd()).toBeGreaterThan(0));
  expect(await a.logEnd()).toBeLessThan(1277);
  rig.wire(a, c).hold(false);
  expect(await Promise.all(sends)).toEqual([0, 40, 41, 42, 45, 1245, 1246, 1276]);
  const bodyOf = (node) => readFileSync(node.segmentPaths()[0]).subarray(80, 10_000);
  expect([c.segments(), bodyOf(c)]).toEqual([a.segments(), bodyOf(a)]);
  rig.elect(c);
  expect(await c.serials()).toEqual(range(1, next));
});

test('a thousand idle partitions change leaders without touching the disk', async () => {
  const [rig, a, b, c] = await startRig({ partitionCount: 1000 });
  rig.elect(b);
  await until(() => expect(b.reports.filter(({ kind }) => kind === 'serving').length).toBe(1000));
  expect([a, b, c].filter(({ path }) => existsSync(join(path, 'streams')))).toEqual([]);
});
