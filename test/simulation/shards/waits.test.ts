import { expect, test } from 'vitest';
import { NEXT, Stage, valuesOf, WAITING } from './stage.js';

/** Its first partition has `batchCount` batches of 20 KB on disk, and nothing in any cache. */
async function coldStage(settings, batchCount, limits) {
  const stage = await new Stage(settings, limits).start();
  for (let batch = 0; batch < batchCount; batch++) {
    stage.send(0, { count: 10, bytes: 2000 });
    await stage.run(5);
  }
  await stage.run(2000);
  return stage.start();
}

function indexFilesOf({ medium }) {
  const path = ['streams', '0', 'topics', '0', 'partitions', '0'];
  const { entries } = path.reduce((node, name) => node.entries.get(name), medium);
  return [...entries].filter(([name]) => name.endsWith('.index')).map(([, file]) => file);
}

/** The most that was read in one step from now on, which is as long as the shard's thread was kept. */
function watchLongestRead({ disk, process: { machine } }) {
  const longest = { bytes: 0 };
  let atMs = -1;
  let bytes = 0;
  disk.onBlockingRead = (more) => {
    bytes = more + (machine.nowMs === atMs ? bytes : 0);
    atMs = machine.nowMs;
    longest.bytes = Math.max(longest.bytes, bytes);
  };
  return longest;
}

test("a cold read holds up neither other readers nor other consumers' commits", async () => {
  const stage = await coldStage([{}], 1);
  const resume = stage.disk.holdUp('read');
  const cold = stage.poll(0, 0, { query: NEXT });
  stage.send(0, { clientId: 2 });
  const warm = stage.poll(0, 10, { clientId: 2 });
  const commit = stage.await(stage.partitions[0].storeOffset(4, 5, true));
  const ownOffset = stage.await(stage.partitions[0].storedOffset(NEXT.consumerKey));
  const ownNext = stage.poll(0, 0, { query: NEXT });
  await stage.run();
  expect(valuesOf(warm, commit, cold, ownOffset, ownNext)).toEqual([
    [11],
    undefined,
    WAITING,
    WAITING,
    WAITING,
  ]);

  resume();
  await stage.run();
  expect(valuesOf(cold, ownOffset, ownNext)).toEqual([[1], 0, [2]]);
});

test('a poll that waits for the sync of its own send holds up nobody else', async () => {
  const stage = await coldStage([{ persistMessages: true }], 1);
  const resume = stage.disk.holdUp('fdatasync');
  stage.send(0);
  const own = stage.poll(0, 10);
  const other = stage.poll(0, 0, { clientId: 2 });
  const commit = stage.await(stage.partitions[0].storeOffset(4, 5, true));
  await stage.run();
  expect(valuesOf(own, other, commit)).toEqual([WAITING, [1], undefined]);

  resume();
  await stage.run();
  expect(own.value).toEqual([11]);
});

test.each([
  ['a sealed segment has lost its index', 2 << 20, (file) => file.change({ position: 0 })],
  [
    'the index being written is damaged',
    1 << 30,
    (file) => file.change({ position: 50, bytes: Buffer.alloc(9, 7) }),
  ],
])('sends go on, to the same partition too, while %s and is rebuilt', async (_, segmentBytes, damage) => {
  const stage = await coldStage([{ segmentBytes }, {}], 120);
  damage(indexFilesOf(stage)[0]);
  await stage.start();
  const resume = stage.disk.holdUp('read');
  const longest = watchLongestRead(stage);
  const old = stage.poll(0, 15);
  await stage.run();
  const sends = [stage.send(0, { bytes: 5000 }), stage.send(1)];
  await stage.run();
  expect(valuesOf(old, ...sends)).toEqual([WAITING, 1200, 0]);

  resume();
  await stage.run();
  const later = [stage.poll(0, 995), stage.poll(0, 1200)];
  await stage.run();
  expect(valuesOf(old, ...later)).toEqual([[16], [996], [1201]]);
  expect(longest.bytes).toBeGreaterThan(0);
  expect(longest.bytes).toBeLessThan(600_000);
});

