import { expect, test } from 'vitest';
import { NEXT, Stage, valuesOf, WAITING } from './stage.js';

const startStage = (settings = [{}], limits = {}) => new Stage(settings, limits, 3).start();
const ringBytesOf = ({ pool }, port) => pool.readShards()[0].ports[port].requestRingBytes;
const windowBytesOf = ({ pool }) => new Int32Array(pool.portSetup(0).windowBytes)[0];

/** The shard has shared a window of the first ten messages with `port`. */
async function shareWindow(stage, index, port) {
  stage.poll(index, 0, { port });
  await stage.run(5);
  stage.poll(index, 1, { port });
  await stage.run(5);
}

test('a port that does not take its replies holds up no other, and loses none', async () => {
  const stage = await startStage();
  stage.process.portThreads[1].isStopped = true;
  const crowd = Array.from({ length: 300 }, () => stage.await(stage.byPort[1][0].position(1, [])));
  await stage.run();
  const other = stage.send(0, { port: 2 });
  await stage.run();
  expect([ringBytesOf(stage, 1) > 0, ...valuesOf(other, crowd[0])]).toEqual([true, 0, WAITING]);

  stage.process.portThreads[1].isStopped = false;
  await stage.run();
  expect(valuesOf(...crowd)).not.toContain(WAITING);
});

test("a send passes a busy port's, and waits for its partition's opening if it has passed that", async () => {
  const stage = await startStage();
  for (let count = 0; count < 600; count++) stage.send(0);
  const [opened, attached] = stage.process.open({ ...stage.specs[0], partitionId: 1 });
  const early = stage.send(1, { port: 1 });
  const passing = stage.send(0, { port: 2 });
  const found = [stage.await(opened.opened), stage.await(attached.opened)];
  await stage.run();
  expect(valuesOf(early, ...found)).toEqual([0, ...Array(2).fill({ nextOffset: 0, rewoundKeys: [] })]);
  expect(passing.value).toBeLessThanOrEqual(256);
});

test('a call for a destroyed partition reaches neither it nor the one that has its row now', async () => {
  const stage = await startStage();
  stage.refusals = ['partitionNotFound'];
  const [first] = stage.partitions;
  stage.await(first.destroy());
  await stage.run();
  const [second] = stage.process.open({ ...stage.specs[0], incarnation: 2 });
  const late = stage.send(0, { port: 1 });
  const attached = stage.await(stage.process.ports[2].attach(stage.specs[0], first.placement).opened);
  await stage.run();
  expect(second.placement.row).toBe(first.placement.row);
  expect([...valuesOf(late, attached), second.nextOffset]).toEqual(['partitionNotFound', undefined, 0]);
});

test('a receipt lists duplicates when deduplication was switched on through another port', async () => {
  const stage = await startStage();
  stage.await(stage.partitions[0].configure({ ...stage.specs[0].settings, deduplicate: true }));
  await stage.run();
  stage.send(0, { port: 1, serials: [1] });
  const repeat = stage.send(0, { port: 1, serials: [2, 1] });
  await stage.run();
  expect(repeat.value).toEqual({ firstOffset: 1, duplicates: [{ index: 1, offset: 0 }] });
});

test('a flush waits for untaken calls, keeps its order, and sends nothing for a held poll', async () => {
  const stage = await startStage();
  const port = stage.process.ports[1];
  stage.poll(0, 5, { port: 1, waitMs: 60_000 });
  await stage.run();
  await port.flushed();
  expect(ringBytesOf(stage, 1)).toBe(0);

  stage.send(0, { port: 1 });
  const seen = [];
  port.flushed().then(() => seen.push(['first', stage.partitions[0].nextOffset]));
  await stage.process.machine.runUntil(() => ringBytesOf(stage, 1) === 0, 100);
  port.flushed().then(() => seen.push(['second', stage.partitions[0].nextOffset]));
  await stage.run();
  expect(seen).toEqual([
    ['first', 1],
    ['second', 1],
  ]);
});

