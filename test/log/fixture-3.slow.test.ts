import kafkajs from 'kafkajs';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../damage/support.js';
import { KAFKA } from '../kafka/support.js';
import { startTestBroker } from '../support/broker.js';
import { hasEtcd, startEtcd } from '../support/etcd.js';
import { skipWithout } from '../support/programs.js';
import { soundCopyOf } from './support.js';

async function expectWhole(cluster) {
  const broker = await startTestBroker({
    system: { path: await soundCopyOf('format-3/node') },
    kafka: KAFKA,
    cluster,
  });
  const client = await connect(broker);
  const place = { stream: 'kafka', topic: 't', partitionId: 0 };
  expect((await client.getTopics('kafka')).map(({ name }) => name)).toEqual(['t']);
  await client.send(place, ['four']);
  const found = [];
  while (found.length < 5) found.push(...(await client.poll({ ...place, from: { offset: found.length } })));
  expect(found.map(({ payload }) => `${payload}`)).toEqual(['zero', 'one', 'two', 'three', 'four']);
  expect(`${found[2].key}`).toBe('a');
  expect(await client.getOffset({ ...place, consumer: 'reader' })).toMatchObject({ storedOffset: 1 });

  const admin = new kafkajs.Kafka({ brokers: [`127.0.0.1:${broker.kafka.port}`] }).admin();
  await admin.connect();
  onTestFinished(() => admin.disconnect());
  expect(await admin.fetchOffsets({ groupId: 'g', topics: ['t'] })).toMatchObject([
    { partitions: [{ offset: '3' }] },
  ]);
}

test('the directory of format 3 opens whole when it is detached', () => expectWhole({ detach: true }));

test.skipIf(skipWithout(hasEtcd, 'etcd', 'the test of a stored log'))(
  'the directory of format 3 puts its cluster back into an empty etcd, and opens whole',
  async () => {
    const etcd = await startEtcd();
    onTestFinished(() => etcd.close());
    await expectWhole({
      etcd: etcd.urls,
      name: 'fixture',
      address: '127.0.0.1:0',
      secret: 'any secret will do',
    });
  },
);