test('other partitions take sends while one reads back the ids that were evicted', async () => {
  const stage = await coldStage([{ deduplicate: true }, { deduplicate: true }, {}], 120, {
    tableBytes: 4096,
  });
  stage.send(1);
  await stage.run();
  const resume = stage.disk.holdUp('read');
  const longest = watchLongestRead(stage);
  const repeat = stage.send(0, { serials: [1100] });
  const other = stage.send(2);
  await stage.run();
  expect(valuesOf(repeat, other)).toEqual([WAITING, 0]);

  resume();
  await stage.run();
  expect(repeat.value.duplicates).toEqual([{ index: 0, offset: 1099 }]);

  expect(longest.bytes).toBeGreaterThan(0);
  expect(longest.bytes).toBeLessThan(600_000);
});

test('a fetch for several messages that starts while a partition is busy wakes when they are there', async () => {
  const stage = await coldStage([{}, {}], 1);
  const resume = stage.disk.holdUp('fdatasync');
  stage.await(stage.partitions[0].purge());
  const fetched = stage.fetch([10, 0], { count: 10, minCount: 3, waitMs: 60_000 });
  await stage.run();
  resume();
  await stage.run();
  expect(valuesOf(fetched)).toEqual([WAITING]);

  stage.send(0, { count: 3 });
  await stage.run();
  expect(fetched.value).toEqual([11, 12, 13]);
});

/** Its first partition is a bystander's, and each of the 300 others has one message of 10 KB on disk. */
async function wideStage(limits) {
  const stage = await new Stage(Array(301).fill({}), { maxOpenFiles: 1000, ...limits }).start();
  for (let index = 1; index <= 300; index++) stage.send(index, { bytes: 10_000 });
  await stage.process.answerAll();
  const read = { bytes: 0 };
  stage.disk.onBlockingRead = (bytes) => {
    read.bytes += bytes;
  };
  const fetchAll = (clientId) => stage.fetch(Array(301).fill(0).fill(1000, 0, 1), { clientId, count: 300 });
  return { stage, read, fetchAll };
}

test('a fetch of more partitions than its bytes can cover fills them, and reads little in vain', async () => {
  const { stage, read, fetchAll } = await wideStage({ replyBytes: 8 << 20 });
  const fetched = fetchAll(1);
  await stage.run();
  expect(fetched.value.length).toBeGreaterThan(50);
  expect(read.bytes).toBeLessThan(2 << 20);
});

test('a send and its poll are answered before fetches of 300 partitions have filled the memory twice', async () => {
  const { stage, read, fetchAll } = await wideStage({ replyBytes: 1 << 20 });
  const fetches = Array.from({ length: 12 }, (_, index) => fetchAll(10 + index));
  const { machine } = stage.process;
  await machine.runUntil(() => read.bytes > 200_000, 1000);
  const sent = stage.send(0, { bytes: 100 });
  await machine.runUntil(() => 'value' in sent, 1000);
  const polled = stage.poll(0, 0);
  await machine.runUntil(() => 'value' in polled, 1000);
  expect(polled.value).toEqual([301]);
  expect(read.bytes).toBeLessThan(2 << 20);
  await stage.run();
  expect(fetches.every(({ value }) => value.length > 0)).toBe(true);
});

/** Clients that read nothing hold all the memory for replies, and the polls of some more wait. */
async function starvedStage() {
  const stage = await coldStage([{}, {}], 1, { replyBytes: 128 * 1024 });
  const hogs = [];
  for (let clientId = 10; clientId < 20; clientId++) {
    hogs.push(stage.poll(0, 0, { clientId, count: 10, stalls: true }));
    await stage.run(5);
  }
  const feed = async () => {
    for (const hog of hogs) {
      hog.release();
      await stage.run(5);
    }
  };
  return { stage, feed };
}

