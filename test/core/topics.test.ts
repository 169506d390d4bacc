import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { unzipSync } from 'fflate';
import { expect, test } from 'vitest';
import { murmur3, xxh32 } from '../../dist/kernel/key-hash.js';
import { classicClient } from './classic-client.js';
import { at, inTopic, outcome, ROOT, read, withTopic } from './harness.js';

const plain = (options) => Object.fromEntries([...options].map(([key, { value }]) => [key, value]));

test('streams and topics are found by id or name, renamed, listed and deleted', async () => {
  const { broker, root } = await withTopic({ partitionCount: 2 });
  await root.send(at(1), ['a', 'b']);
  await root.updateStream('s', { name: '../año' });
  await root.updateTopic(0, 't', { name: '7' });

  expect([await root.getStream('s'), await root.getTopic(0, 't'), await root.getTopic(0, 7)]).toEqual(
    Array(3),
  );
  const topic = await root.getTopic('../año', '7');
  expect(topic).toMatchObject({ id: 0, name: '7', partitionCount: 2, messageCount: 2 });
  expect(topic.partitions).toMatchObject([
    { id: 0, messageCount: 0, sizeBytes: 0 },
    { id: 1, messageCount: 2, currentOffset: 1, sizeBytes: topic.sizeBytes },
  ]);
  expect(await root.getTopics(0)).toMatchObject([{ name: '7', messageCount: 2 }]);
  expect(await root.getStreams()).toMatchObject([
    { name: '../año', topicCount: 1, sizeBytes: topic.sizeBytes },
  ]);

  await root.deleteStream(0);
  expect(await root.getStreams()).toEqual([]);
  expect(readdirSync(join(broker.path, 'streams'))).toEqual([]);
});

test("what cannot be done is refused with Iggy's error", async () => {
  const { root } = await withTopic({ settings: { limits: { max_partitions: 4 } } });
  await root.createTopic('s', 'fixed', { options: { partition_resize_policy: 'fixed' } });
  await root.createTopic('s', 'empty', { partitionCount: 0 });
  await root.createGroup('s', 't', 'g');
  const create = (options) => root.createTopic('s', 'new', { options });
  const calls = [
    ['streamNameAlreadyExists', root.createStream('s')],
    ['topicNameAlreadyExists', root.updateTopic('s', 't', { name: 'fixed' })],
    ['groupNameAlreadyExists', root.createGroup('s', 't', 'g')],
    ['streamIdNotFound', root.createTopic('missing', 't')],
    ['topicIdNotFound', root.deleteTopic('s', 9)],
    ['groupIdNotFound', root.joinGroup('s', 't', 'missing')],
    ['groupMemberNotFound', root.leaveGroup('s', 't', 'g')],
    ['partitionNotFound', root.send(at(1), ['a'])],
    ['noPartitions', root.send({ stream: 's', topic: 'empty' }, ['a'])],
    ['tooManyPartitions', root.createPartitions('s', 't', 1001)],
    ['partitionsLimitReached', root.createPartitions('s', 't', 3)],
    ['invalidPartitionsCount', root.deletePartitions('s', 't', 2)],
    ['partitionResizeDisabled', root.createPartitions('s', 'fixed', 1)],
    ['invalidOffset', root.storeOffset(at(0), 0)],
    ['consumerOffsetNotFound', root.deleteOffset(at(0))],
    ['unsupportedOptionKey', create({ colour: 'red' })],
    ['unsupportedOptionKey', root.createStream('new', { options: { colour: 'red' } })],
    ['invalidOptionValue', create({ segment_size: '1 KiB' })],
    ['invalidOptionValue', create({ message_expiry: 'soon' })],
    ['invalidTopicSize', create({ segment_size: '2 MiB', max_topic_size: '1 MiB' })],
    ['optionNotUpdatable', root.updateTopic('s', 't', { options: { key_hash: 'xxh32' } })],
  ];
  expect(await Promise.all(calls.map(([, call]) => outcome(call)))).toEqual(calls.map(([code]) => code));
});

test("options are read as people write them, and fall back to the broker's defaults", async () => {
  const { root } = await withTopic({
    settings: { topic: { message_expiry: '1h' } },
    options: { message_expiry: '7 days', max_topic_size: '1 GiB', enforce_fsync: 'TRUE' },
  });
  const created = await root.getTopic('s', 't');
  expect(plain(created.options)).toEqual({
    message_expiry: 604_800e6,
    max_topic_size: 2 ** 30,
    enforce_fsync: true,
  });
  expect(plain(created.defaultedOptions)).toMatchObject({
    durability: 'persisted',
    consumer_offset_durability: 'persisted',
  });
  const described = (await root.describeOptions('topic')).map(({ key }) => key);
  expect(new Set(described)).toEqual(
    new Set([...created.options.keys(), ...created.defaultedOptions.keys()]),
  );

  await root.updateTopic('s', 't', { options: { deduplication: true }, resetOptions: ['message_expiry'] });
  const updated = await root.getTopic('s', 't');
  expect(plain(updated.options)).toEqual({
    max_topic_size: 2 ** 30,
    enforce_fsync: true,
    deduplication: true,
  });
  expect(plain(updated.defaultedOptions).message_expiry).toBe(3600e6);
});

