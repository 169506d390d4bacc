import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { codecs } from '../../dist/client/index.js';
import { range, sharedBroker, take, warnings } from './setup.js';

const broker = sharedBroker();
const codec = codecs.string;
const STORING = [{ group: 'g' }, { name: 'n' }];

/** Reads until `meanwhile` resolves, which begins once it has its partitions. */
async function readDuring(client, options, meanwhile = async (_values) => {}) {
  const values = [];
  let isAssigned = false;
  const consumer = await client.consumer({ ...options, codec, onAssigned: () => (isAssigned = true) });
  const running = consumer.run(({ value }) => values.push(value));
  await expect.poll(() => isAssigned, { interval: 5, timeout: 10_000 }).toBe(true);
  await meanwhile(values);
  consumer.stop();
  await running;
  return values;
}

test('under a name, new means since the consumer was opened, whatever is stored', async () => {
  const { client, target } = await broker.topic();
  await client.send(target, ['a', 'b']);
  await client.storeOffset({ ...target, consumer: 'n', partitionId: 0 }, 0);
  const consumer = await client.consumer({ ...target, name: 'n', from: 'new', codec });
  await client.send(target, ['c']);
  expect(await take(consumer, 1)).toEqual(['c']);
});

test('for a group, new means since its first read, also in an empty or a later partition', async () => {
  const { client, target } = await broker.topic(2);
  const options = { ...target, group: 'g', from: 'new', codec };
  await client.send({ ...target, partitionId: 1 }, ['before']);
  expect(await readDuring(client, options)).toEqual([]);
  await client.createPartitions(target.stream, target.topic, 1);
  for (const partitionId of range(3)) await client.send({ ...target, partitionId }, [`in ${partitionId}`]);
  expect((await take(await client.consumer(options), 3)).sort()).toEqual(['in 0', 'in 1', 'in 2']);
});

test.each([...STORING, {}])('%o gets nothing before a time that is an hour ahead', async (who) => {
  const { client, target } = await broker.topic();
  const options = { ...target, ...who, from: new Date(Date.now() + 3_600_000) };
  const send = async () => {
    const witness = await client.consumer({ ...target, from: 'new' });
    await client.send(target, ['early']);
    await take(witness, 1);
    await client.ping();
  };
  expect(await readDuring(client, options, send)).toEqual([]);
  expect(await readDuring(client, options, send)).toEqual([]);
});

test.each([...STORING, {}])(
  '%o starts with the first message of a time that comes while it waits',
  async (who) => {
    const { client, target } = await broker.topic();
    const timestamp = (Date.now() + 150) * 1000;
    const later = async () =>
      [...(await client.poll({ ...target, from: { timestamp } }))].map((m) => `${m.payload}`);
    const values = await readDuring(client, { ...target, ...who, from: { timestamp } }, async (soFar) => {
      for (let at = 0; (await later()).length < 2; at++) await client.send(target, [`${at}`]);
      await expect.poll(() => soFar.length, { timeout: 10_000 }).toBeGreaterThanOrEqual(2);
    });
    expect(values).toEqual(await later());
  },
);

/** Fills a segment and begins the next, so that `deleteSegments` takes offsets 1 and 2. */
async function overtake(client, target) {
  await client.send(target, ['x'.repeat(600_000), 'y'.repeat(600_000)]);
  await client.send(target, ['kept']);
  await client.flush({ ...target, partitionId: 0 });
  await client.deleteSegments({ ...target, partitionId: 0 }, 1);
}

test.each(STORING)(
  '%o is told of the gap when retention has overtaken it, before what follows',
  async (who) => {
    const { client, target } = await broker.topic(1, { segment_size: '1 MiB' });
    const events = [];
    const options = { ...target, ...who, codec, onSkipped: (jump) => events.push(jump) };
    await client.send(target, ['read']);
    await take(await client.consumer(options), 1);
    await overtake(client, target);
    const consumer = await client.consumer(options);
    await consumer.run(({ value }) => events.push(value) && consumer.stop());
    expect(events).toEqual([{ partitionId: 0, fromOffset: 1, toOffset: 3 }, 'kept']);
  },
);

test('a gap is a warning without a callback, an error if that throws, and nothing to one that starts after it', async () => {
  const { client, target } = await broker.topic();
  const heard = warnings('GALGO_SKIPPED');
  const open = (options) => client.consumer({ ...target, codec, ...options });
  const [silent, strict] = [await open(), await open({ onSkipped: () => expect.unreachable('a gap') })];
  await client.send(target, ['a', 'b']);
  await client.purgeTopic(target.stream, target.topic);
  const newcomers = await Promise.all(['first', 'last', 'new', new Date(0)].map((from) => open({ from })));
  await client.send(target, ['c']);
  for (const consumer of [silent, ...newcomers]) expect(await take(consumer, 1)).toEqual(['c']);
  await expect(take(strict, 1)).rejects.toThrow('a gap');
  expect(heard).toEqual([
    expect.stringContaining('Offsets 0 to 1 of partition 0 were deleted before they were read'),
  ]);
});

test('a gap is told although no message follows it, to one that starts and to one that was busy', async () => {
  const { client, target } = await broker.topic();
  const untilSkipped = async (options, handler = () => {}) => {
    const jumps = [];
    const onSkipped = (jump) => jumps.push(jump) && consumer.stop();
    const consumer = await client.consumer({ ...target, ...options, onSkipped });
    await consumer.run(handler);
    return jumps;
  };
  await client.send(target, ['a']);
  const dawdle = async () => {
    await client.send(target, ['b', 'c']);
    await client.purgeTopic(target.stream, target.topic);
    await sleep(1100);
  };
  const gap = { partitionId: 0, fromOffset: 1, toOffset: 3 };
  expect(await untilSkipped({ batchCount: 2 }, dawdle)).toEqual([gap]);
  expect(await untilSkipped({ from: { offset: 1 } })).toEqual([gap]);
});
