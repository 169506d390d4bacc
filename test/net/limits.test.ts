import { expect, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { resolveConfig } from '../../dist/config/index.js';
import { divideDescriptors } from '../../dist/server/budget.js';
import { startTestBroker } from '../support/broker.js';
import { Format, join, loginFrame, name, readMessages } from '../support/frames.js';
import { FIRST_PARTITION, openConnection, openWithTopic, textsOf } from '../support/topic.js';
import { RawClient } from './raw-client.js';

const warningsOf = (broker) => broker.logs.filter(({ level }) => level === 40).map(({ msg }) => msg);

test.each([
  ['0.8', 4022],
  ['0.9', 'evicted'],
])('a %s frame past the limit is refused from its header alone', async (dialect, status) => {
  const broker = await startTestBroker({ limits: { max_frame_size: '64 KiB' } });
  const client = await RawClient.open(broker, dialect);
  const frame = client.send('x'.repeat(70_000));

  expect((await client.ask(frame.subarray(0, 256))).status).toBe(status);
  expect(await client.reply()).toBeUndefined();
  expect(warningsOf(broker)).toEqual([
    `Closing a connection: A frame of ${frame.length} bytes is over the limit of 65536.`,
  ]);
});

test("Galgo's client is told the limit that its frame broke", async () => {
  const connection = await openWithTopic(await startTestBroker({ limits: { max_frame_size: '64 KiB' } }));
  await expect(connection.send(FIRST_PARTITION, ['x'.repeat(8 << 20)])).rejects.toThrow(
    /over the limit of 65536/,
  );
});

test('a stranger may send only small frames, and not for long', async () => {
  const broker = await startTestBroker({ limits: { login_timeout: '1s' } });
  const greedy = await RawClient.open(broker, '0.8', { logsIn: false });
  expect((await greedy.ask(greedy.send('x'.repeat(5000)).subarray(0, 8))).status).toBe(40);

  const silent = await RawClient.open(broker, '0.8', { logsIn: false });
  expect(await silent.reply()).toBeUndefined();
  expect(warningsOf(broker)).toEqual([
    'Closing a connection: Before login, a frame may have 4096 bytes at most.',
    'Closing a connection: No login came within 1000 ms.',
  ]);
});

test('a frame that is never finished costs its connection, and an idle connection is kept', async () => {
  const broker = await startTestBroker({ limits: { frame_timeout: '100ms' } });
  const [idle, slow] = [await RawClient.open(broker), await RawClient.open(broker)];

  expect((await slow.ask(slow.ping().subarray(0, 100))).status).toBe('evicted');
  expect(warningsOf(broker)).toEqual(['Closing a connection: A frame was not finished within 100 ms.']);
  expect((await idle.ask(idle.ping())).status).toBe(0);
});

test('a browser that calls the port is named in the log', async () => {
  const broker = await startTestBroker();
  const client = await RawClient.open(broker, '0.8', { logsIn: false });
  client.socket.end('GET / HTTP/1.1\r\n\r\n').resume();
  await client.closed;
  expect(warningsOf(broker)).toEqual([expect.stringContaining('The client speaks HTTP')]);
});

test('a connection past the limit is told so, and there is room once another leaves', async () => {
  const broker = await startTestBroker({ limits: { max_connections: 2 } });
  const [first] = [await openConnection(broker), await openConnection(broker)];
  await expect(Connection.open(broker.url)).rejects.toThrow('The broker has its limit of 2 connections.');

  await first.close();
  await expect
    .poll(() => openConnection(broker).then(() => 'admitted', String), { timeout: 30_000 })
    .toBe('admitted');
});

test('clients that never read their replies do not keep others from being served', async () => {
  const broker = await startTestBroker({ system: { memory_budget: '32 MiB' }, shards: { count: 1 } });
  const reader = await openWithTopic(broker);
  for (let index = 0; index < 24; index++) await reader.send(FIRST_PARTITION, [`${index}`.padEnd(1 << 20)]);
  for (const hog of await Promise.all(Array.from({ length: 12 }, () => RawClient.open(broker)))) {
    hog.socket.write(join(Array.from({ length: 200 }, () => hog.poll(0, 2 ** 32 - 1))));
  }
  await expect.poll(() => warningsOf(broker)[0], { timeout: 30_000 }).toMatch(/Replies were left unread/);

  await reader.send(FIRST_PARTITION, ['fresh']);
  const polled = await reader.poll({ ...FIRST_PARTITION, from: { offset: 23 } }, { timeoutMs: 50_000 });
  expect(textsOf(polled)[0].trim()).toBe('23');
});

test('a client that reads late holds only its share meanwhile, and gets every reply in order', async () => {
  const broker = await startTestBroker({ system: { memory_budget: '128 MiB' }, shards: { count: 1 } });
  const reader = await openWithTopic(broker);
  const texts = Array.from({ length: 40 }, (_, index) => `${index}`.padEnd(1 << 20));
  for (const text of texts) await reader.send(FIRST_PARTITION, [text]);
  const late = await RawClient.open(broker);
  late.socket.write(join(texts.map((_, offset) => late.poll(offset, 1))));

  // Under pressure a poll would be cut to one of these messages.
  for (let round = 0; round < 5; round++) {
    expect((await reader.poll({ ...FIRST_PARTITION, from: 'first', count: 4 })).count).toBe(4);
  }
  for (const text of texts) {
    const [message] = readMessages(Format.batched, (await late.reply()).body.subarray(16));
    expect(message.payload.toString().trim()).toBe(text.trim());
  }
  expect(warningsOf(broker)).toEqual([]);
});

test('clients that announce huge frames and stall do not keep others from sending', async () => {
  const broker = await startTestBroker({ system: { memory_budget: '32 MiB' } });
  const sender = await openWithTopic(broker);
  const hogs = await Promise.all(Array.from({ length: 3 }, () => RawClient.open(broker)));
  const announcement = hogs[0].send('x'.repeat(5 << 20)).subarray(0, 1000);
  for (const hog of hogs) hog.socket.write(announcement);

  expect((await sender.send(FIRST_PARTITION, ['small'])).firstOffset).toBe(0);
  expect((await sender.send(FIRST_PARTITION, ['x'.repeat(4 << 20)])).firstOffset).toBe(1);
  expect(warningsOf(broker)[0]).toMatch(/A frame stopped halfway/);
});

test.each(['0.8', '0.9'])(
  '%s: a large frame from a user who may write nothing is refused from its header',
  async (dialect) => {
    const broker = await startTestBroker();
    const root = await openWithTopic(broker);
    await root.createUser({
      username: 'reader',
      password: 'reader',
      permissions: { global: { pollMessages: true } },
    });
    const client = await RawClient.open(broker, dialect, { logsIn: false });
    await client.ask(loginFrame(dialect, [name('reader'), name('reader')]));
    const frame = client.send('x'.repeat(1 << 20));

    client.socket.write(frame.subarray(0, 100));
    const refusal = await client.ask(frame.subarray(100, 300));
    const small = await client.ask(join(frame.subarray(300), client.send('x')));
    expect(small.status).toBe(41);
    expect(refusal).toEqual(small);
    expect((await client.ask(client.ping())).status).toBe(0);
  },
);

test('a stranger who pipelines pings gets every reply in the end', async () => {
  const client = await RawClient.open(await startTestBroker(), '0.8', { logsIn: false });
  client.socket.write(join(Array(40).fill(client.ping())));
  for (let count = 0; count < 40; count++) expect((await client.reply()).status).toBe(0);
});

test('logins that were reset behind other requests are not hashed', async () => {
  const broker = await startTestBroker();
  const clients = await Promise.all(
    Array.from({ length: 100 }, () => RawClient.open(broker, '0.8', { logsIn: false })),
  );
  for (const [index, client] of clients.entries()) {
    client.socket.write(
      join(client.ping(), loginFrame('0.8', [name(`stranger${index}`), name('wrong')]), client.ping()),
    );
  }
  for (const client of clients) await client.reply();
  for (const client of clients) client.socket.resetAndDestroy();

  await expect(Connection.open({ port: broker.port, username: 'last', password: 'wrong' })).rejects.toThrow(
    'wrong',
  );
  expect(warningsOf(broker).length).toBeLessThan(50);
});

test.each([
  [128, 'auto', 4096, 16, 40],
  [256, 'auto', 4096, 16, 136],
  [256, 'auto', 20, 128, 20],
  [1024, 'auto', 4096, 64, 792],
  [1024, 'auto', 600, 256, 600],
  [1024, 512, 4096, 512, 344],
  [1_048_576, 'auto', 4096, 8192, 4096],
])(
  '%d descriptors, with max_open_files = %s and max_connections = %d, go to %d files and %d connections',
  (openFileLimit, files, connections, fileCount, maxConnections) => {
    const config = resolveConfig(
      { shards: { count: 2 }, storage: { max_open_files: files }, limits: { max_connections: connections } },
      { machine: { cpuCount: 2, memoryBytes: 2 ** 32, openFileLimit } },
    );
    expect(divideDescriptors(config, openFileLimit)).toMatchObject({ fileCount, maxConnections });
  },
);

test('clients and files leave each of many shards the descriptors of a compressing thread', () => {
  const machine = { cpuCount: 32, memoryBytes: 2 ** 36, openFileLimit: 1024 };
  const config = resolveConfig({ shards: { count: 32 } }, { machine });
  const { fileCount, maxSockets } = divideDescriptors(config, 1024);
  // A thread takes four, and the main one with its listeners about 24.
  expect(1024 - fileCount - maxSockets).toBeGreaterThanOrEqual(24 + 32 * 2 * 4);
});
