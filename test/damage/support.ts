import { onTestFinished } from 'vitest';
import { Connection } from '../../dist/client/index.js';

export const TOPIC = { stream: 'shop', topic: 'orders' };

export async function connect(broker) {
  const connection = await Connection.open(broker.url);
  onTestFinished(() => connection.close());
  return connection;
}

export async function createTopic(client, partitionCount = 1, options = {}) {
  await client.createStream(TOPIC.stream);
  await client.createTopic(TOPIC.stream, TOPIC.topic, { partitionCount, options });
}

export async function textsFrom(client, offset, partitionId = 0) {
  const polled = await client.poll({ ...TOPIC, partitionId, from: { offset } });
  return [...polled].map(({ payload }) => Buffer.from(payload).toString());
}
