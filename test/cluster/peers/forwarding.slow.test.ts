import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { generate, issueForNode } from '../../../dist/core/certs/directory.js';
import { batch, Format, readMessages } from '../../support/frames.js';
import { Network } from '../../support/network.js';
import { scratchDirectory } from '../../support/scratch.js';
import { introduce, startPeer } from './support.js';

const SETTINGS = { segmentBytes: 1 << 26, persistMessages: false, persistOffsets: false, expiryMs: Infinity };
const until = (check) => vi.waitUntil(check, { timeout: 30_000, interval: 5 });
const listening = (call) => new Promise((succeed, fail) => call({ succeed, fail }));
const codeOf = (promise) => promise.catch(({ code }) => code);

/** Node 2 reaches node 1 through `network`. `leaders` has a node for each partition. */
async function startPair(leaders, { settings, ...options } = {}) {
  const nodes = await Promise.all([1, 2].map((id) => startPeer(id, { shardCount: 2, ...options })));
  const [one, two] = nodes;
  const network = new Network();
  onTestFinished(() => network.close());
  const relayed = {
    ...one,
    address: { ...one.address, port: await network.relay(two, one, one.address.port) },
  };
  introduce(relayed, two);
  const listeners = [];
  for (const node of nodes) {
    node.peers.follow({
      leadershipOf: ({ partitionId }) => ({ leader: leaders[partitionId], epoch: 1 }),
      onChange: (listener) => listeners.push(listener),
    });
    const spec = { streamId: 0, topicId: 0, incarnation: 1, settings: { ...SETTINGS, ...settings } };
    node.logs = leaders.map((_, partitionId) => node.peers.partitions.open({ ...spec, partitionId }));
    await Promise.all(node.logs.map(({ opened }) => opened));
  }
  await until(() => one.up.has(2) && two.up.has(1));
  const elect = (partitionId, leader) => {
    leaders[partitionId] = leader;
    for (const listener of listeners) listener();
  };
  return { one, two, network, elect };
}

async function send({ memory, logs }, partitionId, payload, { producer, id = 0 } = {}) {
  const bytes = batch([{ id, origin: 1, payload }], producer);
  const startAt = memory.allocateFrame(bytes.length);
  memory.kernel.bytes.set(bytes, startAt);
  const sent = { format: Format.batched, count: 1, startAt, endAt: startAt + bytes.length };
  const appended = listening((listener) => logs[partitionId].append(sent, 1, listener));
  return appended.finally(() => memory.freeFrame(startAt, bytes.length));
}

const QUERY = {
  clientId: 1,
  consumerKey: 7,
  strategy: 'offset',
  value: 0,
  autoCommit: false,
  generation: 0,
  format: 1,
};
const BOUNDS = { count: 1000, maxBytes: 1 << 24, waitMs: 0, minCount: 0 };

function payloadsOf(messages) {
  const read = readMessages(
    Format.batched,
    Buffer.from(messages.bytes.subarray(messages.startAt, messages.endAt)),
  );
  messages.release();
  return read.map(({ payload }) => String(payload));
}

const poll = (log, query, bounds) =>
  listening((listener) => log.poll({ ...QUERY, ...query }, { ...BOUNDS, ...bounds }, listener));

function fetch({ peers, logs }, values, bounds) {
  const queries = logs.map((partition, id) => ({
    partition,
    query: { ...QUERY, value: values[id] },
    maxBytes: 1 << 20,
  }));
  const fetched = listening((listener) =>
    peers.partitions.fetch(queries, { ...BOUNDS, ...bounds }, listener),
  );
  return fetched.then((outcomes) => outcomes.map((outcome) => outcome && payloadsOf(outcome)));
}

