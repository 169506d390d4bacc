import { expect, test } from 'vitest';
import { Batch } from '../../dist/client/index.js';
import { at, inTopic, outcome, read, withTopic } from './harness.js';

const SMALL_SEGMENTS = { storage: { segment_size: '4 KiB', retention_interval: '20ms' } };
const SOON = { timeout: 20_000 };
const partitionOf = async (client) => (await client.getTopic('s', 't')).partitions[0];

/** One message a segment. */
async function fillSegments(client, count) {
  for (let index = 0; index < count; index++) await client.send(at(0), ['x'.repeat(4096)]);
}

test("a quiet topic's last segment expires by the broker's default, and offsets carry on", async () => {
  const { root } = await withTopic({ settings: { ...SMALL_SEGMENTS, topic: { message_expiry: '100ms' } } });
  await root.createTopic('s', 'kept', { options: { message_expiry: 'never' } });
  await root.send({ stream: 's', topic: 'kept' }, ['a']);
  await root.send(at(0), ['a', 'b']);

  await expect.poll(() => partitionOf(root), SOON).toMatchObject({ messageCount: 0, currentOffset: 1 });
  expect(await read(root, at(0))).toEqual([]);
  expect((await root.send(at(0), ['c'])).firstOffset).toBe(2);
  expect(await read(root, { stream: 's', topic: 'kept' })).toEqual(['0 a']);
});

test('a size cap set later drops the oldest segments, and a slow consumer resumes at the oldest left', async () => {
  const { root } = await withTopic({ settings: SMALL_SEGMENTS });
  await fillSegments(root, 10);
  await root.storeOffset(at(0), 1);
  await root.updateTopic('s', 't', { options: { max_topic_size: '16 KiB' } });

  await expect.poll(() => partitionOf(root), SOON).toMatchObject({ messageCount: 3, currentOffset: 9 });
  expect([...(await root.poll(at(0)))].map(({ offset }) => offset)).toEqual([7, 8, 9]);
});

test('deleting segments takes only the sealed ones that were named', async () => {
  const { root } = await withTopic({ settings: SMALL_SEGMENTS });
  await fillSegments(root, 4);
  await root.send(at(0), ['last']);
  const left = [];
  for (const count of [0, 1, 2, 100]) {
    await root.deleteSegments(at(0), count);
    left.push((await partitionOf(root)).messageCount);
  }
  expect(left).toEqual([5, 4, 2, 1]);
  expect(await read(root, { ...at(0), autoCommit: true })).toEqual(['4 last']);
  expect(await root.getOffset(at(0))).toEqual({ partitionId: 0, currentOffset: 4, storedOffset: 4 });
});

const withIds = (...ids) => ids.map((id) => ({ id: BigInt(id), payload: `id ${id}` }));

test('a repeated message id is dropped within a batch, across batches and after kill -9', async () => {
  const { broker, root } = await withTopic({ asProcess: true, options: { deduplication: true } });
  await root.createTopic('s', 'plain');
  await root.send({ stream: 's', topic: 'plain' }, withIds(1, 1));
  expect(await read(root, { stream: 's', topic: 'plain' })).toHaveLength(2);
  for (const ids of [[1, 2, 1], [2], [2, 3]]) await root.send(at(0), withIds(...ids));

  const again = await broker.crashAndRestart();
  await again.send(at(0), withIds(3, 4, 1));
  expect(await read(again, at(0))).toEqual(['0 id 1', '1 id 2', '2 id 3', '3 id 4']);
});

test('an id that has left the window is stored again', async () => {
  const { root } = await withTopic({ settings: { topic: { deduplication: true, deduplication_window: 3 } } });
  for (const id of [1, 2, 3, 1, 4, 5, 6, 7, 1, 7]) await root.send(at(0), withIds(id));
  expect((await read(root, at(0))).map((text) => text.at(-1)).join('')).toBe('12345671');
});

