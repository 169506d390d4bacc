import { expect, test, vi } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { startTestBroker } from '../support/broker.js';
import { range, sharedBroker } from './setup.js';

const broker = sharedBroker();
const storedIn = async (client, target) =>
  [...(await client.poll({ ...target, from: 'first', count: 100_000 }))].map(({ payload }) =>
    String(payload),
  );

test('each send resolves to its own partition and offset, also among writes', async () => {
  const { client, target } = await broker.topic(2);
  const producer = await client.producer({ ...target, partition: 1, batchCount: 7 });
  const receipts = range(500).flatMap((index) =>
    index % 10 === 3 ? producer.write('w') && [] : producer.send('s'),
  );
  const offsets = range(500).filter((index) => index % 10 !== 3);
  expect(await Promise.all(receipts)).toEqual(offsets.map((offset) => ({ partitionId: 1, offset })));
});

test.each(['murmur3', 'xxh32', 'murmur2'])('a key goes where the broker sends it, by %s', async (keyHash) => {
  const { client, target } = await broker.topic(7, { key_hash: keyHash });
  const producer = await client.producer(target);
  const partitionsBy = async (send) =>
    (await Promise.all(range(40).map((n) => send(`klucz-ż${n}`)))).map(({ partitionId }) => partitionId);
  expect(await partitionsBy((key) => producer.send('x', { key }))).toEqual(
    await partitionsBy((key) => client.send({ ...target, key }, ['x'])),
  );
});

test('batches take the partitions in turn, unless a function chooses', async () => {
  const { client, target } = await broker.topic(3);
  const inTurn = await client.producer({ ...target, batchCount: 2 });
  const ids = (await Promise.all(range(6).map(() => inTurn.send('x')))).map(({ partitionId }) => partitionId);
  expect(ids.sort()).toEqual([0, 0, 1, 1, 2, 2]);
  const chosen = await client.producer({
    ...target,
    codec: codecs.json(),
    partition: (value, count) => value % count,
  });
  expect((await chosen.send(5)).partitionId).toBe(2);
});

test('a lingering batch leaves when it is full by count or bytes, or is flushed', async () => {
  const { client, target } = await broker.topic();
  const producer = await client.producer({ ...target, lingerMs: 600_000, batchCount: 2, batchBytes: 1000 });
  await Promise.all([producer.send('a'), producer.send('b')]);
  await producer.send('c'.repeat(1000));
  producer.write('d');
  expect(await storedIn(client, target)).toHaveLength(3);
  await producer.flush();
  expect(await storedIn(client, target)).toHaveLength(4);
});

test('past its bound the producer refuses, and takes more once it has drained', async () => {
  const { client, target } = await broker.topic();
  const producer = await client.producer({ ...target, highWaterBytes: 2000, maxBufferedBytes: 5000 });
  const outcomes = range(7).map(() =>
    producer.send(Buffer.alloc(1000)).then(
      () => 'stored',
      ({ code }) => code,
    ),
  );
  expect(producer.needsDrain).toBe(true);
  await producer.drained();
  expect(await Promise.all(outcomes)).toEqual([...Array(5).fill('stored'), 'bufferFull', 'bufferFull']);
  expect([(await producer.send('x')).offset, producer.bufferedBytes]).toEqual([5, 0]);
});

test('a bad message fails alone', async () => {
  const { client, target } = await broker.topic();
  const producer = await client.producer(target);
  const sends = [
    ['a'],
    [5],
    [undefined],
    ['x', { key: '' }],
    ['x', { key: 'k'.repeat(65_536) }],
    ['x', { partitionId: -1 }],
    ['x', { partitionId: 9 }],
    ['b'],
  ];
  const outcomes = await Promise.all(
    sends.map((call) =>
      producer.send(...call).then(
        ({ offset }) => offset,
        ({ code }) => code,
      ),
    ),
  );
  expect(outcomes).toEqual([0, ...Array(5).fill('invalidArgument'), 'partitionNotFound', 1]);
  expect(producer.bufferedBytes).toBe(0);
});

test('the failure of a write is thrown by the flush', async () => {
  const { client, target } = await broker.topic();
  const producer = await client.producer(target);
  await client.deleteTopic(target.stream, target.topic);
  producer.write('lost');
  await expect(producer.flush()).rejects.toMatchObject({ name: 'BrokerError' });
});

test('batches whose replies were lost are stored once, in order, with their real offsets', async () => {
  const { client: admin, target } = await broker.topic();
  const { client, relay } = await broker.relayed();
  const producer = await client.producer({ ...target, batchCount: 1 });
  relay.dropsReplies = true;
  const receipts = range(100).map((index) => producer.send(String(index)));
  await admin.poll({ ...target, waitMs: 10_000, minCount: 16 });
  expect(await storedIn(admin, target)).toHaveLength(16);
  relay.cut();
  expect((await Promise.all(receipts)).map(({ offset }) => offset)).toEqual(range(100));
  expect(await storedIn(admin, target)).toEqual(range(100).map(String));
});

test('a producer carries on when its topic is purged, or deleted and made again', async () => {
  const { client, target } = await broker.topic();
  const producer = await client.producer(target);
  await producer.send('a');
  await client.purgeTopic(target.stream, target.topic);
  expect((await producer.send('b')).offset).toBe(1);
  await client.deleteTopic(target.stream, target.topic);
  await client.createTopic(target.stream, target.topic);
  expect((await producer.send('c')).offset).toBe(0);
});

test('a send that outlasts its delivery timeout says whether it ever left', async () => {
  const { target } = await broker.topic();
  const { client, relay } = await broker.relayed();
  const producer = await client.producer({ ...target, deliveryTimeoutMs: 100 });
  relay.dropsReplies = relay.refuses = true;
  await expect(producer.send('a')).rejects.toMatchObject({ code: 'timeout', outcomeUnknown: true });
  await vi.waitUntil(() => !client.isConnected);
  await expect(producer.send('b')).rejects.toMatchObject({ code: 'timeout', outcomeUnknown: false });
});

test('a user who may only send can use a producer', async () => {
  const { client, target } = await broker.topic(2);
  await client.createUser({
    username: 'sender',
    password: 'secret',
    permissions: { global: { sendMessages: true }, streams: [] },
  });
  const sender = await broker.client({ username: 'sender', password: 'secret' });
  expect((await (await sender.producer(target)).send('x')).offset).toBe(0);
  await expect(sender.publisher('/new/topic')).rejects.toMatchObject({ code: 'unauthorized' });
});

test("a message above the broker's frame limit is refused, not retried", async () => {
  const small = await startTestBroker({ limits: { max_frame_size: '64 KiB' }, shards: { count: 1 } });
  const client = await connect(small.url);
  const publisher = await client.publisher('/a/b');
  for (const bytes of [70_000, 1_000_000, 30_000_000]) {
    await expect(publisher.send(Buffer.alloc(bytes))).rejects.toMatchObject({ code: 'tooBigMessagePayload' });
  }
  expect((await publisher.send('small')).offset).toBe(0);
  await client.close();
});
