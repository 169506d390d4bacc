import { readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Catalog } from '../../dist/core/catalog/catalog.js';
import { decoyHash } from '../../dist/core/users/password-hash.js';
import { Right } from '../../dist/core/users/rights.js';
import { Sessions } from '../../dist/core/users/sessions.js';
import { Journal } from '../../dist/log/journal.js';
import { nodeDisk } from '../../dist/log/node-disk.js';
import { scratchDirectory } from '../support/scratch.js';
import { onTopic } from './permissions.js';

function place() {
  const directory = join(scratchDirectory(), 'catalog');
  const open = async ({ disk = nodeDisk, ...options } = {}) => {
    const catalog = await Catalog.open(disk, directory, { report() {}, ...options });
    onTestFinished(() => catalog.close());
    return catalog;
  };
  return { open, journal: join(directory, 'journal') };
}

const record = (catalog, ...changes) =>
  catalog.write(async (commit) => {
    for (const change of changes) await commit(change);
  });
const stream = (id, name) => ({ type: 'createStream', id, name, createdAt: 1 });
const streamNames = (catalog) => catalog.state.streams.all().map(({ name }) => name);
const systemError = (code) => Object.assign(new Error(code), { code, syscall: 'open' });

const options = { chosen: { message_expiry: 5 }, defaults: { max_topic_size: Infinity } };
const topic = { streamId: 0, topicId: 0 };
const user = (id, name) => ({ id, name, createdAt: 2, status: 'active', password: decoyHash() });
const token = (userId, name, expiresAt, createdAt) => ({
  type: 'createToken',
  userId,
  token: { name, hash: `hash of ${name}`, expiresAt },
  createdAt,
});

const EVERY_CHANGE = [
  stream(0, 'first'),
  stream(1, 'doomed'),
  { type: 'renameStream', streamId: 0, name: '__proto__' },
  { type: 'deleteStream', streamId: 1 },
  { type: 'finishCleanup', cleanupId: 4 },
  { type: 'createTopic', streamId: 0, id: 0, name: 'old', createdAt: 3, partitionCount: 2, options },
  { type: 'createTopic', streamId: 0, id: 1, name: 'doomed', createdAt: 3, partitionCount: 1, options },
  { type: 'deleteTopic', streamId: 0, topicId: 1 },
  { type: 'updateTopic', ...topic, name: 'año/../x', options },
  { type: 'deletePartitions', ...topic, count: 1 },
  { type: 'createPartitions', ...topic, count: 1, createdAt: 1_800_000_000_000_000 },
  { type: 'createGroup', ...topic, id: 0, name: 'kept', createdAt: 4 },
  { type: 'createGroup', ...topic, id: 1, name: 'doomed', createdAt: 4 },
  { type: 'deleteGroup', ...topic, groupId: 1 },
  { type: 'createUser', user: user(0, 'ana') },
  { type: 'createUser', user: user(1, 'doomed') },
  { type: 'updateUser', userId: 0, name: 'ada', status: 'inactive' },
  { type: 'setPassword', userId: 0, password: decoyHash() },
  { type: 'setPermissions', userId: 0, permissions: onTopic(0, 0, 'sendMessages') },
  token(0, 'expired', 10, 5),
  token(0, 'deleted', Infinity, 5),
  token(0, 'kept', Infinity, 10),
  token(1, 'orphan', Infinity, 10),
  { type: 'deleteToken', userId: 0, name: 'deleted' },
  { type: 'deleteUser', userId: 1 },
  { type: 'reserveSessions', below: 2 ** 40 },
];

test.each([
  ['its journal', Infinity],
  ['a snapshot and the changes since', 0],
  ['a snapshot alone', -Infinity],
])('every kind of change comes back from %s', async (_, compactAfterBytes) => {
  const { open } = place();
  const first = await open({ compactAfterBytes });
  await record(first, ...EVERY_CHANGE);
  await first.close();

  const { state } = await open();
  expect(state.snapshot()).toEqual(first.state.snapshot());
  expect(state).toMatchObject({ commit: EVERY_CHANGE.length, sessionsBelow: 2 ** 40 });
  const { topics } = state.streams.get('__proto__');
  const { groups, partitions, options: stored } = topics.get('año/../x');
  expect(stored).toEqual(options);
  expect(partitions.map(({ incarnation }) => incarnation)).toEqual([6, 11]);
  for (const named of [state.streams, topics, groups, state.users]) {
    expect([named.size, named.nextId, named.get('doomed')]).toEqual([1, 2, undefined]);
  }
  expect([state.streams.get('first'), topics.get('old'), state.users.get('ana')]).toEqual(Array(3));
  expect([...state.cleanups.values()].map(({ of }) => of)).toEqual(['topic', 'partitions', 'group']);
  expect([...state.tokensByHash.keys()]).toEqual(['hash of kept']);
  expect(state.users.get('ada').rights.has(Right.sendMessages, 0, 0)).toBe(true);
});

test('snapshots keep the journal from growing', async () => {
  const { open, journal } = place();
  const catalog = await open({ compactAfterBytes: 1000 });
  const renames = Array.from({ length: 100 }, (_, n) => ({
    type: 'renameStream',
    streamId: 0,
    name: `n${n}`,
  }));
  await record(catalog, stream(0, 'first'), ...renames);
  expect(statSync(journal).size).toBeLessThan(2000);
  await catalog.close();
  expect(streamNames(await open())).toEqual(['n99']);
});

