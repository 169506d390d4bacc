import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { inflateSync } from 'node:zlib';
import { unpack } from 'msgpackr';
import { expect, test } from 'vitest';
import { backUp } from '../../dist/archive/backup.js';
import { connect } from '../../dist/client/index.js';
import { newKey } from '../at-rest/support.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, readAll } from '../support/topic.js';
import {
  filesIn,
  holds,
  QUIET,
  restored,
  SOON,
  segmentsIn,
  startArchiving,
  untilTrimmed,
  vaultAt,
} from './support.js';

const TOPIC = { stream: 's', topic: 't' };
const STAYS = { cleanup: 'compact', tombstone_retention: 0 };
const LEAVES = { cleanup: 'compact,delete', tombstone_retention: 0, max_topic_size: '4 KiB' };
const SURVIVORS = { kept: 'kept-1', changed: 'changed-3' };

/** So that no pass in the background comes before the test's own. */
const uncompacted = (options) => ({ ...options, cleanup: 'delete' });
const set = (client, key, value) => client.send(FIRST_PARTITION, [{ key, payload: value.padEnd(2100) }]);
const compact = (client) => client.manage('topics.compact', TOPIC);

/** Offsets 0 to 5, two to a segment. */
async function writeOld(client) {
  for (const value of ['gone-1', 'kept-1', 'changed-1', 'gone-2', 'changed-2', 'changed-2'])
    await set(client, value.split('-')[0], value);
}

/** Offsets 6 and 7. */
async function writeNew(client) {
  await client.send(FIRST_PARTITION, [{ key: 'gone', deleted: true }]);
  await set(client, 'changed', 'changed-3');
}

async function tableOf({ url }) {
  const client = await connect(url);
  const table = await client.table(TOPIC);
  await client.close();
  return Object.fromEntries([...table].map(([key, value]) => [key, value.toString().trim()]));
}

const countOf = async ({ client }) => (await client.getTopic('s', 't')).messageCount;
const startOn = (path, archive = { enabled: false }, settings = {}) =>
  startArchiving(archive, path, settings);

test.each([
  ['on the disk too', STAYS],
  ['only in the archive', LEAVES],
])('superseded values and deleted keys leave the archive, when they are %s', async (_, options) => {
  const location = scratchDirectory();
  const broker = await startArchiving({ location });
  const client = await broker.withTopic({ options: uncompacted(options) });
  await writeOld(client);
  await broker.archived();
  if (options === LEAVES) await untilTrimmed(broker.path);
  expect(holds(location, 'gone-1')).toBe(true);

  await writeNew(client);
  await client.updateTopic('s', 't', { options: STAYS });
  await compact(client);
  await broker.archived();
  for (const text of ['gone', 'changed-1', 'changed-2']) expect(holds(location, text), text).toBe(false);
  expect(await tableOf(broker)).toEqual(SURVIVORS);
  expect(await countOf(broker)).toBe(2);

  for (const isLazy of [false, true]) {
    const copy = await startOn(await restored(location, { isLazy }), { location, enabled: isLazy });
    expect(await tableOf(copy)).toEqual(SURVIVORS);
    expect(await countOf(copy)).toBe(2);
  }
});

test('a segment that expires after its last sync leaves the disk with no further write', async () => {
  const broker = await startArchiving({ location: scratchDirectory() });
  const client = await broker.withTopic();
  await client.send(FIRST_PARTITION, ['last']);
  await broker.archived();
  await client.updateTopic('s', 't', { options: { message_expiry: '1 ms' } });

  await expect.poll(async () => (await client.getTopic('s', 't')).sizeBytes, SOON).toBe(0);
  expect(await readAll(client)).toEqual(['last']);
});

test('compressed and encrypted segments are compacted in the archive', async () => {
  const broker = await startArchiving({ location: scratchDirectory() }, undefined, {
    encryption: { key: newKey() },
  });
  const client = await broker.withTopic({
    options: { ...uncompacted(LEAVES), compression_algorithm: 'gzip', message_expiry: '1 ms' },
  });
  const messages = ['gone', 'kept', 'changed'].map((key) => ({ key, payload: `${key}-1`.padEnd(500) }));
  await client.send(FIRST_PARTITION, messages);
  await expect.poll(async () => (await client.getTopic('s', 't')).sizeBytes, SOON).toBe(0);
  await writeNew(client);
  await client.updateTopic('s', 't', { options: STAYS });
  expect(await compact(client)).toMatchObject({ messagesBefore: 5, removedMessages: 3 });
  expect(await tableOf(broker)).toEqual(SURVIVORS);
  expect(await countOf(broker)).toBe(2);
});