test("calls on a partition led elsewhere take effect there, in order, and bring back the leader's figures", async () => {
  const { one, two } = await startPair([1]);
  const [log] = two.logs;
  const outcomes = [send(two, 0, 'a'), send(two, 0, 'b'), log.storeOffset(7, 0, true), log.storedOffset(7)];
  const next = poll(log, { strategy: 'next' }).then(payloadsOf);
  expect(await Promise.all([...outcomes, next])).toEqual([0, 1, undefined, 0, ['b']]);
  expect([log.isLedHere, log.nextOffset, log.local.nextOffset]).toEqual([false, 2, 0]);
  await expect(log.storeOffset(7, 9, true)).rejects.toMatchObject({ code: 'invalidOffset' });

  await send(one, 0, 'c');
  expect(await two.peers.partitions.refresh([log])).toBe(true);
  expect([log.messageCount, log.sizeBytes, await log.countFrom(1)]).toEqual([3, one.logs[0].sizeBytes, 2]);
  await log.purge();
  expect([one.logs[0].messageCount, log.messageCount]).toEqual([0, 0]);
});

test('a held poll and a fetch wait on other nodes, and can be called off', async () => {
  const { one, two } = await startPair([1, 2, 1, 1]);
  const waiting = { waitMs: 60_000, minCount: 1 };
  const held = poll(two.logs[0], {}, waiting);
  await send(one, 0, 'a');
  expect(payloadsOf(await held)).toEqual(['a']);
  const cancelled = listening((listener) =>
    two.logs[0].poll({ ...QUERY, value: 1 }, { ...BOUNDS, ...waiting }, listener).cancel(),
  );
  expect((await cancelled).count).toBe(0);

  const fetched = fetch(two, [1, 0, 0, 0], { ...waiting, minCount: 4 });
  for (const [id, payload] of [
    [2, 'b'],
    [2, 'c'],
    [1, 'd'],
    [3, 'e'],
  ])
    await send(one, id, payload);
  expect(await fetched).toEqual([undefined, ['d'], ['b', 'c'], ['e']]);
  expect(await fetch(two, [0, 0, 1, 1])).toEqual([['a'], ['d'], ['c'], undefined]);
});

test('calls are held while there is no leader, and a partition without one does not hold up a waiting fetch', async () => {
  const { one, two, elect } = await startPair([undefined, 1]);
  const sends = ['a', 'b', 'c'].map((payload) => send(two, 0, payload));
  await send(one, 1, 'd');
  expect(await fetch(two, [0, 0], { waitMs: 60_000, minCount: 1 })).toEqual([undefined, ['d']]);
  expect(await two.peers.partitions.refresh(two.logs)).toBe(false);
  elect(0, 1);
  expect(await Promise.all(sends)).toEqual([0, 1, 2]);

  elect(0, undefined);
  const doomed = codeOf(send(two, 0, 'e'));
  await two.logs[0].destroy();
  expect(await doomed).toBe('partitionNotFound');
});

test('a call that finds no leader in time says that nothing was done', async () => {
  const { two } = await startPair([undefined], { failureTimeoutMs: 500 });
  await expect(send(two, 0, 'a')).rejects.toThrow('Partition 0 has no leader. Nothing was done.');
});

test.each([false, true])(
  'when answers are lost, only what is safe is made again (deduplicating: %s)',
  async (deduplicate) => {
    const { one, two, network } = await startPair([1], { failureTimeoutMs: 1500, settings: { deduplicate } });
    const [log] = two.logs;
    await send(two, 0, 'first');
    network.cut(one, two);
    const outcomes = [
      send(two, 0, 'plain'),
      send(two, 0, 'with an id', { id: 5 }).then((appended) => appended.firstOffset),
      send(two, 0, 'idempotent', { producer: { id: 9, epoch: 0, sequence: 0 } }),
      log.storeOffset(7, 0, true),
      poll(log, { strategy: 'next', consumerKey: 8, autoCommit: true }, { count: 1 }).then(payloadsOf),
      poll(log, {}, { count: 1 }).then(payloadsOf),
    ].map(codeOf);
    await outcomes[0];
    network.heal();
    const UNKNOWN = 'outcomeUnknown';
    expect(await Promise.all(outcomes)).toEqual([
      UNKNOWN,
      deduplicate ? 2 : UNKNOWN,
      3,
      undefined,
      ['first'],
      ['first'],
    ]);
    expect(payloadsOf(await poll(log))).toEqual(['first', 'plain', 'with an id', 'idempotent']);
  },
);

