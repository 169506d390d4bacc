import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { declaredCall } from '../../dist/client/commands/declared-calls.js';
import { Batch, Connection, connect } from '../../dist/client/index.js';
import { NO_CONTEXT } from '../../dist/protocol/records.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { at, inTopic, outcome, read } from './harness.js';

const GROUP = { ...at(0), group: 'g' };
const NAMED = { ...at(0), consumer: 'c' };
const AS_NAMED = { ...inTopic, consumerKind: 'consumer', consumer: 'c' };

/** A broker with topic `t` that can go back to a copy of its files, on the same port. */
async function restorable(options = {}) {
  const settings = { shards: { count: 1 }, system: { path: scratchDirectory() } };
  let broker = await startTestBroker(settings);
  const { path } = settings.system;
  const copy = join(scratchDirectory(), 'copy');
  const restart = async (between = () => {}) => {
    await broker.close();
    between();
    broker = await startTestBroker({ ...settings, tcp: { address: broker.address } });
    const root = await Connection.open(broker.url);
    onTestFinished(() => root.close());
    return root;
  };
  const root = await restart();
  await root.createStream('s');
  await root.createTopic('s', 't', { options });
  await root.createGroup('s', 't', 'g');
  return {
    root,
    url: broker.url,
    restart,
    backUp: () => restart(() => fs.cpSync(path, copy, { recursive: true })),
    /** `keeps` names files that stay as they are, as a power cut may leave one newer than another. */
    restore: (keeps = /^$/) =>
      restart(() => {
        for (const name of fs.readdirSync(path, { recursive: true, encoding: 'utf8' })) {
          const file = join(path, name);
          if (!keeps.test(name) && fs.statSync(file).isFile()) fs.rmSync(file);
        }
        fs.cpSync(copy, path, { recursive: true, force: false });
      }),
  };
}

async function sendEach(client, texts) {
  for (const text of texts) await client.send(at(0), [text]);
}

async function positionOf(client, known = []) {
  const partitions = [{ partitionId: 0, known }];
  return (await client.run(declaredCall('getPositions', { ...AS_NAMED, partitions })))[0];
}

test('a producer that outlives a restore has every acknowledged send stored', async () => {
  const broker = await restorable();
  await broker.backUp();
  const producerOfNewClient = async () => {
    const client = await connect(broker.url);
    onTestFinished(() => client.close());
    return client.producer(inTopic);
  };
  const old = await producerOfNewClient();
  for (const text of 'abc') await old.send(text);
  const root = await broker.restore();
  const fresh = await producerOfNewClient();
  for (const text of '123456') await fresh.send(text);
  const offsets = [];
  for (const text of 'def') offsets.push((await old.send(text)).offset);

  expect(offsets).toEqual([6, 7, 8]);
  expect((await read(root, at(0))).map((text) => text.at(-1)).join('')).toBe('123456def');
});

test('a session number is not issued again after a restore', async () => {
  const broker = await restorable();
  const sessions = [broker.root, await broker.backUp(), await broker.restore(), await broker.restore()];
  expect(new Set(sessions.map(({ session }) => session.session)).size).toBe(4);
});

test('a commit of a lost history is refused, and one below the fork is stored', async () => {
  const broker = await restorable();
  await sendEach(broker.root, 'ab');
  const before = await broker.backUp();
  await sendEach(before, 'cdef');
  const { epochs } = await positionOf(before);
  const root = await broker.restore();
  await sendEach(root, '123456');
  const commit = (nextOffset, { epoch }) =>
    outcome(
      root.run(
        declaredCall('commit', { ...AS_NAMED, partitionId: 0, context: NO_CONTEXT, nextOffset, epoch }),
      ),
    );

  const now = await positionOf(root, epochs);
  expect(now).toMatchObject({ agreedEnd: 2, firstOffset: 0, nextOffset: 8, storedNext: undefined });
  expect(await commit(6, epochs.at(-1))).toBe('staleEpoch');
  expect(await commit(3, epochs[0])).toBe('staleEpoch');
  expect(await commit(2, epochs[0])).toBe('done');
  expect(await commit(9, now.epochs.at(-1))).toBe('invalidOffset');
  expect((await read(root, NAMED))[0]).toBe('2 1');
});