function producer(client) {
  const producerId = BigInt(client.session.session) << 20n;
  return (firstSequence, texts, epoch = 0) =>
    Batch.of(texts, { idempotence: { producerId, epoch, firstSequence } });
}

test('an idempotent batch is stored once, across reconnects and kill -9', async () => {
  const { broker, root } = await withTopic({ asProcess: true });
  const batch = producer(root);
  const [first, second] = [batch(0, ['a', 'b']), batch(2, ['c'])];
  const offsets = async (client, ...batches) =>
    (await Promise.all(batches.map((each) => client.send(at(0), each)))).map(
      ({ firstOffset }) => firstOffset,
    );

  expect(await offsets(root, first, first, second)).toEqual([0, 0, 2]);
  expect(await offsets(await broker.connect(), first, second)).toEqual([0, 2]);
  const again = await broker.crashAndRestart();
  expect(await offsets(again, first, second, batch(3, ['d']))).toEqual([0, 2, 3]);
  expect(await read(again, at(0))).toEqual(['0 a', '1 b', '2 c', '3 d']);
});

test('an idempotent batch out of its order is refused and not stored', async () => {
  const { root } = await withTopic();
  const batch = producer(root);
  const send = (...parts) => outcome(root.send(at(0), batch(...parts)));
  expect(await send(1, ['x'])).toBe('unknownProducer');
  expect(await send(0, ['a'])).toBe('done');
  expect(await send(2, ['x'])).toBe('sequenceGap');
  expect(await send(0, ['b'], 1)).toBe('done');
  expect(await send(1, ['x'], 0)).toBe('oldEpoch');
  expect(await outcome(root.send(inTopic, batch(1, ['x'], 1)))).toBe('producerNeedsPartition');
  expect(await read(root, at(0))).toEqual(['0 a', '1 b']);
});

test('a busy topic expires, long before a segment is full', async () => {
  const settings = { storage: { retention_interval: '20ms' }, topic: { message_expiry: '300ms' } };
  const { root } = await withTopic({ settings });
  const sendAndCountExpired = async () => {
    const { firstOffset } = await root.send(at(0), ['a']);
    return firstOffset + 1 - (await partitionOf(root)).messageCount;
  };
  await expect.poll(sendAndCountExpired, { ...SOON, interval: 10 }).toBeGreaterThan(0);
});

test("a size cap covers the whole topic, spares its quiet partitions, and shows the segments' size", async () => {
  const MiB = 2 ** 20;
  const settings = { storage: { retention_interval: '20ms' } };
  const { root } = await withTopic({ settings, partitionCount: 3, options: { max_topic_size: '10 MiB' } });
  await root.send(at(1), ['quiet']);
  for (let left = 200; left > 0; left--) await root.send(at(0), ['x'.repeat(100_000)]);

  await expect
    .poll(async () => (await root.getTopic('s', 't')).sizeBytes, SOON)
    .toBeLessThanOrEqual(10 * MiB);
  const topic = await root.getTopic('s', 't');
  expect(topic.sizeBytes).toBeGreaterThan(8.8 * MiB);
  expect(topic.defaultedOptions.get('segment_size').value).toBe(MiB);
  expect(await read(root, at(1))).toEqual(['0 quiet']);
});

test('the broker counts and logs what retention takes from a group', async () => {
  const { broker, root } = await withTopic({ settings: SMALL_SEGMENTS });
  await root.createGroup('s', 't', 'g');
  await fillSegments(root, 10);
  await root.storeOffset({ ...at(0), group: 'g' }, 1);
  await root.storeOffset(at(0), 9);
  await root.updateTopic('s', 't', { options: { max_topic_size: '16 KiB' } });

  await expect.poll(broker.log, SOON).toContain('Retention removed messages that a consumer had not read: 5');
  expect((await root.inspect('metrics.snapshot')).shards[0].skippedMessages).toBe(5);
});