test('what a client still waits to read when it leaves is dropped, and commits nothing', async () => {
  const { stage, feed } = await starvedStage();
  const polls = [stage.poll(0, 0, { query: NEXT, count: 10 }), stage.poll(0, 0, { query: NEXT, count: 10 })];
  const fetched = stage.fetch([0, 0], { count: 10 });
  const other = stage.poll(0, 0, { clientId: 2, count: 10 });
  await stage.run();
  expect(valuesOf(...polls, fetched, other)).toEqual([WAITING, WAITING, WAITING, WAITING]);

  stage.pool.dropClient(1);
  await stage.run();
  expect(valuesOf(...polls, fetched, other)).toEqual([[], [], [], WAITING]);
  await feed();
  const stored = stage.await(stage.partitions[0].storedOffset(NEXT.consumerKey));
  await stage.run();
  expect([other.value.length, ...valuesOf(stored)]).toEqual([10, undefined]);
});

test('a shard is stalled while polls get no memory, and not after', async () => {
  const { stage, feed } = await starvedStage();
  expect(stage.pool.stall(30_000)).toBeUndefined();
  await stage.run(30_000);
  expect(stage.pool.stall(30_000)).toMatch(
    /^Shard 0 has had no memory for the polls that wait for 30\d+ ms\.$/,
  );
  await feed();
  expect(stage.pool.stall(1)).toBeUndefined();
});

test('a shard is stalled while its disk does not answer, but not by polls that wait for messages', async () => {
  const stage = await new Stage([{ persistMessages: true }]).start();
  stage.poll(0, 5, { waitMs: 600_000, minCount: 1 });
  await stage.run(60_000);
  expect(stage.pool.stall(1)).toBeUndefined();

  const resume = stage.disk.holdUp('fdatasync');
  stage.send(0);
  await stage.run(31_000);
  expect(stage.pool.stall(30_000)).toMatch(/^Shard 0 has had no answer from the disk/);
  resume();
  await stage.run();
  expect(stage.pool.stall(1)).toBeUndefined();
});

test.each([true, false])(
  'a shard spins for a lone client only if it has a spare core: %s',
  async (hasSpareCore) => {
    const stage = await new Stage([{}], { hasSpareCore }).start();
    const { machine } = stage.process;
    for (let count = 0; count < 200; count++) {
      const sent = stage.send(0);
      await machine.runUntil(() => 'value' in sent, 100);
    }
    expect(machine.threads.some((thread) => thread.spinCount > 0)).toBe(hasSpareCore);
  },
);

test('persisted sends and commits that wait for their syncs at a stop are acknowledged', async () => {
  const stage = await coldStage([{ persistMessages: true, persistOffsets: true }], 1);
  const resume = stage.disk.holdUp('fdatasync');
  const first = stage.send(0);
  await stage.run();
  const later = [
    stage.send(0),
    stage.await(stage.partitions[0].storeOffset(4, 5, true)),
    stage.await(stage.pool.stop()),
  ];
  await stage.run();
  resume();
  await stage.run();
  expect(valuesOf(first, ...later)).toEqual([10, 11, undefined, undefined]);
});

test.each([
  ['retention', (partition) => partition.shrinkTo(0)],
  ['a deletion', (partition) => partition.deleteSegments(1)],
])('ids are known after a kill that follows the removal of their segment by %s', async (_, remove) => {
  const stage = await new Stage([{ deduplicate: true, segmentBytes: 1000 }]).start();
  for (let count = 0; count < 2; count++) {
    stage.send(0, { bytes: 2000 });
    await stage.run(20);
  }
  stage.await(remove(stage.partitions[0]));
  await stage.run(20);
  await stage.start();
  const repeat = stage.send(0, { serials: [1] });
  await stage.run();
  expect([stage.partitions[0].firstOffset, repeat.value.duplicates]).toEqual([1, [{ index: 0, offset: 0 }]]);
});
