import { expect, test } from 'vitest';
import { startBroker } from '../../dist/index.js';
import {
  ApiVersions,
  FindCoordinator,
  Metadata,
  SaslAuthenticate,
  SaslHandshake,
} from '../../dist/kafka/wire/broker-apis.js';
import { Fetch, Produce } from '../../dist/kafka/wire/data-apis.js';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import { ConsumerGroupHeartbeat, Heartbeat, ShareGroupHeartbeat } from '../../dist/kafka/wire/group-apis.js';
import { Random } from '../simulation/random.js';
import { damaged, sampleFrame, VERSIONS } from './samples.js';
import { connectKafka, decodeReply, encodeRequest, startKafkaBroker } from './support.js';

const waitingFetch = (maxWaitMs) => ({
  maxWaitMs,
  minBytes: 1,
  maxBytes: 1000,
  topics: [{ name: 't', partitions: [{ maxBytes: 1000 }] }],
});

async function start(settings) {
  const broker = await startKafkaBroker(settings);
  const warnings = () => broker.logs.filter(({ level }) => level >= 40).map(({ msg }) => msg);
  return { broker, warnings, kafka: await connectKafka(broker.kafkaAddress) };
}

test('it is off unless it is asked for, and then tells clients the address to advertise', async () => {
  const off = await startBroker();
  await off.close();
  expect(off.kafkaAddress).toBeUndefined();
  const { kafka } = await start({ kafka: { advertised_address: 'galgo.test:19092' } });
  const advertised = { nodeId: 1, host: 'galgo.test', port: 19092 };
  expect((await kafka.ask(Metadata)).brokers).toMatchObject([advertised]);
  expect(await kafka.ask(FindCoordinator, { key: 'g' }, 0)).toMatchObject(advertised);
});

test('a version of ApiVersions that is too new is answered in version 0, and the ranges are broad', async () => {
  const { kafka } = await start();
  const tooNew = decodeReply(ApiVersions, await kafka.exchange(encodeRequest(ApiVersions, {}, 99)), 0);
  expect(tooNew).toMatchObject({
    errorCode: ErrorCode.unsupportedVersion,
    apis: [{ key: 18, maxVersion: 4 }],
  });
  const offered = new Map((await kafka.ask(ApiVersions)).apis.map(({ key, ...range }) => [key, range]));
  expect(offered.get(Produce.key).minVersion).toBe(0);
  expect(offered.get(Fetch.key).maxVersion).toBeGreaterThanOrEqual(13);
  // Transactions, the newer group protocol, share groups.
  expect([24, 25, 26, 28, 68, 69, 76, 78].filter((key) => offered.has(key))).toEqual([]);
  for (const api of [ConsumerGroupHeartbeat, ShareGroupHeartbeat])
    expect(await kafka.ask(api)).toMatchObject({
      errorCode: ErrorCode.unsupportedVersion,
      errorMessage: expect.stringContaining('Galgo has'),
    });
});

test('a version that is too old is refused in its own layout', async () => {
  const { kafka } = await start();
  const topics = [{ name: 't', partitions: [{ partitionId: 3 }] }];
  for (const [api, version] of [
    [Produce, 0],
    [Produce, 2],
    [Fetch, 0],
    [Fetch, 3],
  ])
    expect(await kafka.ask(api, { acks: 1, topics }, version)).toMatchObject({
      topics: [{ partitions: [{ partitionId: 3, errorCode: ErrorCode.unsupportedVersion }] }],
    });
});

test('requests that come together, or a byte at a time, are answered in order, even behind one that waits', async () => {
  const { kafka } = await start();
  await kafka.createTopic('t');
  const asked = [
    kafka.ask(Fetch, waitingFetch(50), 11),
    ...Array.from({ length: 300 }, () => kafka.ask(Metadata)),
  ];
  expect(await Promise.all(asked)).toHaveLength(301);
  const frame = encodeRequest(Metadata, {});
  for (const byte of frame.subarray(0, -1))
    await new Promise((resolve) => kafka.socket.write(Buffer.of(byte), () => setTimeout(resolve, 1)));
  expect(decodeReply(Metadata, await kafka.exchange(frame.subarray(-1))).topics).toMatchObject([
    { name: 't' },
  ]);
});