describe('a poll that commits what it reads next', () => {
  const NEXT = { strategy: 'next', autoCommit: true };

  /** The leader stores the offset of 'b' for the poll that is returned, and its answer is lost. */
  async function loseAnswer() {
    const pair = await startPair([1], { failureTimeoutMs: 1500 });
    const { one, two, network } = pair;
    const [log] = two.logs;
    await send(two, 0, 'a');
    expect(payloadsOf(await poll(log, NEXT))).toEqual(['a']);
    const polled = codeOf(poll(log, NEXT, { waitMs: 60_000, minCount: 1 }).then(payloadsOf));
    await log.storedOffset(7);
    network.cut(one, two);
    await send(one, 0, 'b');
    await until(async () => (await one.logs[0].storedOffset(7)) === 1);
    await until(() => !log.isLocated);
    return { ...pair, log, polled };
  }

  test('gets the messages of an answer that was lost, once', async () => {
    const { two, network, log, polled } = await loseAnswer();
    network.heal();
    expect(await polled).toEqual(['b']);
    await send(two, 0, 'c');
    expect(payloadsOf(await poll(log, NEXT))).toEqual(['c']);
  });

  test('leaves them to the next poll if no leader is reached in time', async () => {
    const { network, log, polled } = await loseAnswer();
    expect(await polled).toBe('outcomeUnknown');
    network.heal();
    await until(() => log.storedOffset(7).catch(() => false));
    expect(payloadsOf(await poll(log, NEXT))).toEqual(['b']);
    expect((await poll(log, NEXT)).count).toBe(0);
  });

  test('commits nothing for a client that left while there was no leader', async () => {
    const { two, elect } = await startPair([1]);
    const [log] = two.logs;
    await send(two, 0, 'a');
    elect(0, undefined);
    const polled = poll(log, NEXT);
    two.peers.partitions.dropClient(QUERY.clientId);
    elect(0, 1);
    expect((await polled).count).toBe(0);
    expect(await log.storedOffset(7)).toBeUndefined();
  });

  test('keeps its place among the calls of its consumer, and shares no message with another poll', async () => {
    const { one, two } = await startPair([1]);
    const [log] = two.logs;
    for (const payload of 'abcd') await send(two, 0, payload);
    const next = (through) => poll(through, NEXT, { count: 1 }).then(payloadsOf);
    const calls = [next(log), next(log), log.storedOffset(7), log.storeOffset(7, 0, true), next(log)];
    expect(await Promise.all(calls)).toEqual([['a'], ['b'], 1, undefined, ['b']]);
    expect((await Promise.all([next(log), next(one.logs[0])])).flat().sort()).toEqual(['c', 'd']);
  });
});

test('a node that stops says which calls it has not taken, so none is lost or doubled', async () => {
  const { one, two, elect } = await startPair([1]);
  await send(two, 0, 'first');
  const sends = Array.from({ length: 200 }, (_, number) => send(two, 0, `${number} `.padEnd(20_000)));
  await sends[0];
  const stopped = one.peers.close();
  elect(0, 2);
  await Promise.all([...sends, stopped]);
  const stored = [];
  for (const { local } of [one.logs[0], two.logs[0]])
    for (let value = 0; value < local.nextOffset; value++)
      stored.push(...payloadsOf(await poll(local, { value }, { count: 1 })));
  expect(stored.map((payload) => payload.trim())).toEqual([
    'first',
    ...sends.map((_, number) => String(number)),
  ]);
  expect(two.logs[0].local.nextOffset).toBeGreaterThan(0);
});

