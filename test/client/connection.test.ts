import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseConnectionString } from '../../dist/client/connection/options.js';
import { Batch, Connection, connect } from '../../dist/client/index.js';
import { range, sharedBroker } from './setup.js';

const broker = sharedBroker();
const texts = (polled) => [...polled].map(({ payload }) => payload.toString());

test.each([
  ['galgo://ann:p%40ss@example.test:9', { host: 'example.test', port: 9, username: 'ann', password: 'p@ss' }],
  [
    'iggy+tcp://ann:a/b?c#100%@[::1]:9',
    { transport: 'tcp', host: '::1', port: 9, username: 'ann', password: 'a/b?c#100%' },
  ],
  [
    'iggy://t0k@h?heartbeat_interval=2s&reconnection_retries=3',
    { host: 'h', token: 't0k', heartbeatMs: 2000, reconnect: { retries: 3 } },
  ],
  ['iggy+ws://h', { transport: 'websocket', host: 'h' }],
  [
    'galgo+QUIC://h?validate_certificate=false',
    { transport: 'quic', host: 'h', tlsOptions: { verify: false } },
  ],
  [
    'galgo+https://t@h:443/galgo',
    { transport: 'http', tls: true, token: 't', host: 'h', port: 443, path: '/galgo' },
  ],
  ['localhost:9', { host: 'localhost', port: 9 }],
])('%s is understood', (text, options) => {
  expect(parseConnectionString(text)).toEqual(options);
});

test.each([
  'iggy+ftp://a:hunter2@h',
  'galgo://a:hunter2@h?tls=perhaps',
  'galgo://a:hunter2@h?x=1',
  'galgo://a:hunter2@',
])('%s is refused without repeating the password', (text) => {
  expect(() => parseConnectionString(text)).toThrow(/^(?!.*hunter2)/);
});

test('a wrong password is a typed refusal', async () => {
  await expect(connect({ ...broker.login, username: 'iggy', password: 'wrong' })).rejects.toMatchObject({
    name: 'BrokerError',
    code: 'invalidCredentials',
  });
});

test.each([
  ['invalidReply', (socket) => socket.write('HTTP/1.1 400 Bad Request\r\n'.repeat(5))],
  ['connectionLost', (socket) => socket.end()],
  ['timeout', () => {}],
])('a server that is no broker gives %s', async (code, answer) => {
  const server = createServer((socket) => socket.on('error', () => {}).once('data', () => answer(socket)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const timeoutMs = code === 'timeout' ? 50 : undefined;
  await expect(Connection.open({ port: server.address().port, timeoutMs })).rejects.toMatchObject({ code });
});

test('streams, topics, groups, users and tokens are created, changed, listed and deleted', async () => {
  const client = await broker.client();
  const { id } = await client.createStream('admin');
  await client.createTopic(id, 't', { partitionCount: 2, options: { message_expiry: '1 h' } });
  await client.createPartitions(id, 't', 3);
  await client.deletePartitions(id, 't', 1);
  await client.updateTopic(id, 't', { name: 'u' });
  await client.updateStream(id, { name: 'renamed' });
  await client.createGroup(id, 'u', 'g');
  expect(await client.getTopics('renamed')).toMatchObject([
    { name: 'u', partitionCount: 4, messageExpiry: 3.6e9 },
  ]);
  expect(await client.getGroups(id, 'u')).toMatchObject([{ name: 'g', partitionCount: 4 }]);
  await expect(client.createStream('renamed')).rejects.toMatchObject({
    code: 'streamNameAlreadyExists',
    status: 1012,
  });
  await client.deleteStream(id);
  expect(await client.getStream('renamed')).toBeUndefined();

  const user = await client.createUser({ username: 'ann', password: 'first' });
  await client.changePassword('ann', 'first', 'second');
  const ann = await broker.client({ username: 'ann', password: 'second' });
  const token = await ann.createToken('job');
  const job = await broker.client({ token });
  expect((await job.getMe()).userId).toBe(user.id);
  await expect(job.getUsers()).rejects.toMatchObject({ code: 'unauthorized' });
});

test('a prepared batch is sent many times, and overlapping sends keep their order', async () => {
  const { client, target } = await broker.topic();
  const batch = Batch.of(['a', Buffer.alloc(100_000, 'b')]);
  const receipts = await Promise.all(range(200).map(() => client.send(target, batch)));
  expect(receipts.map(({ firstOffset }) => firstOffset)).toEqual(range(200).map((index) => index * 2));
  expect(texts(await client.poll({ ...target, from: { offset: 397 }, count: 2 }))).toEqual([
    'b'.repeat(100_000),
    'a',
  ]);
});

test('ids and typed headers come back as they were sent', async () => {
  const { client, target } = await broker.topic();
  const headers = { text: 'ż', yes: true, small: -1, real: 0.5, wide: 2n ** 100n };
  await client.send(target, [{ payload: 'x', id: 2n ** 127n + 1n, headers }]);
  const [message] = await client.poll(target);
  expect([message.id, message.headers]).toEqual([2n ** 127n + 1n, headers]);
});

test('a held poll blocks nothing, and is answered by a send, an abort or a request to stop', async () => {
  const { client, target } = await broker.topic();
  const held = { ...target, waitMs: 600_000 };
  const controller = new AbortController();
  const aborted = client.poll(held, { signal: controller.signal }).catch((error) => error.code);
  const stopped = client.poll({ ...held, stopWaiting: controller.signal });
  const answered = client.poll(held);
  await client.ping();
  controller.abort();
  expect([await aborted, (await stopped).count]).toEqual(['aborted', 0]);
  await client.send(target, ['late']);
  expect(texts(await answered)).toEqual(['late']);
});

test('after a lost reply a read is repeated, and a write says that its outcome is unknown', async () => {
  const { client: admin, target } = await broker.topic();
  const { client, relay } = await broker.relayed();
  relay.dropsReplies = true;
  const write = client.send(target, ['once']).catch((error) => error);
  const read = client.poll({ ...target, waitMs: 10_000 });
  await admin.poll({ ...target, waitMs: 10_000 });
  relay.cut();
  expect(await write).toMatchObject({ code: 'connectionLost', outcomeUnknown: true });
  expect(texts(await read)).toEqual(['once']);
});

test('a group that was joined by hand is joined again after a reconnection', async () => {
  const { target } = await broker.topic();
  const { client, relay } = await broker.relayed();
  await client.createGroup(target.stream, target.topic, 'g');
  await client.joinGroup(target.stream, target.topic, 'g');
  relay.cut();
  expect((await client.getMe()).groups).toHaveLength(1);
});

test('heartbeats notice a broker that has gone silent', async () => {
  const { client, relay } = await broker.relayed({ heartbeatMs: 10, timeoutMs: 1500 });
  relay.dropsReplies = true;
  await vi.waitUntil(() => !client.isConnected, 10_000);
  relay.cut();
  await expect(client.ping()).resolves.toBeUndefined();
});

test('the client closes when its retries are used up', async () => {
  const { client, relay } = await broker.relayed({ reconnect: { retries: 2, delayMs: 1 } });
  relay.refuses = true;
  relay.cut();
  await expect(client.ping()).rejects.toThrow('given up');
  expect((await client.closed).code).toBe('closed');
});
