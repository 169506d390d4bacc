import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { connect } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { RawClient } from '../net/raw-client.js';
import { spawnBroker, startTestBroker } from '../support/broker.js';
import { openConnection, openWithTopic, readAll, TOPIC, textsOf } from '../support/topic.js';
import { brokerOver, WAYS } from '../transports/support.js';

const CLOSE_ON_EXEC = 0o2000000;
const THREE = { acceptors: { count: 3 }, shards: { count: 1 } };
const spreadOf = (broker) => broker.acceptorLoads().map(({ connectionCount }) => connectionCount);
const times = (count, make) => Promise.all(Array.from({ length: count }, make));

test.each(WAYS.filter(({ transport }) => transport === 'tcp' || transport === 'websocket'))(
  '$name: connections are spread evenly, and new ones fill the gaps',
  async (way) => {
    const { broker } = await brokerOver(way, THREE);
    const connections = [];
    while (connections.length < 8) connections.push(await broker.connect());
    expect(spreadOf(broker)).toEqual([0, 3, 3, 3]);

    await Promise.all([connections[0].close(), connections[3].close()]);
    await expect.poll(() => spreadOf(broker)).toEqual([0, 3, 1, 3]);
    await broker.connect();
    await broker.connect();
    expect(spreadOf(broker)).toEqual([0, 3, 3, 3]);
  },
);

describe('with three acceptors', () => {
  test('one limit holds over all of them', async () => {
    const broker = await startTestBroker({ ...THREE, limits: { max_connections: 4 } });
    const clients = await times(12, () => RawClient.open(broker, '0.8', { logsIn: false }));
    const replies = await Promise.all(clients.map((client) => client.ask(client.ping())));
    expect(replies.filter(({ status }) => status === 0)).toHaveLength(4);
    await expect.poll(() => broker.logs.map(({ msg }) => msg).join()).toContain('limit of 4 connections');
  });

  test('silent handshakes make way for a client, whichever thread has them', async () => {
    const { broker } = await brokerOver(WAYS[1], { ...THREE, limits: { max_connections: 2 } });
    let closedCount = 0;
    await times(100, () => {
      const socket = connect(broker.port, broker.host).on('error', () => {});
      onTestFinished(() => socket.destroy());
      return once(socket.on('close', () => closedCount++).resume(), 'connect');
    });
    await expect.poll(() => closedCount, { timeout: 10_000 }).toBeGreaterThanOrEqual(100 - 33);
    await (await broker.connect()).ping();
  });

  test('each takes a frame as large as one acceptor would, all at the same time', async () => {
    const broker = await startTestBroker({ ...THREE, system: { memory_budget: '32 MiB' } });
    const admin = await openWithTopic(broker);
    const clients = await times(3, () => RawClient.open(broker, '0.8'));
    const largestBytes = 6 * 2 ** 20 - 128;
    const texts = ['a', 'b', 'c'].map((letter) => letter.repeat(largestBytes - clients[0].send('').length));
    const replies = await Promise.all(clients.map((client, index) => client.ask(client.send(texts[index]))));
    expect(replies.map(({ status }) => status)).toEqual([0, 0, 0]);
    const stored = (await readAll(admin)).sort();
    expect(texts.map((text, index) => text === stored[index])).toEqual([true, true, true]);
  });

  test('a stop answers the held polls of every thread', async () => {
    const broker = await startTestBroker(THREE);
    await openWithTopic(broker);
    const clients = await times(3, () => openConnection(broker));
    const polls = clients.map((client) => client.poll({ ...TOPIC, partitionId: 0, waitMs: 30_000 }));
    await Promise.all(clients.map((client) => client.ping()));
    await broker.close();
    expect((await Promise.all(polls)).map(textsOf)).toEqual([[], [], []]);
  });

  test.runIf(process.platform === 'linux')('no socket is left open, however its client leaves', async () => {
    const broker = await spawnBroker({ acceptors: 3, shards: 1 });
    const directory = `/proc/${broker.child.pid}/fd`;
    const sockets = () =>
      readdirSync(directory).filter((name) => readlinkSync(`${directory}/${name}`).startsWith('socket:'));
    const before = sockets();
    await times(90, async (_, index) => {
      const client = await RawClient.open(broker, '0.8', { logsIn: false });
      if (index % 3 === 0) await client.ask(client.ping());
      if (index % 2 === 0) client.socket.resetAndDestroy();
      else client.socket.end();
    });
    const last = await RawClient.open(broker);
    await expect.poll(() => sockets().length, { timeout: 10_000 }).toBeLessThanOrEqual(before.length + 1);
    const [descriptor] = sockets().filter((name) => !before.includes(name));
    const flags = /flags:\s*(\d+)/.exec(readFileSync(`${directory}info/${descriptor}`, 'utf8'))[1];
    expect(Number.parseInt(flags, 8) & CLOSE_ON_EXEC).toBe(CLOSE_ON_EXEC);
    expect((await last.ask(last.ping())).status).toBe(0);
  });
});
