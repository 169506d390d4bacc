import { fstatSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Count } from '../../dist/base/meter.js';
import { WireCall } from '../../dist/net/call.js';
import { SocketChannel } from '../../dist/net/socket-channel.js';
import { SocketLoan } from '../../dist/net/socket-loan.js';
import { ShardLink } from '../../dist/shards/link/link.js';
import { startTestBroker } from '../support/broker.js';
import { formatOf, readMessages } from '../support/frames.js';
import { openWithTopic, readAll } from '../support/topic.js';
import { RawClient } from './raw-client.js';

const DIALECTS = ['0.8', '0.9', '0.10'];

function payloadsIn({ dialect }, { body }) {
  const messages = readMessages(formatOf(dialect), body.subarray(dialect === '0.10' ? 40 : 16));
  return messages.map(({ payload }) => payload.toString());
}

async function setUp(settings = {}, topic = {}) {
  const broker = await startTestBroker(settings);
  return { broker, admin: await openWithTopic(broker, topic) };
}

function spyOn(prototype, method) {
  const spy = vi.spyOn(prototype, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

/** As if the shard that gets the next request were descheduled between writing its reply and telling of it. */
function delayNextShard() {
  const { drain } = ShardLink.prototype;
  const sent = spyOn(ShardLink.prototype, 'sent');
  const delayed = spyOn(ShardLink.prototype, 'drain').mockImplementation(function (limit) {
    if (this !== sent.mock.contexts[0]) drain.call(this, limit);
  });
  return {
    hasAnswered: () => expect.poll(() => sent.mock.contexts[0]?.hasReplies).toBe(true),
    end: () => delayed.mockRestore(),
  };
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

test('a refused send is not acknowledged when two shards tell of their replies out of order', async () => {
  const { broker } = await setUp({}, { partitionCount: 2 });
  const client = await RawClient.open(broker, '0.8');
  const succeeded = spyOn(WireCall.prototype, 'succeed');
  const failed = spyOn(WireCall.prototype, 'fail');
  const delay = delayNextShard();
  await client.ask(client.send('a'));
  await delay.hasAnswered();
  client.partitionId = 1;
  await client.ask(client.send('b'));
  await expect.poll(() => succeeded.mock.calls.length).toBe(1);

  // The last message claims a longer payload than it has, which only the shard sees.
  const damaged = client.send('c', 'd');
  damaged.writeUInt32LE(1000, damaged.length - 1 - 12);
  client.socket.write(damaged);
  await expect.poll(() => failed.mock.calls.length).toBe(1);
  delay.end();
  expect((await client.reply()).status).not.toBe(0);
  expect(await client.ask(client.ping())).toEqual({ status: 0, body: Buffer.alloc(0) });
});

test('bytes that arrive while a close waits for a shard do no harm', async () => {
  const { broker, admin } = await setUp();
  const started = spyOn(SocketChannel.prototype, 'start');
  const client = await RawClient.open(broker);
  const recall = spyOn(SocketLoan.prototype, 'recall').mockReturnValue(false);
  started.mock.contexts[0].destroy();
  client.socket.resume().write(client.ping());
  await expect.poll(() => recall.mock.calls.length).toBeGreaterThan(5);
  recall.mockRestore();
  await client.closed;
  expect(await readAll(admin)).toEqual([]);
});

test('a reply that a shard began before it died is cut off, not filled with other bytes', async () => {
  const listening = spyOn(Worker.prototype, 'on');
  const { broker } = await setUp({ shards: { count: 1 } });
  const client = await RawClient.open(broker, '0.9');
  await client.ask(client.send('x'.repeat(7 << 20)));
  await client.ask(client.ping());
  const delay = delayNextShard();
  client.socket.write(client.poll(0, 1));
  await delay.hasAnswered();

  await listening.mock.contexts[0].terminate();
  const received = Buffer.concat(await client.socket.toArray()).toString('latin1');
  expect(received.slice(-1000)).toBe('x'.repeat(1000));
});

test('a client that has its reply and leaves is let go without waiting for a timer', async () => {
  const { broker, admin } = await setUp();
  await admin.close();
  const client = await RawClient.open(broker);
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  await client.ask(client.send('a'));
  client.socket.end();
  expect(await client.reply()).toBeUndefined();
});

test('a poll is counted by the time that its client has the reply', async () => {
  const { broker } = await setUp();
  const client = await RawClient.open(broker);
  const sent = spyOn(ShardLink.prototype, 'sent');
  await client.ask(client.send('a'));
  const [{ shardMeter }] = sent.mock.contexts;
  for (let count = 1; count <= 100; count++) {
    await client.ask(client.poll(0, 1));
    expect(shardMeter.count(Count.polledMessages)).toBe(count);
  }
});