test('a member that knows no epochs cannot commit past messages that it was not given', async () => {
  const broker = await restorable();
  await sendEach(broker.root, 'ab');
  await sendEach(await broker.backUp(), 'cdef');
  const member = await broker.restore();
  await sendEach(member, '123456');
  await member.joinGroup('s', 't', 'g');

  expect(await outcome(member.storeOffset(GROUP, 5))).toBe('invalidOffset');
  expect(await outcome(member.storeOffset(GROUP, 1))).toBe('done');
  expect(await read(member, { ...GROUP, count: 2 })).toEqual(['2 1', '3 2']);
  expect(await outcome(member.storeOffset(GROUP, 5))).toBe('invalidOffset');
  expect(await outcome(member.storeOffset(GROUP, 3))).toBe('done');
  // It is in this history now, and may jump.
  expect(await outcome(member.storeOffset(GROUP, 7))).toBe('done');
});

test('a member that knows no epochs may start at the end that it asked for, or before the oldest message', async () => {
  const member = await (await restorable()).restart();
  await sendEach(member, 'abc');
  await member.purgeTopic('s', 't');
  await sendEach(member, 'defg');
  await member.joinGroup('s', 't', 'g');
  expect(await outcome(member.storeOffset(GROUP, 2))).toBe('done');
  expect(await outcome(member.storeOffset(GROUP, 6))).toBe('invalidOffset');

  await member.poll({ ...at(0), from: 'last', count: 1 });
  expect(await outcome(member.storeOffset(GROUP, 4))).toBe('invalidOffset');
  expect(await outcome(member.storeOffset(GROUP, 6))).toBe('done');
});

test('a consumer whose stored offset was pulled back cannot commit over the messages in between', async () => {
  const broker = await restorable();
  await sendEach(broker.root, 'ab');
  const before = await broker.backUp();
  await sendEach(before, 'cdef');
  await before.storeOffset(NAMED, 5);
  const root = await broker.restore(/offsets/);
  await sendEach(root, '123456');

  expect(await read(root, { ...NAMED, from: { offset: 6 }, autoCommit: true })).toEqual(['6 5', '7 6']);
  expect(await outcome(root.storeOffset(NAMED, 7))).toBe('invalidOffset');
  expect(await outcome(root.storeOffset({ ...NAMED, consumer: 'other' }, 7))).toBe('done');
  expect(await read(root, NAMED)).toHaveLength(6);
  expect(await outcome(root.storeOffset(NAMED, 7))).toBe('done');
});

test('side files that are newer than the log drop no message, now or after a later start', async () => {
  const broker = await restorable({ deduplication: true });
  const batch = (firstSequence, id) =>
    Batch.of([{ id, payload: `id ${id}` }], { idempotence: { producerId: 7n, epoch: 0, firstSequence } });
  await broker.root.send(at(0), batch(0, 1n));
  await (await broker.backUp()).send(at(0), batch(1, 2n));
  await sendEach(await broker.restore(/\.side$/), 'ab');
  const root = await broker.restart();

  expect((await root.send(at(0), batch(1, 2n))).firstOffset).toBe(3);
  expect(await read(root, at(0))).toEqual(['0 id 1', '1 a', '2 b', '3 id 2']);
});

test('an external offset past the last message is kept through a restart', async () => {
  const broker = await restorable();
  await sendEach(broker.root, 'abc');
  await broker.root.storeOffset({ ...GROUP, external: true }, 3);
  expect((await (await broker.restart()).getOffset({ ...GROUP, external: true })).storedOffset).toBe(3);
});

test('a purge clears a stored offset and keeps the position, through a restart', async () => {
  const broker = await restorable();
  await sendEach(broker.root, 'abc');
  await broker.root.storeOffset(NAMED, 1);
  await broker.root.purgeTopic('s', 't');
  const root = await broker.restart();
  expect(await root.getOffset(NAMED)).toBeUndefined();
  expect((await positionOf(root)).storedNext).toBe(2);
});
