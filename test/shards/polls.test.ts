import fc from 'fast-check';
import { expect, test } from 'vitest';
import { startTestBroker } from '../support/broker.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll, TOPIC, textsOf } from '../support/topic.js';

const numbered = (from, count, bytes = 10) =>
  Array.from({ length: count }, (_, index) => `${from + index}`.padEnd(bytes, '.'));
const pollAt = (connection, offset, count, more = {}) =>
  connection.poll({ ...FIRST_PARTITION, from: { offset }, count, ...more });

test.each([
  ['a cache that wraps', { shards: { cache_size: '64 KiB' } }],
  ['no cache', { shards: { cache_size: 0 } }],
  ['small segments', { shards: { cache_size: '16 KiB' }, storage: { segment_size: '4 KiB' } }],
])('every poll is the exact slice, with %s, before and after a restart', async (_, settings) => {
  const seed = Date.now();
  const broker = await startTestBroker(settings);
  const connection = await openWithTopic(broker);
  const shape = fc.tuple(
    fc.constantFrom(1, 1, 3, 40, 300),
    fc.constantFrom(10, 100, 900),
    fc.nat(),
    fc.constantFrom(1, 2, 7, 40, 150),
  );
  const steps = fc.sample(shape, { seed, numRuns: 120 });
  const written = [];
  async function check(reader, [, , start, count]) {
    // A run of polls in sequence is what makes the shard read ahead and lend its window.
    for (let offset = start % written.length, left = 4; left > 0; left--, offset += count) {
      const found = textsOf(await pollAt(reader, offset, count));
      expect(found.join() === written.slice(offset, offset + count).join(), `seed ${seed}`).toBe(true);
    }
  }
  for (const step of steps) {
    const texts = numbered(written.length, step[0], step[1]);
    expect((await connection.send(FIRST_PARTITION, texts)).firstOffset).toBe(written.length);
    written.push(...texts);
    await check(connection, step);
    expect(textsOf(await pollAt(connection, written.length - 1, 5))).toEqual(written.slice(-1));
  }

  await broker.close();
  const again = await openConnection(await startTestBroker({ ...settings, system: { path: broker.path } }));
  for (const step of steps) await check(again, step);
});

test('a reader in sequence keeps its read-ahead after the acceptor has served a whole window', async () => {
  const connection = await openWithTopic(await startTestBroker({ shards: { count: 1 } }));
  const texts = numbered(0, 2000, 1000);
  for (let offset = 0; offset < texts.length; offset += 10)
    await connection.send(FIRST_PARTITION, texts.slice(offset, offset + 10));

  const found = [];
  while (found.length < texts.length) found.push(...textsOf(await pollAt(connection, found.length, 10)));
  expect(found.join() === texts.join()).toBe(true);
  // The first poll, and then one read for each window of 256 KiB.
  expect((await connection.inspect('metrics.snapshot')).shards[0].cacheMisses).toBeLessThanOrEqual(10);
});

test('a purge hides messages that were read ahead', async () => {
  const connection = await openWithTopic(await startTestBroker());
  for (let offset = 0; offset < 100; offset += 10)
    await connection.send(FIRST_PARTITION, numbered(offset, 10));
  for (let offset = 0; offset < 5; offset++) await pollAt(connection, offset, 1);

  await connection.purgeTopic(TOPIC.stream, TOPIC.topic);
  expect((await pollAt(connection, 5, 1)).count).toBe(0);
  expect((await connection.send(FIRST_PARTITION, ['new'])).firstOffset).toBe(100);
  expect(textsOf(await pollAt(connection, 6, 1))).toEqual(['new']);
});

test('a poll stops at its byte limit and the broker’s, but always gives one message', async () => {
  const connection = await openWithTopic(await startTestBroker({ limits: { max_poll_size: '64 KiB' } }));
  await connection.send(FIRST_PARTITION, [...numbered(0, 100, 976), 'x'.repeat(200_000), 'after']);

  // A batch header has 256 bytes, and each of these messages 1,024.
  expect((await pollAt(connection, 0, 2 ** 32 - 1)).count).toBe(63);
  expect((await pollAt(connection, 0, 100, { maxBytes: 10_000 })).count).toBe(9);
  expect(textsOf(await pollAt(connection, 100, 5)).map((text) => text.length)).toEqual([200_000]);
});

test('a message stays readable after the budget is lowered below its size', async () => {
  const broker = await startTestBroker();
  const texts = ['a', 'b'].map((letter) => letter.repeat(20 << 20));
  await (await openWithTopic(broker)).send(FIRST_PARTITION, texts);
  await broker.close();

  const small = await startTestBroker({ system: { path: broker.path, memory_budget: '32 MiB' } });
  const readers = await Promise.all([openConnection(small), openConnection(small)]);
  for (const found of await Promise.all(readers.map((reader) => readAll(reader)))) {
    expect(found.map((text, index) => text === texts[index])).toEqual([true, true]);
  }
});

test('on a persisted topic, a poll sees the send that its client pipelined before it', async () => {
  const connection = await openWithTopic(await startTestBroker(), { options: { durability: 'persisted' } });
  const polls = numbered(0, 50).map((text, offset) => {
    void connection.send(FIRST_PARTITION, [text]);
    return pollAt(connection, offset, 1).then(textsOf);
  });
  expect((await Promise.all(polls)).flat()).toEqual(numbered(0, 50));
});

test('a fetch waits for its count over partitions on different shards', async () => {
  const broker = await startTestBroker();
  const connection = await openWithTopic(broker, { partitionCount: 4 });
  const partitions = [0, 1, 2, 3].map((partitionId) => ({ partitionId, offset: 0 }));
  const fetched = connection.fetch({ ...TOPIC, partitions, waitMs: 25_000, minCount: 3 });
  for (const partitionId of [1, 2, 1])
    await connection.send({ ...TOPIC, partitionId }, [`to ${partitionId}`]);

  expect((await fetched).polled.flatMap(textsOf).sort()).toEqual(['to 1', 'to 1', 'to 2']);
});

test('deleting a topic fails the polls that wait on it, and its successor starts empty', async () => {
  const broker = await startTestBroker();
  const [admin, waiter] = [await openWithTopic(broker), await openConnection(broker)];
  await admin.send(FIRST_PARTITION, ['old']);
  const held = pollAt(waiter, 1, 1, { waitMs: 25_000 }).catch((error) => error.code);
  await waiter.ping();

  await admin.deleteTopic(TOPIC.stream, TOPIC.topic);
  expect(await held).toBe('partitionNotFound');
  await admin.createTopic(TOPIC.stream, TOPIC.topic);
  expect(await readAll(admin)).toEqual([]);
});
