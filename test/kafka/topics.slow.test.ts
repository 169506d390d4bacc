import { expect, test } from 'vitest';
import { Metadata } from '../../dist/kafka/wire/broker-apis.js';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import {
  AlterConfigs,
  CreatePartitions,
  CreateTopics,
  DeleteTopics,
  DescribeConfigs,
  IncrementalAlterConfigs,
} from '../../dist/kafka/wire/topic-apis.js';
import { connectGalgo, connectKafka, HOMES, startKafkaBroker } from './support.js';

const MiB = 1 << 20;
const TOPIC = { resourceType: 2, resourceName: 't' };

async function start(settings) {
  const broker = await startKafkaBroker(settings);
  const [root, kafka] = await Promise.all([connectGalgo(broker), connectKafka(broker.kafkaAddress)]);
  return {
    broker,
    root,
    kafka,
    idsByName: async () =>
      Object.fromEntries((await kafka.ask(Metadata)).topics.map(({ name, topicId }) => [name, topicId])),
    /** Those that are set on the topic `t`. */
    async configs() {
      const [{ configs }] = (await kafka.ask(DescribeConfigs, { resources: [TOPIC] })).resources;
      return Object.fromEntries(
        configs.filter(({ source }) => source === 1).map(({ name, value }) => [name, value]),
      );
    },
    alter: async (api, configs, validatesOnly) =>
      (await kafka.ask(api, { resources: [{ ...TOPIC, configs }], validatesOnly })).resources[0].errorCode,
  };
}

test('a name means a topic of the stream that it starts with, and otherwise one of the stream for Kafka', async () => {
  const { root, kafka } = await start({ kafka: { stream: 'k' } });
  await root.createStream('shop');
  for (const name of ['shop.orders', 'shop.eu.orders', 'plain', 'k.plain', 'bank.loans', 'shop.', '7'])
    await kafka.describeTopic(name, true);
  const namesIn = async (stream) => (await root.getTopics(stream)).map(({ name }) => name);
  expect(await namesIn('shop')).toEqual(['orders', 'eu.orders']);
  expect(await namesIn('k')).toEqual(['plain', 'k.plain', 'bank.loans', 'shop.', '7']);
  for (const name of ['', '.', 'a b', 'é', 'x'.repeat(250)])
    expect((await kafka.describeTopic(name, true)).errorCode).toBe(ErrorCode.invalidTopic);
  expect((await kafka.createTopic('__galgo.9.9')).errorCode).toBe(ErrorCode.invalidTopic);
});

test('nothing that is created or renamed later takes a name, and a topic left without one has its ids', async () => {
  const { root, kafka, broker, idsByName } = await start();
  await root.createStream('older');
  await root.createTopic('older', 'orders');
  await root.createTopic('older', 'two words');
  const [shop, bank] = [await kafka.createTopic('shop.orders'), await kafka.createTopic('bank.loans')];
  await root.updateStream('older', { name: 'shop' });
  await root.createStream('bank');
  await root.createTopic('bank', 'loans');
  const cards = await kafka.createTopic('bank.cards');
  await root.createTopic('kafka', 'bank.cards');
  const ids = await idsByName();
  expect(ids).toMatchObject({
    'shop.orders': shop.topicId,
    'bank.loans': bank.topicId,
    'bank.cards': cards.topicId,
  });
  expect(
    Object.keys(ids)
      .filter((name) => name.startsWith('__'))
      .sort(),
  ).toEqual(['__galgo.0.0', '__galgo.0.1', '__galgo.1.2', '__galgo.2.0']);
  for (const [name, topicId] of Object.entries(ids))
    expect(await kafka.describeTopic(name)).toMatchObject({ topicId });
  await broker.close();
  expect(await (await start({ system: { path: broker.path } })).idsByName()).toEqual(ids);
});

test('a topic is created on first use unless either side says no, and routes keys as Java does', async () => {
  const { root, kafka, broker } = await start({ kafka: { default_partitions: 12 } });
  expect((await kafka.describeTopic('t', false)).errorCode).toBe(ErrorCode.unknownTopicOrPartition);
  const racers = await Promise.all([1, 2, 3].map(() => connectKafka(broker.kafkaAddress)));
  for (const { partitions } of await Promise.all(racers.map((racer) => racer.describeTopic('t', true))))
    expect(partitions).toHaveLength(12);
  for (const [key, partitionId] of Object.entries(HOMES))
    expect(await root.send({ stream: 'kafka', topic: 't', key }, ['value'])).toMatchObject({ partitionId });
  const strict = await start({ kafka: { auto_create_topics: false } });
  expect((await strict.kafka.describeTopic('t', true)).errorCode).toBe(ErrorCode.unknownTopicOrPartition);
});

