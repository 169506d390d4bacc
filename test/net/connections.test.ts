import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { probeDirectSockets } from '../../dist/base/sockets/socket-channel.js';
import { startTestBroker } from '../support/broker.js';
import { formatOf, join, readMessages } from '../support/frames.js';
import { openWithTopic, readAll } from '../support/topic.js';
import { RawClient } from './raw-client.js';

const payloadsIn = (client, reply) =>
  readMessages(formatOf(client.dialect), reply.body.subarray(16)).map(({ payload }) => payload.toString());

test('this Node reads sockets straight into shared memory', async () => {
  expect(await probeDirectSockets()).toBe(true);
});

describe.each([
  ['direct reads', true],
  ['data events', false],
])('with %s', (_, directSockets) => {
  async function setUp(dialect, settings = {}) {
    const broker = await startTestBroker(settings, { directSockets });
    const admin = await openWithTopic(broker);
    return { broker, admin, client: await RawClient.open(broker, dialect) };
  }

  test.each(['0.8', '0.9'])('%s frames may be split at any byte', async (dialect) => {
    const { admin, client } = await setUp(dialect);
    const expected = [];
    for (let cut = 1; cut < client.send('message 000').length + 70; cut++) {
      const texts = ['message', 'trailer'].map((word) => `${word} ${String(cut).padStart(3, '0')}`);
      const bytes = join(texts.map((text) => client.send(text)));
      client.socket.write(bytes.subarray(0, cut));
      // The broker shares this thread, so it reads the first part meanwhile.
      await nextTurn();
      await nextTurn();
      client.socket.write(bytes.subarray(cut));
      expect([(await client.reply()).status, (await client.reply()).status]).toEqual([0, 0]);
      expected.push(...texts);
    }
    expect(await readAll(admin)).toEqual(expected);
  });

  test('a login and thousands of sends and polls in one write are answered in order', async () => {
    const { broker } = await setUp('0.8');
    const client = await RawClient.open(broker, '0.8', { logsIn: false });
    const texts = Array.from({ length: 3000 }, (_, index) =>
      `${index}`.padEnd(index % 97 === 0 ? 50_000 : 9, '.'),
    );
    client.socket.write(
      join(
        client.login(),
        texts.map((text, offset) => [client.send(text), client.poll(offset, 5), client.ping()]),
      ),
    );

    expect((await client.reply()).status).toBe(0);
    for (const text of texts) {
      const [sent, polled, pinged] = [await client.reply(), await client.reply(), await client.reply()];
      expect([sent.status, payloadsIn(client, polled)[0], pinged.body.length]).toEqual([0, text, 0]);
    }
  });

  test('a client that has stopped writing still gets its replies', async () => {
    const { client } = await setUp('0.9');
    const text = 'x'.repeat(6 << 20);
    client.socket.end(join(client.send(text), client.poll(0, 1)));

    expect((await client.reply()).status).toBe(0);
    expect(payloadsIn(client, await client.reply())[0] === text).toBe(true);
    expect(await client.reply()).toBeUndefined();
  });

  test('frames that together outgrow the arena wait their turn, and none is lost', async () => {
    const { broker, admin } = await setUp('0.9', { system: { memory_budget: '32 MiB' } });
    const clients = await Promise.all(Array.from({ length: 12 }, () => RawClient.open(broker)));
    const letters = clients.map((_, index) => String.fromCharCode(97 + index));
    const replies = await Promise.all(
      clients.map((client, index) => client.ask(client.send(letters[index].repeat(3 << 20)))),
    );

    expect(replies.map(({ status }) => status)).toEqual(clients.map(() => 0));
    const stored = await readAll(admin);
    expect(stored.map((text) => text === text[0].repeat(3 << 20) && text[0]).sort()).toEqual(letters);
  });

  test('a frame that its sender abandons gives its memory back', async () => {
    const { broker, client } = await setUp('0.9', { system: { memory_budget: '32 MiB' } });
    const frame = client.send('x'.repeat(5 << 20));
    for (let round = 0; round < 4; round++) {
      const quitter = await RawClient.open(broker);
      quitter.socket.end(frame.subarray(0, 100_000)).resume();
      await quitter.closed;
    }
    expect((await client.ask(frame)).status).toBe(0);
  });
});
