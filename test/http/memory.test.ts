import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { CROWDS } from '../../bench/crowds/crowds.js';
import { openSocket } from '../../bench/crowds/pipes.js';
import { Connection } from '../../dist/client/index.js';
import { at } from '../core/harness.js';
import { TOPIC, withHttpTopic } from './support.js';

const SMALL = { system: { memory_budget: '32 MiB' } };
const NOBODY = { username: 'nobody', password: 'nothing' };
const warningsOf = (broker) => broker.logs.filter(({ level }) => level === 40).map(({ msg }) => msg);

async function begin({ broker }, { token }, endpoint, rest = '\r\n') {
  const socket = await openSocket(broker.http.port);
  onTestFinished(() => void socket.destroy());
  socket.write(`${endpoint} HTTP/1.1\r\nhost: galgo\r\nauthorization: Bearer ${token}\r\n${rest}`);
  return socket;
}

test.each(['without', 'with'])(
  '16 publishes %s rights that send one byte take no room from a poll',
  async (word) => {
    // Several acceptors would take half of the buffers' share, and leave too little for this poll at any time.
    const settings = { ...SMALL, acceptors: { count: 1 }, limits: { frame_timeout: '1h' } };
    const { broker, root, tcp } = await withHttpTopic(settings);
    await tcp.send(at(0), Array(20).fill('a'.repeat(100_000)));
    onTestFinished(
      await CROWDS[`chunked publishes ${word} rights`].gather({ port: broker.http.port, connect: () => tcp }),
    );
    expect((await root(`GET ${TOPIC}/messages?count=20`)).json.count).toBe(20);
    expect(warningsOf(broker)).toEqual([]);
  },
);

test('a user without rights is refused before the body comes', async () => {
  const context = await withHttpTopic();
  await context.tcp.createUser(NOBODY);
  const nobody = await context.logIn(NOBODY);
  for (const path of [`${TOPIC}/publish`, '/streams/0/topics/0/messages', '/manage/apps.install']) {
    const socket = await begin(context, nobody, `POST ${path}`, 'content-length: 4000000\r\n\r\n');
    expect(String((await once(socket, 'data'))[0])).toMatch(/^HTTP\/1.1 403/);
  }
});

test('uploads that stop halfway and replies that are not read make way for others', async () => {
  const context = await withHttpTopic({
    system: { memory_budget: '64 MiB' },
    limits: { frame_timeout: '1h' },
  });
  const { broker, root, tcp } = context;
  await tcp.send(at(0), [Buffer.alloc(12_000_000, 'a')]);
  await once(await begin(context, root, `GET ${TOPIC}/messages`), 'readable');
  const half = `content-length: 4000000\r\n\r\n${'a'.repeat(3_000_000)}`;
  for (let count = 0; count < 5; count++) await begin(context, root, `POST ${TOPIC}/publish`, half);

  await expect.poll(() => warningsOf(broker).length, { timeout: 30_000 }).toBeGreaterThan(1);
  expect(warningsOf(broker)[0]).toMatch(/A request stalled/);
  expect((await root(`POST ${TOPIC}/publish`, 'b'.repeat(4_000_000))).status).toBe(201);
});

test('polls that commit while memory is short give every message once', async () => {
  const { root, tcp } = await withHttpTopic(SMALL);
  const sizes = Array.from({ length: 200 }, (_, index) => (index % 50 === 0 ? 2_000_000 : 5000));
  for (const size of sizes) await tcp.send(at(0), [Buffer.alloc(size, 'a')]);
  const readers = Array.from({ length: 4 }, async (_, id) => {
    const seen = [];
    while (seen.length < sizes.length) {
      const { json } = await root(
        `GET ${TOPIC}/messages?kind=next&auto_commit=true&count=200&consumer_id=c${id}`,
      );
      expect(json.count).toBeGreaterThan(0);
      seen.push(...json.messages.map(({ payload }) => atob(payload).length));
    }
    return seen;
  });
  expect(await Promise.all(readers)).toEqual(Array(4).fill(sizes));
});

test('HTTP and TCP share one limit of connections, past which only probes are answered', async () => {
  const context = await withHttpTopic({ limits: { max_connections: 2 } });
  const { broker, root, stranger } = context;
  const follower = await begin(context, root, `GET ${TOPIC}/events`);
  await once(follower, 'data');

  const refused = await root('GET /streams');
  expect([refused.status, refused.json.reason]).toEqual([503, 'The broker has its limit of 2 connections.']);
  await expect(Connection.open(broker.url)).rejects.toThrow('its limit of 2 connections');
  expect((await stranger('GET /health/live')).status).toBe(200);
  follower.destroy();
  await expect.poll(async () => (await root('GET /streams')).status, { timeout: 30_000 }).toBe(200);
});

test('idle connections make way for newcomers, and one in use is kept', async () => {
  const context = await withHttpTopic({ limits: { max_connections: 2 } });
  const { broker, root, tcp } = context;
  const used = await begin(context, root, 'GET /streams');
  await once(used, 'data');
  const sockets = [];
  onTestFinished(() => sockets.forEach((socket) => void socket.destroy()));
  while (sockets.length < 60) sockets.push((await openSocket(broker.http.port)).resume());
  // The limit and its 32 spare sockets, less the one on TCP and the one in use.
  await expect
    .poll(() => sockets.slice(0, 60 - 32).every(({ destroyed }) => destroyed), { timeout: 30_000 })
    .toBe(true);
  expect([sockets.slice(-16).some(({ destroyed }) => destroyed), used.destroyed]).toEqual([false, false]);
  await tcp.ping();
});
