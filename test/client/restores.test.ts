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
