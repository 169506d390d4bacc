import { randomBytes } from 'node:crypto';
import { cpSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { SlotIndex } from '../../dist/client/table/slot-index.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { range, sharedBroker, warnings } from './setup.js';

const broker = sharedBroker();
const codec = codecs.json();
const FORGETFUL = { cleanup: 'compact', tombstone_retention: '1 ms' };
const contents = (table) => Object.fromEntries(table);

function changesOf(table) {
  const changes = [];
  table.onChange((...change) => changes.push(change));
  return changes;
}

async function compactDownTo(count, client, target) {
  const compactedCount = async () => {
    await client.manage('topics.compact', target);
    return (await client.getTopic(target.stream, target.topic)).messageCount;
  };
  await expect.poll(compactedCount, { timeout: 20_000, interval: 5 }).toBe(count);
}

test('a table has every partition when it resolves, and shows its own writes at once', async () => {
  const { client, target } = await broker.topic(4);
  const producer = await client.producer({ ...target, codec });
  for (const n of range(3000)) producer.write(n, { key: `k${n % 1000}` });
  await producer.delete('k0');
  await producer.flush();
  const table = await client.table({ ...target, codec });
  expect([table.size, table.get('k1'), table.has('k0')]).toEqual([999, 2001, false]);

  const changes = changesOf(table);
  for (const value of [null, 0, false]) {
    await table.set('k0', value);
    expect([table.get('k0'), table.has('k0')]).toEqual([value, true]);
  }
  await table.delete('k1');
  await table.delete('never');
  expect(table.has('k1')).toBe(false);
  expect(changes).toEqual([
    ['k0', null, undefined],
    ['k0', 0, null],
    ['k0', false, 0],
    ['k1', undefined, 2001],
  ]);
  expect([...table.keys()].map((key) => table.get(key))).toEqual([...table.values()]);

  await table.close();
  await table.closed;
  expect(table.size).toBe(999);
  await expect(table.set('a', 1)).rejects.toMatchObject({ code: 'closed' });
});

test('two writers come to the same contents, compressed and encrypted, in a topic that they create', async () => {
  const secret = { compression: 'gzip', encryptionKey: randomBytes(32) };
  const options = { stream: 'made', topic: 'made', create: { partitionCount: 3 }, codec, ...secret };
  const client = await broker.client();
  const tables = [await client.table(options), await (await broker.client()).table(options)];
  expect((await client.getTopic('made', 'made')).options.get('cleanup').value).toBe('compact');
  const write = (table, n) =>
    n % 7 === 0 ? table.delete(`k${n % 20}`) : table.set(`k${n % 20}`, `${n}`.repeat(50));
  await Promise.all(range(400).map((n) => write(tables[n % 3 === 0 ? 0 : 1], n)));
  await Promise.all(tables.map((table) => table.caughtUp()));
  const expected = contents(await client.table(options));
  expect(Object.keys(expected).length).toBeGreaterThan(10);
  for (const table of tables) expect(contents(table)).toEqual(expected);
});

test('keys that are no text stay apart, and text is found by its bytes too', async () => {
  const { client, target } = await broker.topic();
  const table = await client.table(target);
  const keys = [Buffer.from([0xff]), Buffer.from([0xfe]), '\ufffd', 'ÿ', '\ufeffa', 'a', '__proto__'];
  await Promise.all(keys.map((key, n) => table.set(key, `${n}`)));
  expect([...table].map(([key, value]) => [key, Number(value)])).toEqual(keys.map((key, n) => [key, n]));
  expect(keys.map((key) => Number(table.get(Uint8Array.from(Buffer.from(key)))))).toEqual(range(keys.length));
  expect(table.get('\ud800ÿ')).toBeUndefined();
});

test('what cannot be read, and listeners that fail, are reported and stop nothing', async () => {
  const { client, target } = await broker.topic();
  const messages = [
    { key: 'a', payload: '1' },
    'keyless',
    { key: 'a', payload: '{' },
    { key: 'b', payload: '2' },
  ];
  await client.send(target, messages);
  const errors = [];
  const table = await client.table({ ...target, codec, onError: (error) => errors.push(error.message) });
  expect(contents(table)).toEqual({ b: 2 });
  table.onChange(() => {
    throw new Error('Thrown.');
  });
  const unlisten = table.onChange(() => Promise.reject(new Error('Rejected.')));
  const changes = changesOf(table);
  await table.set('c', 3);
  unlisten();
  await table.set('c', 4);
  expect(changes).toHaveLength(2);
  expect(errors).toEqual([
    'Offset 1 of partition 0 has no key.',
    expect.stringContaining('Offset 2 of partition 0'),
    'Thrown.',
    'Rejected.',
    'Thrown.',
  ]);

  const warned = warnings('GALGO_TABLE');
  await client.table({ ...target, codec });
  await expect.poll(() => warned).toEqual([expect.stringContaining('has no key')]);
});

test('a table that outgrows maxBytes fails, and overwriting takes no room', async () => {
  const { client, target } = await broker.topic();
  const table = await client.table({ ...target, maxBytes: 10_000 });
  await Promise.all(range(100).map(() => table.set('a', 'x'.repeat(5000))));
  const full = { code: 'bufferFull' };
  await expect(table.set('b', 'x'.repeat(5000))).rejects.toMatchObject(full);
  await expect(table.closed).rejects.toMatchObject(full);
  expect(() => table.get('a')).toThrow('maxBytes');
  await expect(client.table({ ...target, maxBytes: 10_000 })).rejects.toMatchObject(full);
});

test('a purge empties a table, a deleted partition takes its keys, and a deleted topic ends it', async () => {
  const { client, target } = await broker.topic(2);
  const table = await client.table({ ...target, codec });
  await table.set('a', 1);
  const changes = changesOf(table);
  await client.purgeTopic(target.stream, target.topic);
  await table.caughtUp();
  expect([table.size, changes]).toEqual([0, [['a', undefined, 1]]]);

  for (const partitionId of range(2))
    await client.send({ ...target, partitionId }, [{ key: `p${partitionId}`, payload: '1' }]);
  await table.caughtUp();
  await client.deletePartitions(target.stream, target.topic, 1);
  await table.caughtUp();
  expect(contents(table)).toEqual({ p0: 1 });
  expect(changes.slice(3)).toEqual([['p1', undefined, 1]]);

  await client.deleteTopic(target.stream, target.topic);
  await expect(table.closed).rejects.toMatchObject({ code: expect.stringMatching(/^topic.*NotFound$/) });
});

test('keys that move to added partitions keep their latest value, and deleted ones stay away', async () => {
  const { client, target } = await broker.topic(1, FORGETFUL);
  const early = await client.table({ ...target, codec });
  const keys = range(20).map((n) => `k${n}`);
  await Promise.all(keys.map((key) => early.set(key, 'old')));
  await client.createPartitions(target.stream, target.topic, 3);
  const late = await client.table({ ...target, codec });
  await Promise.all(keys.map((key) => late.set(key, 'new')));
  await Promise.all([...keys.slice(1).map((key) => late.delete(key)), late.set('k1', 'again')]);
  await early.caughtUp();
  const expected = { k0: 'new', k1: 'again' };
  for (const table of [early, late, await client.table({ ...target, codec })])
    expect(contents(table)).toEqual(expected);

  const tombstoneCount = async () => {
    await client.manage('topics.compact', target);
    const { polled } = await client.fetch({
      ...target,
      partitions: range(4).map((partitionId) => ({ partitionId })),
    });
    return polled.flatMap((part) => [...part]).filter(({ deleted }) => deleted).length;
  };
  await expect.poll(tombstoneCount, { timeout: 20_000, interval: 5 }).toBe(0);
  expect(contents(await client.table({ ...target, codec }))).toEqual(expected);
});

test('a table that was away for longer than tombstones are kept loses the deleted keys', async () => {
  const { client, target } = await broker.topic(1, FORGETFUL);
  const { relay, client: distant } = await broker.relayed();
  const table = await distant.table({ ...target, codec });
  for (const key of ['kept', 'deleted', 'changed']) await table.set(key, 1);
  const changes = changesOf(table);
  relay.refuses = true;
  relay.cut();
  const producer = await client.producer({ ...target, codec });
  await producer.delete('deleted');
  await producer.send(2, { key: 'changed' });
  await compactDownTo(2, client, target);
  relay.refuses = false;
  await table.caughtUp();
  expect(contents(table)).toEqual({ kept: 1, changed: 2 });
  expect(changes.sort()).toEqual([
    ['changed', 2, 1],
    ['deleted', undefined, 1],
  ]);
});

test('when history goes back, so does the table', async () => {
  let running = await startTestBroker({ shards: { count: 1 } });
  const { path, address, url } = running;
  const client = await connect({ url, reconnect: { delayMs: 5, maxDelayMs: 20 } });
  onTestFinished(() => client.close());
  const startIn = async (path) => {
    running = await startTestBroker({ shards: { count: 1 }, system: { path }, tcp: { address } });
  };
  const table = await client.table({ stream: 'shop', topic: 'stock', create: true, codec });
  await table.set('a', 1);
  await running.close();
  const backup = scratchDirectory();
  cpSync(path, backup, { recursive: true });
  await startIn(path);
  await Promise.all([table.set('a', 2), table.set('lost', 2)]);
  await running.close();
  expect(contents(table)).toEqual({ a: 2, lost: 2 });
  await startIn(backup);
  await table.set('b', 3);
  expect(contents(table)).toEqual({ a: 1, b: 3 });
  await table.close();
});

test('reading a table needs no right to send, and ends with the right to read', async () => {
  const { client, target } = await broker.topic();
  await client.send({ ...target, key: 'a' }, ['1']);
  const { id: streamId } = await client.getStream(target.stream);
  const login = { username: 'reader', password: 'reader-password' };
  await client.createUser({
    ...login,
    permissions: { streams: [{ streamId, readTopics: true, pollMessages: true }] },
  });
  const reader = await connect({ ...login, port: Number(new URL(broker.login.url).port) });
  onTestFinished(() => reader.close());
  const table = await reader.table({ ...target, codec });
  await expect(table.set('a', 2)).rejects.toMatchObject({ code: 'unauthorized' });
  expect(table.get('a')).toBe(1);
  await client.updatePermissions(login.username, {});
  await expect(table.caughtUp()).rejects.toMatchObject({ code: 'unauthorized' });
});

test('the index of keys agrees with a Map through growth and deletions', () => {
  const index = new SlotIndex();
  const model = new Map();
  for (let step = 0, state = 1; step < 30_000; step++) {
    state = (state * 48_271) % 2_147_483_647;
    const id = `k${state % 2000}`;
    if (index.get(id) !== model.get(id)) expect.fail(`${id} differs at step ${step}.`);
    if (model.delete(id)) index.delete(id);
    else model.set(id, index.add(id));
  }
  expect([index.size, new Set(model.values()).size]).toEqual([model.size, model.size]);
  expect(index.ids.length).toBeLessThanOrEqual(2000);
});