test('sends and polls far beyond the memory for forwarding go both ways at once, and unread polls stop no send', async () => {
  const { one, two } = await startPair([1, 2]);
  const sizes = Array.from({ length: 40 }, (_, number) => (number % 10 === 5 ? 600_000 : 50_000));
  const flood = (node, id) => Promise.all(sizes.map((bytes) => send(node, id, 'x'.repeat(bytes))));
  const offsets = sizes.map((_, offset) => offset);
  expect(await Promise.all([flood(one, 1), flood(two, 0)])).toEqual([offsets, offsets]);

  const unread = [];
  for (const value of offsets.slice(0, 12))
    void poll(two.logs[0], { value }, { count: 1 }).then((messages) => unread.push(messages));
  expect(await send(two, 0, 'passes')).toBe(40);
  await until(() => two.pool.port.isPressed);
  expect(unread.length).toBeLessThan(12);
  const lengths = [];
  await until(
    () => lengths.push(...unread.splice(0).map((messages) => payloadsOf(messages)[0].length)) === 12,
  );
  expect(lengths.sort()).toEqual(sizes.slice(0, 12).sort());
});

describe('silence', () => {
  test('ends a link at both ends when it is cut one way, and the link returns', async () => {
    const { one, two, network } = await startPair([], { shardCount: 0, failureTimeoutMs: 1000 });
    network.cut(two, one);
    await until(() => !one.up.has(2) && !two.up.has(1));
    network.heal();
    await until(() => one.up.has(2) && two.up.has(1));
  });

  test('on the socket for replication alone ends the link too', async () => {
    const { one, two } = await startPair([], { shardCount: 0, failureTimeoutMs: 1000 });
    // As if the network had swallowed them.
    one.streams.sockets.get(2).sentBytes += 100;
    await until(() => two.lines.some((line) => line.includes('for replication does not arrive')));
  });

  test("is not found in this process's own pause", async () => {
    const { one, two } = await startPair([], { shardCount: 0, failureTimeoutMs: 400 });
    const socket = one.streams.sockets.get(2);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200);
    await sleep(500);
    expect([socket.isOpen, two.up.has(1)]).toEqual([true, true]);
  });
});

test('with mutual TLS, a node needs a trusted certificate for its own host', async () => {
  const expiresAt = new Date(Date.now() + 86_400_000);
  const [ours, theirs] = [scratchDirectory(), scratchDirectory()];
  const { caFile, server } = await generate(ours, [], { username: 'ada' }, expiresAt);
  await generate(theirs, [], { username: 'ada' }, expiresAt);
  const using = (files) => ({ tls: { caFile, ...files }, secret: undefined });
  const issued = async (directory, host) => using(await issueForNode(directory, [host], expiresAt));
  const { one, two } = await startPair([1], await issued(ours, '127.0.0.1'));
  await Promise.all(Array.from({ length: 20 }, () => send(two, 0, 'x'.repeat(100_000))));
  expect(payloadsOf(await poll(two.logs[0], {}, { count: 5 }))).toEqual(Array(5).fill('x'.repeat(100_000)));

  const stranger = await startPeer(3, await issued(theirs, '127.0.0.1'));
  await expect(stranger.peers.greet(one.address, 'one')).rejects.toThrow('is not trusted');
  await expect(one.peers.greet(stranger.address, 'one')).rejects.toThrow(/certificate/);
  await expect((await startPeer(3, using(server))).peers.greet(one.address, 'one')).rejects.toThrow(
    'galgo certs node',
  );
  await expect((await startPeer(3)).peers.greet(one.address, 'one')).rejects.toThrow(/TLS/);
  const misnamed = await startPeer(3, await issued(ours, 'elsewhere.example'));
  introduce(one, two, misnamed);
  await until(() => misnamed.lines.some((line) => line.includes('is not for its host, 127.0.0.1')));
});
