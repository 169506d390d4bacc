import fs, { fstatSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { BrokerError } from '../../dist/protocol/errors.js';
import { startTestBroker } from '../support/broker.js';
import { formatOf, join, readMessages } from '../support/frames.js';
import { openWithTopic, readAll } from '../support/topic.js';
import { RawClient } from './raw-client.js';
import { acceptorWithScriptedShard, LARGE_BYTES } from './scripted-shard.js';

const EMPTY_REPLY = { status: 0, body: Buffer.alloc(0) };
const DIALECTS = ['0.8', '0.9', '0.10'];

function payloadsIn({ dialect }, { body }) {
  const messages = readMessages(formatOf(dialect), body.subarray(dialect === '0.10' ? 40 : 16));
  return messages.map(({ payload }) => payload.toString());
}

async function setUp(settings = {}, topic = {}) {
  const broker = await startTestBroker(settings);
  return { broker, admin: await openWithTopic(broker, topic) };
}

async function setUpScripted() {
  const shard = await acceptorWithScriptedShard();
  const client = await RawClient.open(shard, '0.8', { logsIn: false });
  const begin = (frame) => {
    client.socket.write(frame);
    return shard.next();
  };
  return { shard, client, begin };
}

/** How many writes this thread makes straight to a descriptor while `work` runs. */
async function writesDuring(work) {
  const spies = [vi.spyOn(fs, 'writeSync'), vi.spyOn(fs, 'writevSync')];
  syncBuiltinESMExports();
  try {
    await work();
    return spies.flatMap((spy) => spy.mock.calls).length;
  } finally {
    for (const spy of spies) spy.mockRestore();
    syncBuiltinESMExports();
  }
}

test.each(['replicated', 'persisted'])(
  'on a %s topic, shards write what the acceptor would',
  async (durability) => {
    // The acceptor must be on this thread, for its writes to be counted.
    const { broker, admin } = await setUp({ topic: { durability }, acceptors: { count: 1 } });
    for (const [offset, dialect] of DIALECTS.entries()) {
      const client = await RawClient.open(broker, dialect);
      const requests = [client.send(dialect), client.poll(offset, 5), client.poll(offset + 1, 5)];
      const replies = [];
      const alone = async () => {
        for (const request of requests) replies.push(await client.ask(request));
      };
      expect(await writesDuring(alone)).toBe(0);
      const [receipt, ...fromShard] = replies;
      expect(payloadsIn(client, fromShard[0])).toEqual([dialect]);
      if (dialect !== '0.8')
        expect(receipt.body.readBigUInt64LE(receipt.body.length - 8)).toBe(BigInt(offset));
      expect((await admin.getTopic('s', 't')).messageCount).toBe(offset + 1);

      // The socket is not lent for a request that has another behind it.
      const fromAcceptor = [];
      const pipelined = async () => {
        for (const poll of requests.slice(1)) {
          const both = [await client.ask(join(poll, client.ping())), await client.reply()];
          fromAcceptor.push(both.find(({ body }) => body.length > 0));
        }
      };
      expect(await writesDuring(pipelined)).toBeGreaterThan(0);
      expect(fromShard).toEqual(fromAcceptor);
    }
  },
);

test('the acceptor finishes a reply that was cut short, ahead of one that was ready sooner', async () => {
  const { client, begin } = await setUpScripted();
  const poll = await begin(client.poll(0, 1));
  expect(poll.write()).toBe('part');
  const send = await begin(client.send('a'));
  send.succeed();
  poll.succeed();
  const { body } = await client.reply();
  expect(body.subarray(16).equals(Buffer.alloc(LARGE_BYTES, 'abcdefg'))).toBe(true);
  expect(await client.reply()).toEqual(EMPTY_REPLY);
});

test.each(['0.8', '0.9'])(
  '%s: the rest of a reply that the socket did not take comes before any other',
  async (dialect) => {
    const { broker } = await setUp();
    const client = await RawClient.open(broker, dialect);
    const text = 'abcdefg'.repeat(1 << 20);
    await client.ask(client.send(text));
    for (let turns = 0; turns < 4; turns++) {
      client.socket.write(client.poll(0, 1));
      for (let turn = 0; turn < 2 + 200 * turns; turn++) await nextTurn();
      client.socket.write(client.ping());
      const replies = [await client.reply(), await client.reply()];
      if (dialect === '0.9') replies.sort((first, second) => second.body.length - first.body.length);
      expect([payloadsIn(client, replies[0])[0] === text, replies[1].body.length]).toEqual([true, 0]);
    }
  },
);

test('replies keep their order when requests overtake the shard at every moment', async () => {
  const { broker, admin } = await setUp();
  const client = await RawClient.open(broker, '0.8');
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
  expect(await readAll(admin)).toEqual(texts);
});

test('a socket stays open while a shard may be writing to it, even after a reset', async () => {
  const { shard, client, begin } = await setUpScripted();
  const send = await begin(client.send('a'));
  const { descriptor } = shard.channels[0];
  const { ino } = fstatSync(descriptor);
  const isOpen = () => {
    try {
      return fstatSync(descriptor).ino === ino;
    } catch {
      return false;
    }
  };

  const goOn = send.pauseInWrite();
  client.socket.resetAndDestroy();
  await sleep(100);
  expect(isOpen()).toBe(true);
  goOn();
  await expect.poll(isOpen).toBe(false);
  expect(send.write()).toBe('nothing');
});

test('a reply for a client that has gone never reaches the one that takes its place', async () => {
  const { broker } = await setUp({ topic: { durability: 'persisted' } });
  for (let round = 0; round < 60; round++) {
    const quitter = await RawClient.open(broker, '0.9');
    quitter.socket.write(quitter.send('a'));
    for (let turn = 0; turn <= round % 4; turn++) await nextTurn();
    quitter.socket.resetAndDestroy();
    const next = await RawClient.open(broker, '0.8');
    expect(await next.ask(next.send('b'))).toEqual(EMPTY_REPLY);
    expect(await next.ask(next.ping())).toEqual(EMPTY_REPLY);
    next.socket.destroy();
  }
});

test('a refused send is not acknowledged when two shards tell of their replies out of order', async () => {
  const { client, begin } = await setUpScripted();
  const first = await begin(client.send('a'));
  expect(first.write()).toBe('all');
  await client.reply();
  const second = await begin(client.send('b'));
  expect(second.write()).toBe('all');
  await client.reply();
  second.succeed();

  const refused = await begin(client.send('c'));
  refused.fail(new BrokerError('invalidCommand', 'It is damaged.'));
  first.succeed();
  expect((await client.reply()).status).not.toBe(0);
  expect(await client.ask(client.ping())).toEqual(EMPTY_REPLY);
});

test('bytes that arrive while a close waits for a shard do no harm', async () => {
  const { shard, client, begin } = await setUpScripted();
  const goOn = (await begin(client.send('a'))).pauseInWrite();
  shard.channels[0].destroy();
  await begin(client.send('b'));
  goOn();
  expect(await client.reply()).toBeUndefined();
});

test('a reply that a shard began before it died is cut off, not filled with other bytes', async () => {
  const { client, begin } = await setUpScripted();
  const poll = await begin(client.poll(0, 1));
  expect(poll.write()).toBe('part');
  poll.fail(new BrokerError('internal', 'Its shard died.'));
  const received = Buffer.concat(await client.socket.toArray()).subarray(8 + 16);
  expect(received.length).toBeLessThan(LARGE_BYTES);
  expect(received.equals(Buffer.alloc(received.length, 'abcdefg'))).toBe(true);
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
  const { broker, admin } = await setUp({ shards: { count: 1 } });
  const client = await RawClient.open(broker);
  await client.ask(client.send('a'));
  for (let count = 1; count <= 100; count++) {
    await client.ask(client.poll(0, 1));
    expect((await admin.inspect('metrics.snapshot')).shards[0].polledMessages).toBe(count);
  }
});
