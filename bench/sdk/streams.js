// One call a message, each acknowledged; then every message is read back, one at a time.
import assert from 'node:assert/strict';
import { connect } from 'galgo/client';
import nats from 'nats';

export const PAYLOAD = Buffer.alloc(100, 'x');
/** Sends go in runs of this many, and a run starts when the last but one is acknowledged. */
const RUN_COUNT = 4096;

async function perSecond(count, work) {
  const startedAt = performance.now();
  await work();
  return (count * 1000) / (performance.now() - startedAt);
}

/** `sendRun(count)` resolves when all that it sent is acknowledged. */
function sendRate(count, sendRun) {
  return perSecond(count, async () => {
    let previous;
    for (let sent = 0; sent < count; sent += RUN_COUNT) {
      const run = sendRun(Math.min(RUN_COUNT, count - sent));
      await previous;
      previous = run;
    }
    await previous;
  });
}

/** Acknowledgements come in order, and a failed promise that nobody awaits ends the process. */
const oneByOne = (send) => (count) => {
  for (let index = 1; index < count; index++) send();
  return send();
};

export async function galgoRates(url, count) {
  const client = await connect(url);
  const topic = { stream: 'bench', topic: 'sdk', create: true };
  const producer = await client.producer(topic);
  const sendEach = oneByOne(() => producer.send(PAYLOAD));
  const sent = await sendRate(count, sendEach);
  assert.equal((await client.getTopic(topic.stream, topic.topic)).partitions[0].currentOffset, count - 1);

  const consumer = await client.consumer(topic);
  let bytesLeft = count * PAYLOAD.length;
  const consumed = await perSecond(count, async () => {
    for await (const message of consumer) {
      bytesLeft -= message.value.length;
      if (bytesLeft <= 0) break;
    }
  });
  assert.equal(bytesLeft, 0);
  await client.close();
  return { 'Galgo send, messages/s': sent, 'Galgo consume, messages/s': consumed };
}

/** Below the JetStream client: its acknowledgements are counted, with no promise and no parsing. */
function barePublisher(connection, subject) {
  const reply = nats.createInbox();
  const runs = [];
  const callback = () => {
    if (--runs[0].left === 0) runs.shift().resolve();
  };
  connection.subscribe(reply, { callback });
  return (count) =>
    new Promise((resolve) => {
      runs.push({ left: count, resolve });
      for (let index = 0; index < count; index++) connection.publish(subject, PAYLOAD, { reply });
    });
}

export async function natsRates(address, count) {
  const connection = await nats.connect({ servers: address, noAsyncTraces: true, reconnect: false });
  const manager = await connection.jetstreamManager();
  const jetStream = connection.jetstream({ timeout: 60_000 });
  const sendTo = async (name, sendRun) => {
    await manager.streams.add({ name, subjects: [name], storage: nats.StorageType.File });
    const rate = await sendRate(count, sendRun);
    assert.equal((await manager.streams.info(name)).state.messages, count);
    return rate;
  };
  const publishEach = oneByOne(() => jetStream.publish('usual', PAYLOAD));
  const usual = await sendTo('usual', publishEach);
  const bare = await sendTo('bare', barePublisher(connection, 'bare'));

  // A callback and no acknowledgements: Galgo's consumer above stores no offsets either.
  await manager.consumers.add('bare', { name: 'reader', ack_policy: nats.AckPolicy.None, mem_storage: true });
  const consumer = await jetStream.consumers.get('bare', 'reader');
  let bytesLeft = count * PAYLOAD.length;
  const consumed = await perSecond(count, async () => {
    const callback = (message) => {
      bytesLeft -= message.data.length;
      if (bytesLeft <= 0) messages.stop();
    };
    const messages = await consumer.consume({ max_messages: 2 * RUN_COUNT, callback });
    await messages.closed();
  });
  assert.equal(bytesLeft, 0);
  await connection.close();
  return {
    'NATS send by JetStream publish, messages/s': usual,
    'NATS send by core publish, messages/s': bare,
    'NATS consume, messages/s': consumed,
  };
}
