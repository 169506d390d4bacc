import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { spawnBroker } from '../support/broker.js';
import { range } from './setup.js';

const KILLS = Number(process.env.KILLS ?? 4);
const KEYS = 16;
const orders = { stream: 'shop', topic: 'orders', codec: codecs.json(), create: { partitionCount: 4 } };
const until = (condition) => vi.waitUntil(condition, { timeout: 30_000, interval: 5 });

test('under repeated kills every message is stored once, and reaches the group in the order of its key', {
  timeout: 60_000 + KILLS * 5000,
}, async () => {
  let broker = await spawnBroker();
  const client = await connect({ url: broker.url, reconnect: { delayMs: 5, maxDelayMs: 50 } });
  onTestFinished(() => client.close());

  // A message may be repeated after a kill, but never arrives ahead of an earlier one of its key.
  const nextOfKey = range(KEYS);
  const tooEarly = [];
  let arrivedCount = 0;
  const handle = ({ value }) => {
    if (value > nextOfKey[value % KEYS]) tooEarly.push(value);
    if (value !== nextOfKey[value % KEYS]) return;
    nextOfKey[value % KEYS] += KEYS;
    arrivedCount += 1;
  };
  const members = [
    await client.consumer({ ...orders, group: 'g' }),
    await client.consumer({ ...orders, group: 'g' }),
  ];
  const running = members.map((member) => member.run(handle));

  const producer = await client.producer({ ...orders, batchCount: 5, highWaterBytes: 64 * 1024 });
  const receipts = [];
  let isSending = true;
  const sending = (async () => {
    while (isSending) {
      for (const _ of range(200))
        receipts.push(producer.send(receipts.length, { key: `k${receipts.length % KEYS}` }));
      await Promise.all([producer.drained(), sleep(1)]);
    }
  })();

  for (const kill of range(KILLS)) {
    const goal = receipts.length + 1000;
    await until(() => arrivedCount >= goal && producer.bufferedBytes > 0);

    await broker.kill();
    broker = await spawnBroker({ path: broker.path, port: broker.port, shards: 1 + (kill % 3) });
  }
  isSending = false;
  await sending;
  const acknowledged = await Promise.all(receipts);
  await until(() => arrivedCount === receipts.length || tooEarly.length > 0);
  for (const member of members) member.stop();
  await Promise.all(running);

  const stored = [];
  expect((await client.getTopic('shop', 'orders')).messageCount).toBe(receipts.length);
  const reader = await client.consumer(orders);
  let readCount = 0;
  for await (const { value, partitionId, offset } of reader) {
    stored[value] = { partitionId, offset };
    if (++readCount === receipts.length) break;
  }
  expect(tooEarly).toEqual([]);
  expect(JSON.stringify(stored) === JSON.stringify(acknowledged)).toBe(true);
});