test('a change that was cut short is dropped, and writing goes on', async () => {
  const { open, journal } = place();
  const first = await open();
  await record(first, stream(0, 'whole'), stream(1, 'torn'));
  await first.close();
  truncateSync(journal, readFileSync(journal).indexOf('torn'));

  const second = await open();
  await record(second, stream(1, 'next'));
  await second.close();
  expect(streamNames(await open())).toEqual(['whole', 'next']);
});

test.each(['early', 'last'])('a flipped bit in the %s change is named, and nothing is cut', async (name) => {
  const { open, journal } = place();
  const catalog = await open();
  await record(catalog, stream(0, 'early'), stream(1, 'last'));
  await catalog.close();
  const bytes = readFileSync(journal);
  bytes[bytes.indexOf(name)] ^= 1;
  writeFileSync(journal, bytes);

  await expect(open()).rejects.toMatchObject({ code: 'DAMAGED', message: expect.stringContaining(journal) });
  expect(readFileSync(journal)).toEqual(bytes);
});

test('a change from a later release stops the start', async () => {
  const { open, journal: path } = place();
  await (await open()).close();
  const { journal } = await Journal.open(nodeDisk, path);
  journal.append(Buffer.from('\x81\xa4type\xa6future', 'latin1'));
  await journal.close();
  await expect(open()).rejects.toMatchObject({ code: 'TOO_NEW' });
});

test('a change refused for lack of file handles does not appear after a restart', async () => {
  const { open } = place();
  let isShort = false;
  const syncDirectory = (path) =>
    isShort ? Promise.reject(systemError('EMFILE')) : nodeDisk.syncDirectory(path);
  const catalog = await open({ disk: { ...nodeDisk, syncDirectory }, compactAfterBytes: 0 });
  isShort = true;
  await record(catalog, stream(0, 'first'));
  await expect(record(catalog, stream(1, 'refused'))).rejects.toThrow('EMFILE');
  isShort = false;
  await record(catalog, { type: 'renameStream', streamId: 0, name: 'a' });
  await catalog.close();
  expect((await open()).state.snapshot()).toEqual(catalog.state.snapshot());
});

/** A disk on which the files of `directory` can together grow no larger than they are once `fill` is called. */
function fillableDisk(directory) {
  const usedBytes = () =>
    readdirSync(directory).reduce((sum, name) => sum + statSync(join(directory, name)).size, 0);
  let capacityBytes = Infinity;
  const open = (path, mode) => {
    const file = nodeDisk.open(path, mode);
    const write = file.write.bind(file);
    file.write = (source, at, bytes, position) => {
      if (usedBytes() + position + bytes - file.size() > capacityBytes) throw systemError('ENOSPC');
      return write(source, at, bytes, position);
    };
    return file;
  };
  const fill = (freeBytes) => {
    capacityBytes = usedBytes() + freeBytes;
  };
  return { disk: { ...nodeDisk, open }, fill };
}

test('a full disk refuses creations, but still starts, logs in and deletes, and resumes when freed', async () => {
  const { open, journal } = place();
  const { disk, fill } = fillableDisk(dirname(journal));
  const first = await open({ disk });
  await record(first, stream(0, 'kept'), stream(1, 'doomed'));
  fill(0);
  await expect(record(first, stream(2, 'refused'))).rejects.toMatchObject({ code: 'DISK_FULL' });
  await first.close();

  const second = await open({ disk });
  expect(await new Sessions(second).next()).toBe(second.state.sessionsBelow - 2 ** 20);
  await record(second, { type: 'deleteStream', streamId: 1 });
  fill(Infinity);
  await record(second, stream(2, 'later'));
  await second.close();
  expect(streamNames(await open())).toEqual(['kept', 'later']);
});

test('a session number is never given out twice, restarts included', async () => {
  const { open } = place();
  const numbers = [];
  for (let start = 0; start < 3; start++) {
    const catalog = await open();
    const sessions = new Sessions(catalog);
    numbers.push(...(await Promise.all([sessions.next(), sessions.next()])));
    await catalog.close();
  }
  expect(new Set(numbers).size).toBe(6);
  expect(Math.min(...numbers)).toBeGreaterThan(0);
});

test("a cluster's change that the disk refused is still in the journal that is made for the archive", async () => {
  const [own, copy] = [place(), place()];
  const { disk, fill } = fillableDisk(dirname(own.journal));
  const catalog = await own.open({ disk });
  fill(0);
  await catalog.receive(stream(0, 'received'));
  expect(readFileSync(own.journal).includes('received')).toBe(false);
  await (await copy.open()).close();
  writeFileSync(copy.journal, catalog.asJournal());
  expect(streamNames(await copy.open())).toEqual(['received']);
});

test("new partitions hold up a cluster's log only while their topic's deleted ones are being removed", async () => {
  const catalog = await place().open();
  const more = { type: 'createPartitions', ...topic, count: 1, createdAt: 1 };
  let settle = () => {};
  const settled = new Promise<void>((resolve) => {
    settle = resolve;
  });
  catalog.onApplied = () => settled;
  await catalog.receive(stream(0, 's'));
  await catalog.receive({ ...stream(0, 't'), type: 'createTopic', streamId: 0, partitionCount: 1, options });
  await catalog.receive(more);
  await catalog.receive({ type: 'deletePartitions', ...topic, count: 1 });
  const receiving = catalog.receive(more);
  await new Promise(setImmediate);
  expect(catalog.state.findTopic(topic).partitions).toHaveLength(1);
  settle();
  await receiving;
  expect(catalog.state.findTopic(topic).partitions).toHaveLength(2);
});