test.each(['out of reach', 'switched off'])('a tombstone stays while the archive is %s', async (state) => {
  const location = join(scratchDirectory(), 'archive');
  const first = await startArchiving({ location });
  await writeOld(await first.withTopic({ options: uncompacted(LEAVES) }));
  await untilTrimmed(first.path);
  await first.close();

  renameSync(location, `${location}.away`);
  const second = await startOn(first.path, { location, enabled: state === 'out of reach' });
  await second.client.updateTopic('s', 't', { options: { cleanup: 'compact' } });
  await writeNew(second.client);
  if (state === 'out of reach') await expect(compact(second.client)).rejects.toThrow(/tombstones are kept/);
  else await compact(second.client);
  await second.close();
  renameSync(`${location}.away`, location);

  const third = await startOn(first.path, { location });
  expect(await tableOf(third)).toEqual(SURVIVORS);
  await compact(third.client);
  await third.archived();
  expect(holds(location, 'gone')).toBe(false);
});

test("the archive's expiry spares a topic that is only compacted", async () => {
  const location = scratchDirectory();
  const first = await startArchiving({ location });
  await writeOld(await first.withTopic({ options: STAYS }));
  await writeNew(first.client);
  await compact(first.client);
  await first.archived();
  const lazy = await startOn(await restored(location, { isLazy: true }), { location, expiry: '1ms' });
  await lazy.archived();
  await lazy.archived();
  expect(await tableOf(lazy)).toEqual(SURVIVORS);
});

test('a backup starts a partition anew if compaction replaces the archived segments that it is copying', async () => {
  const [location, backups] = [scratchDirectory(), scratchDirectory()];
  const broker = await startArchiving({ location });
  await writeOld(await broker.withTopic({ options: uncompacted(LEAVES) }));
  await untilTrimmed(broker.path);
  // It holds the partition before it first waits, and its archive answers only after the compaction.
  const archive = await vaultAt(location);
  const vault = await vaultAt(backups);
  const { store } = archive;
  const get = (...given) => compacted.then(() => store.get(...given));
  Object.assign(archive, {
    store: { name: store.name, folders: (...given) => store.folders(...given), get },
  });
  const backup = backUp({ ...QUIET, root: broker.path, vault, archive });
  const compacted = writeNew(broker.client)
    .then(() => broker.client.updateTopic('s', 't', { options: STAYS }))
    .then(() => compact(broker.client))
    .then(broker.archived);
  expect((await backup).messages).toBe(2);
  expect(await tableOf(await startOn(await restored(backups)))).toEqual(SURVIVORS);
});

test('a backup of a broker that was killed in the middle of a swap holds the new segment, and none that it replaces', async () => {
  const broker = await startOn();
  const client = await broker.withTopic({ options: uncompacted(STAYS) });
  await writeOld(client);
  await writeNew(client);
  await client.flush(FIRST_PARTITION);
  const before = segmentsIn(broker.path).map((path) => [path, readFileSync(path)]);
  await client.updateTopic('s', 't', { options: STAYS });
  await compact(client);
  await broker.close();
  const [first, second] = segmentsIn(broker.path);
  const end = basename(second).split('.')[0];
  renameSync(first, first.replace(/\.(\d+)\.log$/, `-${end}.$1.rewrite`));
  for (const [path, bytes] of before) if (path < second) writeFileSync(path, bytes);

  const backups = scratchDirectory();
  expect((await backUp({ ...QUIET, root: broker.path, vault: await vaultAt(backups) })).messages).toBe(2);
  expect(holds(backups, 'gone')).toBe(false);
  expect(await tableOf(await startOn(await restored(backups)))).toEqual(SURVIVORS);
});

test('a manifest states the format of its directory, by which an earlier release refuses it', async () => {
  const versionIn = (location) =>
    unpack(inflateSync(readFileSync(filesIn(location, /manifest$/)[0]).subarray(1))).version;
  const backupOf = async (root) => {
    const location = scratchDirectory();
    await backUp({ ...QUIET, root, vault: await vaultAt(location) });
    return location;
  };
  const location = scratchDirectory();
  const broker = await startArchiving({ location });
  await writeOld(await broker.withTopic({ options: STAYS }));
  await broker.archived();
  const old = await backupOf(join(import.meta.dirname, '../fixtures/format-1/broker'));
  expect([location, await backupOf(broker.path), old].map(versionIn)).toEqual([2, 2, 1]);
  expect(readFileSync(join(await restored(old), 'galgo-format'), 'utf8')).toBe('2\n');
});
