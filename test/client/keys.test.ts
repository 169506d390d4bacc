import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { Batch, codecs } from '../../dist/client/index.js';
import { brokerOver, WAYS } from '../transports/support.js';
import { startRelay } from './relay.js';
import { range, sharedBroker, take } from './setup.js';

const broker = sharedBroker();
const BAGGAGE = range(200)
  .map((n) => `member${n}=value${n}`)
  .join(',');

async function readAll(client, options) {
  const consumer = await client.consumer(options);
  const caughtUp = consumer.caughtUp().then(() => consumer.stop());
  const messages = [];
  for await (const message of consumer) messages.push(message);
  await caughtUp;
  return messages;
}

const summary = ({ key, deleted, value }) => [key?.toString(), deleted, value];

test("murmur2 puts keys where Kafka's Java client does", async () => {
  const { client, target } = await broker.topic(12, { key_hash: 'murmur2' });
  const producer = await client.producer(target);
  const sends = ['a', 'user-1', 'order-42', 'hello', 'galgo'].map((key) => producer.send('x', { key }));
  expect((await Promise.all(sends)).map(({ partitionId }) => partitionId)).toEqual([4, 8, 0, 9, 0]);
});

test('a key of any bytes and length comes back as it went', async () => {
  const { client, target } = await broker.topic();
  const producer = await client.producer(target);
  const keys = [
    'a',
    'four',
    'seven-7',
    'k'.repeat(64),
    'k'.repeat(65),
    'día 🐕',
    Buffer.from([0, 0xff]),
    randomBytes(65_535),
  ];
  for (const key of keys) producer.write('x', { key, headers: { n: 1 } });
  await producer.send('keyless');
  const messages = await readAll(client, target);
  expect(messages.map(({ key }) => key?.toString('hex'))).toEqual([
    ...keys.map((key) => Buffer.from(key).toString('hex')),
    undefined,
  ]);
  expect(messages.map(({ headers }) => headers.n)).toEqual([...keys.map(() => 1), undefined]);
});

test('a tombstone is no empty payload, and never reaches the codec', async () => {
  const { client, target } = await broker.topic();
  const producer = await client.producer(target);
  producer.write('', { key: 'a' });
  producer.writeDelete('a');
  await producer.delete('b', { headers: { why: 'gone' } });
  await producer.send('last', { key: 'c' });
  const decoded = [];
  const codec = { decode: (payload) => decoded.push(String(payload)) && String(payload) };
  const messages = await readAll(client, { ...target, codec });
  expect(messages.map(summary)).toEqual([
    ['a', false, ''],
    ['a', true, undefined],
    ['b', true, undefined],
    ['c', false, 'last'],
  ]);
  expect(decoded).toEqual(['', 'last']);
  expect(messages[2].headers).toEqual({ why: 'gone' });
  expect(await take(await client.consumer({ ...target, codec }), 2)).toEqual(['', 'last']);
});

test('nothing is taken for a deletion by mistake', async () => {
  const { client, target } = await broker.topic();
  const producer = await client.producer(target);
  const refused = { code: 'invalidArgument' };
  await expect(producer.send(null, { key: 'a' })).rejects.toMatchObject(refused);
  for (const key of [undefined, '', 5]) await expect(producer.delete(key)).rejects.toMatchObject(refused);
  expect(() => Batch.of([{ key: 'a', deleted: true, payload: 'x' }])).toThrow('A tombstone has no payload.');
  expect(producer.bufferedBytes).toBe(0);
});

test('send and poll carry keys, and a routing key is the key of those that have none', async () => {
  const { client, target } = await broker.topic();
  await client.send({ ...target, key: 'routed' }, [
    'a',
    { payload: 'b', key: 'own' },
    { key: 'own', deleted: true },
  ]);
  const polled = await client.poll({ ...target, from: 'first' });
  expect([...polled].map(({ key, deleted, payload }) => `${key} ${deleted} ${payload}`)).toEqual([
    'routed false a',
    'own false b',
    'own true ',
  ]);
  expect(polled.nextOffset).toBe(3);
});

test('keys stay readable beside compression and encryption, and go with dead letters', async () => {
  const { client, target } = await broker.topic();
  const secret = { ...target, encryptionKey: randomBytes(32), codec: codecs.string };
  const producer = await client.producer({ ...secret, compression: 'gzip', storeKeys: true });
  const headers = { baggage: BAGGAGE, empty: '' };
  await producer.send('x'.repeat(1000), { key: 'a', headers });
  await producer.delete('a', { headers });
  const consumer = await client.consumer(secret);
  const fail = ({ deleted }) => {
    if (deleted) consumer.stop();
    throw new Error('No.');
  };
  await consumer.run(fail, { retries: 0, deadLetter: 'dead' });

  for (const topic of [target.topic, 'dead']) {
    const messages = await readAll(client, { ...secret, topic });
    expect(messages.map(summary)).toEqual([
      ['a', false, 'x'.repeat(1000)],
      ['a', true, undefined],
    ]);
    for (const message of messages) expect(message.headers).toMatchObject(headers);
  }
});

test.each(WAYS.filter(({ transport, tls }) => transport !== 'tcp' && tls === (transport === 'quic')))(
  '$name carries keys, tombstones and headers of any length',
  async (way) => {
    const { root } = await brokerOver(way);
    const target = { stream: 's', topic: 't' };
    const headers = { baggage: BAGGAGE, empty: '', none: new Uint8Array(0) };
    await root.send(target, [
      { payload: 'x', key: 'a', headers },
      { key: 'a', deleted: true },
    ]);
    const messages = [...(await root.poll({ ...target, from: 'first' }))];
    expect(messages.map(({ key, deleted }) => `${key} ${deleted}`)).toEqual(['a false', 'a true']);
    expect(messages[0].headers).toEqual(headers);
  },
);

test('with a broker that stores no keys they still route, and the rest fails clearly', async () => {
  const { client: current, target } = await broker.topic(7);
  const relay = await startRelay(Number(new URL(broker.login.url).port));
  relay.hidesKeys = true;
  const client = await broker.client({ port: relay.port });
  expect([current.storesKeys, client.storesKeys]).toEqual([true, false]);
  const producer = await client.producer(target);
  const outcomes = await Promise.allSettled([
    producer.send('x', { key: 'a' }),
    producer.send('x', { key: 'a', headers: { baggage: BAGGAGE } }),
    producer.delete('a'),
    client.send(target, [{ payload: 'x', key: 'a' }]),
    client.table(target),
  ]);
  const { partitionId } = await current.send({ ...target, key: 'a' }, ['x']);
  expect(outcomes[0].value).toEqual({ partitionId, offset: 0 });
  for (const { reason } of outcomes.slice(1))
    expect(reason).toMatchObject({ code: 'featureUnavailable', message: expect.stringContaining('too old') });
  expect((await readAll(client, target)).map(({ key }) => key)).toEqual([undefined, undefined]);
});