test("keys follow murmur3, or xxh32 in a topic that one of Iggy's SDKs created", async () => {
  const { broker, root } = await withTopic({ partitionCount: 7 });
  const official = await classicClient(broker.port, ROOT);
  await official.run('createTopic', { stream: 's', name: 'theirs', partitionCount: 7, options: new Map() });
  const keys = Array.from({ length: 20 }, (_, index) => Buffer.from(`key ${index}`));

  for (const [topic, hash] of Object.entries({ t: murmur3, theirs: xxh32 })) {
    const receipts = await Promise.all(keys.map((key) => root.send({ stream: 's', topic, key }, ['a'])));
    expect(receipts.map(({ partitionId }) => partitionId)).toEqual(keys.map((key) => hash(key) % 7));
    expect(plain((await root.getTopic('s', topic)).defaultedOptions).key_hash).toBe(hash.name);
  }
});

test('a send that names no partition takes them in turn', async () => {
  const { root } = await withTopic({ partitionCount: 3 });
  const receipts = await Promise.all([...'abcde'].map((text) => root.send(inTopic, [text])));
  expect(receipts.map(({ partitionId }) => partitionId)).toEqual([0, 1, 2, 0, 1]);
});

test('a purge drops messages and stored offsets, and never rewinds, kill -9 included', async () => {
  const { broker, root } = await withTopic({ asProcess: true });
  await root.send(at(0), ['a', 'b', 'c']);
  await root.storeOffset(at(0), 2);
  await root.purgeTopic('s', 't');
  expect(await root.getTopic('s', 't')).toMatchObject({ messageCount: 0, sizeBytes: 0 });
  expect(await root.getOffset(at(0))).toBeUndefined();
  await root.send(at(0), ['d']);
  expect(await read(root, { ...at(0), from: { offset: 0 } })).toEqual(['3 d']);
  await root.purgeStream('s');

  const again = await broker.crashAndRestart();
  await again.send(at(0), ['e']);
  expect(await read(again, at(0))).toEqual(['4 e']);
});

test("a topic deleted with work in flight leaves nothing to its name's next owner", async () => {
  const { broker, root } = await withTopic();
  const busy = await broker.connect();
  await root.createGroup('s', 't', 'g');
  await root.send(at(0), ['old']);
  await root.storeOffset(at(0), 0);
  const held = outcome(busy.poll({ ...at(0), from: { offset: 1000 }, waitMs: 600_000 }));
  await busy.ping();
  const sends = Array.from({ length: 200 }, () => outcome(busy.send(at(0), ['old'])));
  await root.deleteTopic('s', 't');
  expect(['done', 'topicIdNotFound']).toEqual(expect.arrayContaining(await Promise.all(sends)));
  expect(await held).toMatch(/NotFound$/);
  expect(existsSync(join(broker.path, 'streams/0/topics/0'))).toBe(false);

  expect((await root.createTopic('s', 't')).id).toBe(1);
  expect([await root.getGroups('s', 't'), await root.getOffset(at(0))]).toEqual([[], undefined]);
  await root.send(at(0), ['new']);
  expect(await read(root, at(0))).toEqual(['0 new']);
});

test('a partition that is deleted and added again is empty, and refuses calls meant for the old one', async () => {
  const { root } = await withTopic({ partitionCount: 2 });
  await root.send(at(1), ['old']);
  const { context } = await root.poll({ ...at(1), autoCommit: true });
  await root.deletePartitions('s', 't', 1);
  await root.createPartitions('s', 't', 1);

  expect(await outcome(root.send({ ...at(1), context }, ['late']))).toBe('staleIncarnation');
  expect((await root.getPartitionRoute(at(1))).incarnation).toBeGreaterThan(context.incarnation);
  await root.send(at(1), ['new']);
  expect(await read(root, at(1))).toEqual(['0 new']);
});

test('stats, clients, cluster and snapshot describe the running broker', async () => {
  const { broker, root } = await withTopic({ partitionCount: 2 });
  const other = await broker.connect();
  await root.createGroup('s', 't', 'g');
  await other.joinGroup('s', 't', 'g');
  await root.send(at(0), ['x'.repeat(5000), 'y']);
  await root.flush(at(0));

  const stats = await root.getStats();
  expect(stats).toMatchObject({ processId: process.pid, streamCount: 1, topicCount: 1, partitionCount: 2 });
  expect(stats).toMatchObject({ messageCount: 2, clientCount: 2, groupCount: 1 });
  expect(Math.floor(stats.messageBytes / 1000)).toBe(5);
  expect(Math.min(stats.memoryBytes, stats.totalMemoryBytes, stats.freeDiskBytes)).toBeGreaterThan(1e6);

  const me = await other.getMe();
  expect(me).toMatchObject({
    userId: 0,
    transport: 'tcp',
    groups: [{ streamId: 0, topicId: 0, groupId: 0 }],
  });
  expect(await root.getClient(me.id)).toEqual(me);
  await other.close();
  await expect.poll(() => root.getClients()).toHaveLength(1);

  expect((await root.getCluster()).nodes).toMatchObject([
    { ip: '127.0.0.1', tcpPort: broker.port, role: 'leader' },
  ]);
  const files = unzipSync(await root.getSnapshot({ types: [1] }));
  expect(Object.keys(files)).toEqual(['filesystem_overview.txt']);
  expect(JSON.parse(Buffer.from(files['filesystem_overview.txt']))).toMatchObject([{ messageCount: 2 }]);
});
