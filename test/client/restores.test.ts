import { cpSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';

const target = { stream: 'shop', topic: 'orders' };

test('a member gets all that follows its rewind, although a newer backup has its group further on', async () => {
  let broker = await startTestBroker({ shards: { count: 1 } });
  const { path, address, url } = broker;
  const startIn = async (path) => {
    await broker.close();
    broker = await startTestBroker({ shards: { count: 1 }, system: { path }, tcp: { address } });
  };
  const client = await connect({ url, reconnect: { delayMs: 5, maxDelayMs: 20 } });
  onTestFinished(() => client.close());
  const send = async (values) => {
    await client.ping();
    await client.send(target, values);
  };
  await client.createStream(target.stream);
  await client.createTopic(target.stream, target.topic);
  await client.createGroup(target.stream, target.topic, 'g');
  await send(['a']);
  await broker.close();
  const older = scratchDirectory();
  cpSync(path, older, { recursive: true });
  await startIn(path);
  await send(['b', 'c']);
  await client.storeOffset({ ...target, group: 'g', partitionId: 0 }, 2);

  await startIn(older);
  await send(['x']);
  const events = [];
  const onRewound = (jump) => events.push(jump);
  const member = await client.consumer({ ...target, group: 'g', codec: codecs.string, onRewound });
  const running = member.run(({ value }) => events.push(value));
  const untilLast = (value) =>
    expect.poll(() => events.at(-1), { timeout: 30_000, interval: 10 }).toBe(value);
  await untilLast('x');

  await startIn(path);
  await send(['d']);
  await untilLast('d');
  member.stop();
  await running;
  expect(events).toEqual(['a', 'x', { partitionId: 0, fromOffset: 2, toOffset: 1 }, 'b', 'c', 'd']);
});

async function withTopic(partitionCount) {
  let broker = await startTestBroker({ shards: { count: 1 } });
  const { path, address, url } = broker;
  const client = await connect({ url, reconnect: { delayMs: 5, maxDelayMs: 20 } });
  onTestFinished(() => client.close());
  await client.createStream(target.stream);
  await client.createTopic(target.stream, target.topic, { partitionCount });
  return {
    client,
    path,
    send: (partitionId, values) => client.send({ ...target, partitionId }, values),
    async restart(path, whileStopped = () => {}) {
      await broker.close();
      whileStopped();
      broker = await startTestBroker({ shards: { count: 1 }, system: { path }, tcp: { address } });
      await client.ping();
    },
  };
}

test('a late rewind names the lost messages, and none that another member has handled since', async () => {
  const { client, path, send, restart } = await withTopic(1);
  await send(0, ['a']);
  const backup = scratchDirectory();
  await client.createGroup(target.stream, target.topic, 'g');
  await restart(path, () => cpSync(path, backup, { recursive: true }));
  await send(0, ['lost']);

  let index = [];
  const onRewound = ({ toOffset }, lostEpochs) => {
    index = index.filter(({ offset, epoch }) => offset < toOffset || !lostEpochs.includes(epoch));
  };
  const options = { ...target, group: 'g', codec: codecs.string, onRewound };
  const busy = (await client.consumer(options))[Symbol.asyncIterator]();
  index.push((await busy.next()).value, (await busy.next()).value);

  await restart(backup);
  await send(0, ['b', 'c']);
  const other = await client.consumer(options);
  await other.run((message) => {
    if (message.offset > 0) index.push(message);
    if (message.value === 'c') other.stop();
  });
  await send(0, ['d']);
  expect((await busy.next()).value.value).toBe('d');
  expect(index.map(({ value }) => value)).toEqual(['a', 'b', 'c']);
});

async function remakeLastPartition({ client, send }, values) {
  await client.deletePartitions(target.stream, target.topic, 1);
  await client.createPartitions(target.stream, target.topic, 1);
  await send(1, values);
}

test('a message of a deleted partition commits nothing in its successor', async () => {
  const context = await withTopic(2);
  await context.send(1, ['a', 'b']);
  const who = { ...target, name: 'n' };
  const consumer = await context.client.consumer({ ...who, commit: 'manual', onRewound() {} });
  const batches = consumer.batches();
  const { value: old } = await batches.next();
  await remakeLastPartition(context, ['c', 'd', 'e']);
  expect((await batches.next()).value).toHaveLength(3);
  await consumer.commit(old.at(-1));
  expect(await context.client.getOffset({ ...target, consumer: 'n', partitionId: 1 })).toBeUndefined();
});

test('a position in a partition that gave nothing is not taken into its successor', async () => {
  const context = await withTopic(2);
  await context.send(1, ['a', 'b']);
  const options = { ...target, from: 'new', codec: codecs.string, onRewound() {} };
  const values = (await context.client.consumer(options)).values();
  await context.send(0, ['first']);
  await values.next();
  await remakeLastPartition(context, ['c', 'd', 'e']);
  expect((await values.next()).value).toBe('c');
});