test.each([
  ['purged', (partition) => partition.purge(), [11]],
  ['cut off', (partition) => partition.truncate(0), [13]],
])("a port's window does not serve what another port has %s", async (_, remove, expected) => {
  const stage = await startStage();
  stage.send(0, { count: 10 });
  await stage.run();
  await shareWindow(stage, 0, 1);
  expect(stage.poll(0, 2, { port: 1 }).value).toEqual([3]);

  const removal = stage.await(remove(stage.partitions[0]));
  await stage.process.machine.runUntil(() => 'value' in removal, 100);
  stage.send(0, { count: 10 });
  await stage.run(20);
  expect(windowBytesOf(stage)).toBeGreaterThan(0);
  const polled = stage.poll(0, 2, { port: 1 });
  await stage.run(20);
  expect(polled.value).toEqual(expected);
});

test("the windows of all ports together take a fifth of a shard's reply memory at most", async () => {
  const stage = await startStage([{}], { replyBytes: 160 * 1024 });
  stage.send(0, { count: 10, bytes: 2000 });
  await stage.run();
  for (const port of [0, 1, 2]) await shareWindow(stage, 0, port);
  const polls = [0, 1, 2].map((port) => stage.poll(0, 2, { port }));
  expect(valuesOf(...polls)).toEqual([[3], WAITING, WAITING]);
  await stage.run(1000);
  expect(windowBytesOf(stage)).toBe(0);
});

test("a new owner's first call ends the former owner's held reads and refuses its commits", async () => {
  const stage = await startStage([{}, {}]);
  stage.refusals = ['partitionNotOwned'];
  const [former, next] = [stage.byPort[1][0], stage.byPort[2][0]];
  const held = stage.poll(0, 0, { port: 1, waitMs: 60_000, query: { ...NEXT, generation: 1 } });
  const fetched = stage.fetch([0, 0], { port: 1, waitMs: 60_000, query: { ...NEXT, generation: 1 } });
  await stage.run();
  const taken = stage.poll(0, 0, { port: 2, waitMs: 60_000, query: { ...NEXT, generation: 2 } });
  await stage.run();
  expect(valuesOf(held, fetched, taken)).toEqual(['partitionNotOwned', ['partitionNotOwned'], WAITING]);

  stage.send(0);
  await stage.run();
  const { consumerKey } = NEXT;
  const late = [
    former.storeOffset(consumerKey, -1, false, 1),
    former.commit(consumerKey, 0, 0, 1),
    former.deleteOffset(consumerKey, 1),
  ].map((call) => stage.await(call));
  const otherGroup = stage.await(former.storeOffset(consumerKey + 1, 0, true, 1));
  await stage.run();
  const stored = stage.await(next.storedOffset(consumerKey));
  const unchecked = stage.await(next.deleteOffset(consumerKey));
  await stage.run();
  expect(valuesOf(...late)).toEqual(Array(3).fill('partitionNotOwned'));
  expect(valuesOf(taken, otherGroup, stored, unchecked)).toEqual([[1], undefined, 0, true]);
});

test('a stop acknowledges what other ports have stored, and fails what they ask afterwards', async () => {
  const stage = await startStage([{ persistMessages: true }]);
  stage.refusals = ['partitionNotFound', 'internal'];
  const resume = stage.disk.holdUp('fdatasync');
  const stored = stage.send(0, { port: 1 });
  const held = stage.poll(0, 5, { port: 2, waitMs: 60_000 });
  await stage.run();
  stage.process.portThreads[1].isStopped = true;
  const stop = stage.await(stage.pool.stop());
  resume();
  await stage.run();
  const late = [stage.send(0, { port: 1 }), stage.send(0, { port: 2 })];
  const flushed = stage.await(stage.process.ports[1].flushed());
  stage.process.portThreads[1].isStopped = false;
  await stage.run();
  expect(valuesOf(stop, stored, held, flushed)).toEqual([undefined, 0, 'partitionNotFound', undefined]);
  expect(valuesOf(...late)).toEqual(['internal', 'internal']);
});