test('each topic of a request is created or refused by itself, and one that is made again has another id', async () => {
  const { kafka, idsByName } = await start();
  const create = async (topics, validatesOnly) =>
    (
      await kafka.ask(CreateTopics, {
        topics: topics.map((topic) => ({ name: 't', partitionCount: -1, replicationFactor: -1, ...topic })),
        validatesOnly,
      })
    ).topics.map(({ errorCode }) => errorCode);
  expect([await create([{}], true), await idsByName()]).toEqual([[0], {}]);
  const config = (name, value) => ({ configs: [{ name, value }] });
  const refused = [
    [{ partitionCount: 0 }, 'invalidPartitions'],
    [{ partitionCount: 2 ** 31 - 1 }, 'invalidPartitions'],
    [{ replicationFactor: 0 }, 'invalidReplicationFactor'],
    [{ assignments: [{ nodeIds: [9] }] }, 'invalidReplicaAssignment'],
    [config('__proto__', '1'), 'invalidConfig'],
    [config('retention.ms', 'soon'), 'invalidConfig'],
    [config('cleanup.policy', 'shred'), 'invalidConfig'],
    [config('message.timestamp.type', 'LogAppendTime'), 'invalidConfig'],
    [{}, 'none'],
    [{}, 'topicAlreadyExists'],
  ];
  expect(await create(refused.map(([topic]) => topic))).toEqual(refused.map(([, code]) => ErrorCode[code]));
  const { t: topicId } = await idsByName();
  expect((await kafka.ask(DeleteTopics, { topics: [{ topicId }] })).topics).toMatchObject([
    { name: 't', errorCode: 0 },
  ]);
  expect((await kafka.createTopic('t')).topicId).not.toBe(topicId);
  expect((await kafka.ask(Metadata, { topics: [{ topicId }] })).topics).toMatchObject([
    { errorCode: ErrorCode.unknownTopicId },
  ]);
});

test("configs are Galgo's options, whichever side sets them, and read back as they were written", async () => {
  const { root, kafka, configs, alter, broker } = await start();
  const option = async (key) => (await root.getTopic('kafka', 't')).options.get(key)?.value;
  const written = {
    'retention.ms': '60000',
    'retention.bytes': String(8 * MiB),
    'segment.bytes': '10000',
    'segment.ms': '5',
    'flush.messages': '1',
  };
  await kafka.createTopic('t', 2, written);
  expect(await configs()).toEqual(written);
  expect(
    await Promise.all(['message_expiry', 'max_topic_size', 'segment_size', 'durability'].map(option)),
  ).toEqual([60e6, 16 * MiB, MiB, 'persisted']);

  await kafka.ask(CreatePartitions, { topics: [{ name: 't', partitionCount: 3 }] });
  expect([await option('max_topic_size'), await configs()]).toEqual([24 * MiB, written]);
  await root.updateTopic('kafka', 't', { options: { message_expiry: '2m' } });
  expect(await configs()).toEqual({ ...written, 'retention.ms': '120000' });

  const edits = [
    { name: 'cleanup.policy', operation: 2, value: 'compact' },
    { name: 'retention.bytes', operation: 1 },
    { name: 'retention.ms', value: '-1' },
  ];
  expect([await alter(IncrementalAlterConfigs, edits, true), await option('cleanup')]).toEqual([
    0,
    undefined,
  ]);
  expect(await alter(IncrementalAlterConfigs, [...edits, { name: 'flush.messages', value: '9' }])).toBe(
    ErrorCode.invalidConfig,
  );
  expect(await alter(IncrementalAlterConfigs, edits)).toBe(0);
  expect(await Promise.all(['cleanup', 'max_topic_size'].map(option))).toEqual(['compact,delete', undefined]);
  expect((await configs())['retention.ms']).toBe('-1');

  expect(await alter(AlterConfigs, [{ name: 'min.insync.replicas', value: '2' }])).toBe(0);
  await broker.close();
  expect(await (await start({ system: { path: broker.path } })).configs()).toEqual({
    'min.insync.replicas': '2',
    'flush.messages': '1',
  });
});