test('a damaged request fails alone', async () => {
  const { kafka, broker } = await start({ kafka: { auto_create_topics: false } });
  await kafka.createTopic('t');
  const cut = encodeRequest(Heartbeat, { groupId: 'group' }, 0).subarray(0, -8);
  cut.writeInt32BE(cut.length - 4);
  expect(decodeReply(Heartbeat, await kafka.exchange(cut), 0).errorCode).toBe(ErrorCode.invalidRequest);

  // Any of these may rightly wait, go unanswered or end the login, so each has a connection that then says no more.
  const random = new Random(20);
  const mayNotAnswer = ({ api }) =>
    ['Produce', 'Fetch', 'JoinGroup', SaslHandshake.name, SaslAuthenticate.name].includes(api.name);
  for (const sample of VERSIONS) {
    const frames = Array.from({ length: 8 }, () => damaged(sampleFrame(sample), random));
    if (!mayNotAnswer(sample))
      for (const frame of frames) decodeReply(sample.api, await kafka.exchange(frame), sample.version);
    else {
      const others = await Promise.all(frames.map(() => connectKafka(broker.kafkaAddress)));
      for (const [at, other] of others.entries()) other.exchange(frames[at]).catch(() => {});
      await Promise.all(others.map(({ socket, closed }) => socket.end() && closed));
    }
  }
  expect(broker.logs.filter(({ level }) => level >= 50)).toEqual([]);
  expect((await kafka.ask(Metadata)).brokers).toHaveLength(1);
});

test.each([
  ['a size past the limit', '10000000 0000 0009', 'over the limit'],
  ['a large frame that is no Produce', '00500000 0003 0001', 'over the limit of 4194304'],
  ['a negative size', 'ffffffff 0003 0001', "not Kafka's protocol"],
  ['a size too small for a header', '00000002 0003', "not Kafka's protocol"],
  ['HTTP', Buffer.from('GET / HTTP/1.1\r\n').toString('hex'), "not Kafka's protocol"],
  ['TLS', '160301020001', 'kafka.tls is off'],
  ['a request that is not offered', '0000000a 001a 0001 00000001 ffff', 'key 26'],
  ['half a frame', '00000020 0003 0001', 'not finished within'],
])('%s closes that connection, visibly and with a reason', async (_, bytes, reason) => {
  const { kafka, broker, warnings } = await start({
    limits: { frame_timeout: '200ms' },
    shards: { count: 1 },
  });
  const other = await connectKafka(broker.kafkaAddress);
  await expect(other.exchange(Buffer.from(bytes.replaceAll(' ', ''), 'hex'))).rejects.toThrow('closed');
  expect(warnings()).toEqual([expect.stringContaining(reason)]);
  expect((await kafka.ask(Metadata)).brokers).toHaveLength(1);
});

test('a transactional client is refused in the log too, as kafkajs hides the reason', async () => {
  const { kafka, warnings } = await start();
  const { coordinators } = await kafka.ask(FindCoordinator, { keyType: 1, keys: ['t'] });
  expect(coordinators).toMatchObject([{ key: 't', errorCode: ErrorCode.transactionalIdAuthorizationFailed }]);
  expect(warnings()).toEqual([expect.stringContaining('Galgo has no transactions')]);
});

test.each([
  ['takes only TLS', undefined],
  ['TLS handshake failed (ERR_SSL_', { maxVersion: 'TLSv1.2', ciphers: 'PSK-AES128-CBC-SHA' }],
])('a client that fails at a port with TLS is logged: %s', async (reason, tls) => {
  const { broker, warnings } = await start({ kafka: { tls: true } });
  const asked = connectKafka(broker.kafkaAddress, { tls }).then((kafka) => kafka.ask(ApiVersions));
  await expect(asked).rejects.toThrow();
  await expect.poll(warnings).toContainEqual(expect.stringContaining(reason));
});

test.each([
  { kafka: { advertised_address: '0.0.0.0:9092' } },
  { cluster: { advertised_kafka: '[::]:9092' } },
  { cluster: { advertised_host: '0.0.0.0' } },
])('an address that leads nowhere is not advertised: %j', async (settings) => {
  await expect(startBroker(settings)).rejects.toThrow('can reach');
});

test('an idle client is kept, one that never logs in is closed, and both count against the limit', async () => {
  const { kafka, broker, warnings } = await start({
    kafka: { anonymous_user: 'none' },
    limits: { login_timeout: '1s', max_connections: 2 },
  });
  await kafka.logIn('iggy', 'iggy');
  const silent = await connectKafka(broker.kafkaAddress);
  await silent.ask(ApiVersions);
  await expect((await connectKafka(broker.kafkaAddress)).ask(ApiVersions)).rejects.toThrow('closed');
  await silent.closed;
  expect(warnings()).toEqual([
    expect.stringContaining('limit of 2 connections'),
    expect.stringContaining('No login'),
  ]);
  expect((await kafka.ask(Metadata)).brokers).toHaveLength(1);
});

test('a broker that stops answers a waiting fetch, and then closes', async () => {
  const { kafka, broker } = await start();
  await kafka.createTopic('t');
  const fetched = kafka.ask(Fetch, waitingFetch(600_000), 11);
  await (await connectKafka(broker.kafkaAddress)).ask(Metadata);
  await broker.close();
  expect((await fetched).topics).toHaveLength(1);
  await kafka.closed;
});
