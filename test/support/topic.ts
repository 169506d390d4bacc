import { onTestFinished } from 'vitest';
import { Connection } from '../../dist/client/index.js';

export const TOPIC = { stream: 's', topic: 't' };
export const FIRST_PARTITION = { ...TOPIC, partitionId: 0 };

/** Logged in as root, and closed when the test ends. */
export async function openConnection(broker) {
  const connection = await Connection.open(broker.url);
  onTestFinished(() => connection.close());
  return connection;
}

/** Makes `TOPIC`, and returns the connection that did. */
export async function openWithTopic(broker, topic = {}) {
  const connection = await openConnection(broker);
  await connection.createStream(TOPIC.stream);
  await connection.createTopic(TOPIC.stream, TOPIC.topic, topic);
  return connection;
}

export const textsOf = (polled) => Array.from(polled, (message) => message.payload.toString());

/** Every payload of a partition, as text. */
export async function readAll(connection, partitionId = 0) {
  const texts = [];
  for (let offset = 0; ; ) {
    const polled = await connection.poll({ ...TOPIC, partitionId, from: { offset } });
    if (polled.count === 0) return texts;
    texts.push(...textsOf(polled));
    offset = polled.nextOffset;
  }
}
