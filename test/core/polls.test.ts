import { expect, test } from 'vitest';
import { at, inTopic, outcome, read, texts, withTopic } from './harness.js';

/** Longer than a test may take, so a poll that returns was ended by something else. */
const waitMs = 600_000;
const TWO_SHARDS = { shards: { count: 2 } };
const partitions = (...ids) => ids.map((partitionId) => ({ partitionId }));
const byPartition = ({ polled }) =>
  Object.fromEntries(polled.filter(({ count }) => count > 0).map((each) => [each.partitionId, texts(each)]));

test('each way of polling slices batches exactly', async () => {
  const { root } = await withTopic();
  await root.send(at(0), ['a', 'b', 'c']);
  const [{ timestamp }] = await root.poll(at(0));
  await expect.poll(() => Date.now() * 1000 - timestamp, { interval: 5 }).toBeGreaterThan(5000);
  await root.send(at(0), ['d', 'e']);
  const from = (start, count) => read(root, { ...at(0), from: start, count });

  expect(await from('first', 2)).toEqual(['0 a', '1 b']);
  expect(await from('last', 3)).toEqual(['2 c', '3 d', '4 e']);
  expect(await from({ offset: 2 }, 2)).toEqual(['2 c', '3 d']);
  expect(await from({ offset: 5 }, 2)).toEqual([]);
  expect(await from({ offset: 4 }, 2 ** 32 - 1)).toEqual(['4 e']);
  expect(await from({ timestamp }, 1)).toEqual(['0 a']);
  expect(await from({ timestamp: timestamp + 1 }, 1)).toEqual(['3 d']);
});

test('numbered consumers, named ones and groups each keep their own offset', async () => {
  const { root } = await withTopic();
  await root.createGroup('s', 't', 'g');
  await root.send(at(0), [...'abcde']);
  const owners = [
    { consumer: 0 },
    { consumer: '0' },
    { consumer: 'g' },
    { group: 0 },
    { group: 0, external: true },
  ];
  const targets = owners.map((owner) => ({ ...at(0), ...owner }));
  for (const [offset, target] of targets.entries()) await root.storeOffset(target, offset);
  const stored = () =>
    Promise.all(targets.map(async (target) => (await root.getOffset(target))?.storedOffset));

  expect(await stored()).toEqual([0, 1, 2, 3, 4]);
  expect(await read(root, { ...targets[1], count: 2, autoCommit: true })).toEqual(['2 c', '3 d']);
  await root.deleteOffset(targets[0]);
  expect(await outcome(root.storeOffset(targets[2], 5))).toBe('invalidOffset');
  expect(await stored()).toEqual([undefined, 3, 2, 3, 4]);
});

test('a held poll waits for its least count, and blocks nothing on its connection', async () => {
  const { root } = await withTopic();
  const held = root.poll({ ...at(0), waitMs, minCount: 3 });
  await root.send(at(0), ['a']);
  await root.createStream('meanwhile');
  expect(await read(root, at(0))).toEqual(['0 a']);
  await root.send(at(0), ['b', 'c']);
  expect(texts(await held)).toEqual(['0 a', '1 b', '2 c']);
});

test('a wait that runs out returns what there is', async () => {
  const { root } = await withTopic();
  expect(await read(root, { ...at(0), waitMs: 20 })).toEqual([]);
  await root.send(at(0), ['a']);
  expect(await read(root, { ...at(0), waitMs: 20, minCount: 2 })).toEqual(['0 a']);
});

test('a held poll that is cancelled, or loses its connection, commits nothing', async () => {
  const { broker, root } = await withTopic();
  const request = { ...at(0), waitMs, autoCommit: true };
  const stop = new AbortController();
  const leaver = await broker.connect();
  const cancelled = root.poll({ ...request, stopWaiting: stop.signal });
  const dropped = outcome(leaver.poll(request));
  await Promise.all([root.ping(), leaver.ping()]);
  stop.abort();
  await leaver.close();
  expect([(await cancelled).count, await dropped]).toEqual([0, 'closed']);
  await expect.poll(() => root.getClients()).toHaveLength(1);

  await root.send(at(0), ['a']);
  expect(await read(root, at(0))).toEqual(['0 a']);
});

test('a fetch reads many partitions within its count, and names those that fail', async () => {
  const { root } = await withTopic({ partitionCount: 3, settings: TWO_SHARDS });
  for (const id of [0, 1, 2]) await root.send(at(id), ['a', 'b']);
  const some = await root.fetch({
    ...inTopic,
    partitions: [{ partitionId: 1, offset: 1 }, ...partitions(2, 9)],
  });
  expect(byPartition(some)).toEqual({ 1: ['1 b'], 2: ['0 a', '1 b'] });
  expect(some.failed).toMatchObject([{ partitionId: 9, error: { code: 'partitionNotFound' } }]);

  const request = { ...inTopic, partitions: partitions(0, 1, 2), count: 3, autoCommit: true };
  const seen = [];
  for (let round = 0; round < 6; round++) {
    const found = Object.entries(byPartition(await root.fetch(request)));
    const lines = found.flatMap(([id, messages]) => messages.map((text) => `${id}: ${text}`));
    expect(lines.length).toBeLessThanOrEqual(3);
    seen.push(...lines);
  }
  expect(seen.sort()).toEqual(['0: 0 a', '0: 1 b', '1: 0 a', '1: 1 b', '2: 0 a', '2: 1 b']);
});

test('a fetch waits on partitions of several shards together', async () => {
  const { root } = await withTopic({ partitionCount: 4, settings: TWO_SHARDS });
  const held = root.fetch({ ...inTopic, partitions: partitions(0, 1, 2, 3), waitMs, minCount: 2 });
  await root.send(at(0), ['a']);
  await root.send(at(3), ['b']);
  expect(byPartition(await held)).toEqual({ 0: ['0 a'], 3: ['0 b'] });
});

test('one client can wait on only so many partitions', async () => {
  const { broker, root } = await withTopic({ partitionCount: 32 });
  const request = { ...inTopic, partitions: partitions(...Array(32).keys()), waitMs };
  const held = Array.from({ length: 128 }, () => root.fetch(request));
  expect(await outcome(root.fetch(request))).toBe('tooManyHeldPolls');
  await (await broker.connect()).send(at(0), ['a']);
  await Promise.all(held);
  expect(await outcome(root.fetch(request))).toBe('done');
});
