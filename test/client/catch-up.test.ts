import { expect, test } from 'vitest';
import { codecs } from '../../dist/client/index.js';
import { range, sharedBroker, take } from './setup.js';

const broker = sharedBroker();

test('caughtUp resolves on an empty topic, and otherwise once every partition is handled', async () => {
  const { client, target } = await broker.topic(3);
  const consumer = await client.consumer({ ...target, group: 'g', batchCount: 7 });
  let handledCount = 0;
  const running = consumer.run(async () => {
    await new Promise(setImmediate);
    handledCount += 1;
  });
  await consumer.caughtUp();
  expect(consumer.isCaughtUp).toBe(true);
  await client.createPartitions(target.stream, target.topic, 1);
  await Promise.all(
    range(4).map((partitionId) => client.send({ ...target, partitionId }, range(25).map(String))),
  );
  await consumer.caughtUp();
  expect(handledCount).toBe(100);
  consumer.stop();
  await running;
  await expect(consumer.caughtUp()).rejects.toMatchObject({ code: 'closed' });
});

test('isCaughtUp turns true with the last message', async () => {
  const { client, target } = await broker.topic(2);
  for (const partitionId of range(2)) await client.send({ ...target, partitionId }, range(5).map(String));
  const consumer = await client.consumer({ ...target, batchCount: 3 });
  const seen = [consumer.isCaughtUp];
  for await (const _ of consumer) if (seen.push(consumer.isCaughtUp) > 10) break;
  expect(seen).toEqual([...Array(10).fill(false), true]);
});

/** Of offsets 0 to 7, only 2 and 5 are left. */
async function topicWithGaps() {
  const { client, target } = await broker.topic(1, { cleanup: 'compact', tombstone_retention: '1 ms' });
  const producer = await client.producer(target);
  for (const key of 'aaabbbc') await producer.send(key, { key });
  await producer.delete('c');
  const compactedCount = async () => {
    await client.manage('topics.compact', target);
    return (await client.poll({ ...target, from: 'first' })).count;
  };
  await expect.poll(compactedCount, { timeout: 20_000, interval: 5 }).toBe(2);
  return { client, target };
}

test.each([1, 100])('gaps are no loss, and are committed, in fetches of %i', async (batchCount) => {
  const { client, target } = await topicWithGaps();
  const jumps = [];
  const onSkipped = (jump) => jumps.push(jump);
  for (const commit of ['afterHandling', 'manual']) {
    const member = { ...target, group: commit };
    const consumer = await client.consumer({ ...member, commit, batchCount, onSkipped });
    const offsets = [];
    for await (const message of consumer) {
      offsets.push(message.offset);
      if (commit === 'manual') await consumer.commit(message);
      if (consumer.isCaughtUp) consumer.stop();
    }
    expect(offsets).toEqual([2, 5]);
    expect(await client.getOffset({ ...member, partitionId: 0 })).toMatchObject({
      currentOffset: 7,
      storedOffset: 7,
    });
  }
  expect(jumps).toEqual([]);
});

test('last is the newest message that compaction has left', async () => {
  const { client, target } = await topicWithGaps();
  const consumer = await client.consumer({ ...target, from: 'last', codec: codecs.string });
  expect(await take(consumer, 1)).toEqual(['b']);
});

test('a consumer that has only a gap before it passes it, and still hears of a purge', async () => {
  const { client, target } = await topicWithGaps();
  const events = [];
  const options = { ...target, name: 'n', codec: codecs.string, onSkipped: (jump) => events.push(jump) };
  const consumer = await client.consumer({ ...options, from: { offset: 6 } });
  const running = consumer.run(({ value }) => events.push(value));
  await consumer.caughtUp();
  consumer.stop();
  await running;
  expect(await client.getOffset({ ...target, consumer: 'n', partitionId: 0 })).toMatchObject({
    storedOffset: 7,
  });

  const later = await client.consumer(options);
  await client.send({ ...target, key: 'd' }, ['purged']);
  await client.purgeTopic(target.stream, target.topic);
  await client.send({ ...target, key: 'd' }, ['kept']);
  await later.run(({ value }) => events.push(value) && later.stop());
  expect(events).toEqual([{ partitionId: 0, fromOffset: 8, toOffset: 9 }, 'kept']);
});
