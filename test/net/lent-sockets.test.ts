import { fstatSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { SocketChannel } from '../../dist/net/socket-channel.js';
import { SocketLoan } from '../../dist/net/socket-loan.js';
import { startTestBroker } from '../support/broker.js';
import { formatOf, readMessages } from '../support/frames.js';
import { openWithTopic, readAll } from '../support/topic.js';
import { RawClient } from './raw-client.js';

const DIALECTS = ['0.8', '0.9', '0.10'];

function payloadsIn({ dialect }, { body }) {
  const messages = readMessages(formatOf(dialect), body.subarray(dialect === '0.10' ? 40 : 16));
  return messages.map(({ payload }) => payload.toString());
}

async function setUp(settings = {}) {
  const broker = await startTestBroker(settings);
  return { broker, admin: await openWithTopic(broker) };
}

function spyOn(prototype, method) {
  const spy = vi.spyOn(prototype, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

test.each(['replicated', 'persisted'])(
  'on a %s topic, shards write what the acceptor would',
  async (durability) => {
    const { broker, admin } = await setUp({ topic: { durability } });
    const acceptorWrites = spyOn(SocketChannel.prototype, 'writeNow');
    for (const [offset, dialect] of DIALECTS.entries()) {
      const client = await RawClient.open(broker, dialect);
      acceptorWrites.mockClear();
      const receipt = await client.ask(client.send(dialect));
      const polls = [client.poll(offset, 5), client.poll(offset + 1, 5)];
      const fromShard = [await client.ask(polls[0]), await client.ask(polls[1])];
      const { localPort } = client.socket;
      expect(acceptorWrites.mock.contexts.filter(({ address }) => address.endsWith(`:${localPort}`))).toEqual(
        [],
      );
      expect(payloadsIn(client, fromShard[0])).toEqual([dialect]);
      if (dialect !== '0.8')
        expect(receipt.body.readBigUInt64LE(receipt.body.length - 8)).toBe(BigInt(offset));
      expect((await admin.getTopic('s', 't')).messageCount).toBe(offset + 1);

      const refusals = spyOn(SocketChannel.prototype, 'writeNow');
      const withoutDescriptor = vi.spyOn(SocketLoan.prototype, 'canLend', 'get').mockReturnValue(false);
      const fromAcceptor = [await client.ask(polls[0]), await client.ask(polls[1])];
      withoutDescriptor.mockRestore();
      expect(refusals).toHaveBeenCalled();
      expect(fromShard).toEqual(fromAcceptor);
    }
  },
);

test.each(['0.8', '0.9'])(
  '%s: the rest of a reply that the socket did not take comes before any other',
  async (dialect) => {
    const { broker } = await setUp();
    const client = await RawClient.open(broker, dialect);
    const text = 'abcdefg'.repeat(1 << 20);
    await client.ask(client.send(text));
    const settled = spyOn(SocketLoan.prototype, 'settle');
    for (let turns = 0; turns < 4; turns++) {
      client.socket.write(client.poll(0, 1));
      for (let turn = 0; turn < 2 + 200 * turns; turn++) await nextTurn();
      client.socket.write(client.ping());
      const replies = [await client.reply(), await client.reply()];
      if (dialect === '0.9') replies.sort((first, second) => second.body.length - first.body.length);
      expect([payloadsIn(client, replies[0])[0] === text, replies[1].body.length]).toEqual([true, 0]);
    }
    expect(settled.mock.results.some(({ value }) => value > 0)).toBe(true);
  },
);

test('replies keep their order when requests overtake the shard at every moment', async () => {
  const { broker, admin } = await setUp();
  const client = await RawClient.open(broker, '0.8');
  const lent = spyOn(SocketLoan.prototype, 'lend');
  const texts = [];
  for (let round = 0; round < 600; round++) {
    const kinds = [0, 1, 2, 3].map((step) => ['send', 'poll', 'ping'][Math.floor(round / 3 ** step) % 3]);
    const expected = [];
    for (const kind of kinds) {
      if (kind === 'send') texts.push(`message ${texts.length}`);
      const frames = {
        send: () => client.send(texts.at(-1)),
        poll: () => client.poll(texts.length - 1, 1),
        ping: client.ping,
      };
      client.socket.write(frames[kind]());
      expected.push(kind === 'poll' ? texts.slice(-1) : 0);
      for (let turn = 0; turn <= round % 7; turn++) await nextTurn();
    }
    for (const wanted of expected) {
      const reply = await client.reply();
      expect(reply.body.length === 0 ? reply.status : payloadsIn(client, reply)).toEqual(wanted);
    }
  }
  expect(lent.mock.calls.length).toBeGreaterThan(300);
  expect(await readAll(admin)).toEqual(texts);
});

test('a socket stays open while a shard may be writing to it, even after a reset', async () => {
  const { broker } = await setUp();
  const client = await RawClient.open(broker);
  const lent = spyOn(SocketLoan.prototype, 'lend');
  await client.ask(client.send('a'));
  const [descriptor] = lent.mock.calls[0];
  const { ino } = fstatSync(descriptor);
  const isOpen = () => {
    try {
      return fstatSync(descriptor).ino === ino;
    } catch {
      return false;
    }
  };

  const recall = spyOn(lent.mock.contexts[0], 'recall').mockReturnValue(false);
  client.socket.resetAndDestroy();
  await expect.poll(() => recall.mock.calls.length).toBeGreaterThan(3);
  expect(isOpen()).toBe(true);
  recall.mockRestore();
  await expect.poll(isOpen).toBe(false);
});

test('a reply for a client that has gone never reaches the one that takes its place', async () => {
  const { broker } = await setUp({ topic: { durability: 'persisted' } });
  for (let round = 0; round < 60; round++) {
    const quitter = await RawClient.open(broker, '0.9');
    quitter.socket.write(quitter.send('a'));
    for (let turn = 0; turn <= round % 4; turn++) await nextTurn();
    quitter.socket.resetAndDestroy();
    const next = await RawClient.open(broker, '0.8');
    expect(await next.ask(next.send('b'))).toEqual({ status: 0, body: Buffer.alloc(0) });
    expect(await next.ask(next.ping())).toEqual({ status: 0, body: Buffer.alloc(0) });
    next.socket.destroy();
  }
});
