import { cpSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { archiveLocation } from '../../dist/archive/stores/location.js';
import { resolveConfig } from '../../dist/config/index.js';
import { findingsIn, GZIP, newKey } from '../at-rest/support.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, readAll, textsOf } from '../support/topic.js';
import {
  CAPPED,
  copyOf,
  filesIn,
  fill,
  holds,
  SOON,
  segmentsIn,
  spoil,
  startArchiving,
  textsAt,
  untilTrimmed,
} from './support.js';

const poll = (client, from, more = {}) => client.poll({ ...FIRST_PARTITION, from, ...more });

/** Offsets 0 to 19 are only in the archive, and 20 and 21 only on disk. */
async function withArchived(archive = {}) {
  const location = scratchDirectory();
  const broker = await startArchiving({ location, ...archive });
  await broker.withTopic(CAPPED);
  await fill(broker.client, 0, 22);
  await untilTrimmed(broker.path);
  return { ...broker, location };
}

test('polls of every kind read on from the archive into the log, and a purge or deletion takes the copies too', async () => {
  const { client, location, path, archived, status, close } = await withArchived({
    fetch_cache_size: '10 KiB',
  });
  const all = await poll(client, 'first', { count: 100 });
  expect(textsOf(all)).toEqual(textsAt(0, 22));
  expect(textsOf(await poll(client, { offset: 7 }, { count: 3 }))).toEqual(textsAt(7, 10));
  expect(textsOf(await poll(client, 'last', { count: 5 }))).toEqual(textsAt(17, 22));
  const { timestamp } = [...all][10];
  expect(textsOf(await poll(client, { timestamp }, { count: 3 }))).toEqual(textsAt(10, 13));
  const next = () => poll(client, 'next', { count: 5, autoCommit: true });
  expect((await Promise.all([next(), next(), next()])).flatMap(textsOf)).toEqual(textsAt(0, 15));
  expect((await client.getTopic('s', 't')).partitions[0]).toMatchObject({
    messageCount: 22,
    segmentCount: 6,
  });
  await archived();
  const figures = await status();
  expect(figures).toMatchObject({ archivedSegments: 5, backlogBytes: 0 });
  expect(figures.fetchedBytes).toBeGreaterThan(20_000);
  expect(figures.cachedBytes).toBeLessThanOrEqual(10 * 1024);

  await client.deleteSegments(FIRST_PARTITION, 2);
  expect(await readAll(client)).toEqual(textsAt(8, 22));
  await archived();
  expect([0, 4, 8].map((offset) => copyOf(location, offset).length)).toEqual([0, 0, 2]);
  await client.purgeTopic('s', 't');
  expect(await readAll(client)).toEqual([]);
  await fill(client, 22, 28);
  await untilTrimmed(path);
  await close();

  const again = await startArchiving({ location }, path);
  expect(await readAll(again.client)).toEqual(textsAt(22, 28));
  await again.client.deletePartitions('s', 't', 1);
  await again.client.createPartitions('s', 't', 1);
  await fill(again.client, 0, 6, 'successor');
  await untilTrimmed(path);
  expect(await readAll(again.client)).toEqual(textsAt(0, 6, 'successor'));
  await again.archived();
  expect([holds(location, 'message'), holds(location, 'successor')]).toEqual([false, true]);
  await again.client.deleteStream('s');
  await again.archived();
  expect(filesIn(location)).toHaveLength(2);
  expect(readdirSync(location)).toEqual([figures.id]);
});

test('a copy that went bad is made again before its segment goes; after that, only its own polls fail', async () => {
  const location = scratchDirectory();
  const broker = await startArchiving({ location, fetch_cache_size: 0 });
  const client = await broker.withTopic();
  await fill(client, 0, 14);
  await broker.archived();
  for (const file of copyOf(location, 0)) spoil(file);
  for (const file of copyOf(location, 4)) rmSync(file);
  await client.updateTopic('s', 't', CAPPED);
  await untilTrimmed(broker.path);
  await broker.logged(/offsets 4 to 7 is kept, and will be archived again/);
  expect(await readAll(client)).toEqual(textsAt(0, 14));

  for (const file of copyOf(location, 4)) spoil(file);
  expect(textsOf(await poll(client, { offset: 0 }))).toEqual(textsAt(0, 4));
  const refusal = { code: 'cannotReadMessage', message: expect.stringContaining('is damaged') };
  await expect(poll(client, { offset: 4 })).rejects.toMatchObject(refusal);
  expect(textsOf(await poll(client, { offset: 8 }))).toEqual(textsAt(8, 14));
});

test('a damaged segment is neither archived nor deleted until it is repaired, and polls then skip the loss', async () => {
  const location = scratchDirectory();
  const first = await startArchiving({ enabled: false });
  await first.withTopic();
  await fill(first.client, 0, 10);
  await first.close();
  spoil(segmentsIn(first.path)[0]);

  const second = await startArchiving({ location }, first.path);
  await second.client.updateTopic('s', 't', CAPPED);
  await second.logged(/offsets 0 to 3 cannot be archived.*galgo fsck/);
  expect(segmentsIn(first.path)).toHaveLength(3);
  await second.close();
  await findingsIn(first.path, true);

  const third = await startArchiving({ location }, first.path);
  await untilTrimmed(first.path);
  expect(await readAll(third.client)).toEqual([...textsAt(0, 2), ...textsAt(4, 10)]);
});

test('switched off, the archive is left alone; switched on again, it is back but for what was purged', async () => {
  const { location, path, close } = await withArchived();
  await close();
  const off = await startArchiving({ enabled: false }, path);
  expect(await readAll(off.client)).toEqual(textsAt(20, 22));
  await fill(off.client, 22, 26);
  await untilTrimmed(path);
  await off.close();

  // The manifest also makes up for a lost ledger.
  rmSync(filesIn(path, /archived\.\d+\.journal/)[0]);
  const on = await startArchiving({ location }, path);
  await expect.poll(() => readAll(on.client), SOON).toEqual([...textsAt(0, 20), ...textsAt(24, 26)]);
  await on.close();

  const offAgain = await startArchiving({ enabled: false }, path);
  await offAgain.client.purgeTopic('s', 't');
  await offAgain.close();
  const onAgain = await startArchiving({ location }, path);
  await onAgain.archived();
  expect(await readAll(onAgain.client)).toEqual([]);
  expect(holds(location, 'message')).toBe(false);
});

test('a copy of the data directory, or an older state of it, deletes nothing of what the original archived', async () => {
  const { location, path, close } = await withArchived();
  await close();
  const [copy, older] = [scratchDirectory(), scratchDirectory()];
  for (const directory of [copy, older]) cpSync(path, directory, { recursive: true });

  const twin = await startArchiving({ location }, copy);
  await twin.logged(/The data directory is a copy/);
  expect(await readAll(twin.client)).toEqual(textsAt(0, 22));
  await twin.client.deleteStream('s');
  await twin.archived();
  await twin.close();
  const original = await startArchiving({ location }, path);
  await fill(original.client, 22, 30, 'original');
  await untilTrimmed(path);
  expect(await readAll(original.client)).toEqual([...textsAt(0, 22), ...textsAt(22, 30, 'original')]);
  const { id } = await original.status();
  await original.close();

  // Rolled back in place, as a volume's snapshot would.
  for (const file of filesIn(path)) rmSync(file);
  cpSync(older, path, { recursive: true });
  const rolledBack = await startArchiving({ location }, path);
  await rolledBack.logged(/written by another copy/);
  await fill(rolledBack.client, 22, 30, 'rolled back');
  await untilTrimmed(path);
  await rolledBack.archived();
  expect(holds(join(location, id), 'original 24')).toBe(true);
  rmSync(join(location, id), { recursive: true });
  expect(await readAll(rolledBack.client)).toEqual([...textsAt(0, 22), ...textsAt(22, 30, 'rolled back')]);
});

test('an archive that is not where it was holds retention up, and one damaged manifest does not', async () => {
  const { location, path, close, status } = await withArchived();
  const home = join(location, (await status()).id);
  await close();
  const away = join(scratchDirectory(), 'away');
  renameSync(home, away);
  const broker = await startArchiving({ location }, path);
  await fill(broker.client, 22, 30);
  await broker.logged(/where this broker archived before/);
  await expect.poll(broker.status, SOON).toMatchObject({ backlogSegments: 7 });
  expect([segmentsIn(path).length, readdirSync(location)]).toEqual([3, []]);

  writeFileSync(join(away, 'manifest'), 'rubbish');
  renameSync(away, home);
  await untilTrimmed(path);
  expect(await readAll(broker.client)).toEqual(textsAt(0, 30));
  expect(readdirSync(location)).toHaveLength(1);
});

test('with a key nothing is archived in the clear, older segments included, and packed records come back', async () => {
  const location = scratchDirectory();
  const plain = await startArchiving({ enabled: false });
  await plain.withTopic({ options: GZIP });
  await plain.client.createStream('a stream to hide');
  await plain.client.createTopic('s', 'plain');
  await plain.client.send({ stream: 's', topic: 'plain' }, textsAt(0, 1));
  await fill(plain.client, 0, 6);
  await plain.close();

  const broker = await startArchiving({ location, seal_after: '1ms' }, plain.path, {
    encryption: { key: newKey() },
  });
  await broker.client.updateTopic('s', 't', { options: { message_expiry: '1ms' } });
  await fill(broker.client, 6, 20);
  await expect.poll(() => broker.client.getTopic('s', 't'), SOON).toMatchObject({ sizeBytes: 0 });
  expect(await readAll(broker.client)).toEqual(textsAt(0, 20));
  expect(textsOf(await poll(broker.client, { offset: 9 }, { count: 4 }))).toEqual(textsAt(9, 13));
  await expect.poll(() => filesIn(location, /0\.1\.0\.\d+/).length, SOON).toBe(2);
  await broker.archived();
  await broker.close();
  expect(holds(plain.path, 'message')).toBe(true);
  expect(['message', '.....', 'to hide'].filter((text) => holds(location, text))).toEqual([]);
});

test('a long segment is fetched a part at a time, and archive.expiry ends it', async () => {
  const location = scratchDirectory();
  const storage = { segment_size: '9 MiB', retention_interval: '20ms' };
  const broker = await startArchiving({ location }, undefined, { storage });
  const client = await broker.withTopic();
  const texts = Array.from({ length: 10 }, (_, offset) => String(offset).repeat(2 ** 20));
  for (const text of texts) await client.send(FIRST_PARTITION, [text]);
  await client.updateTopic('s', 't', { options: { max_topic_size: '9 MiB' } });
  await untilTrimmed(broker.path);
  expect(textsOf(await poll(client, { offset: 4 }, { count: 1 }))[0] === texts[4]).toBe(true);
  await broker.archived();
  expect(Math.floor((await broker.status()).fetchedBytes / 2 ** 20)).toBe(3);
  expect((await readAll(client)).join() === texts.join()).toBe(true);
  await broker.close();

  const expiring = await startArchiving({ location, expiry: '1ms' }, broker.path, { storage });
  await expect.poll(() => copyOf(location, 0), SOON).toEqual([]);
  expect((await poll(expiring.client, 'first')).nextOffset).toBe(10);
  expect((await expiring.client.getTopic('s', 't')).messageCount).toBe(1);
});

test.each([
  [{}, 'archive.location is not set'],
  [{ location: 'ftp://user:hunter2@host/x' }, 'A location must be'],
  [{ location: 's3://bucket' }, 'needs archive.s3_endpoint'],
  [{ location: 's3://bucket', s3_endpoint: 'http://user:hunter2@127.0.0.1:1' }, 'no user or query'],
  [
    { location: 's3://bucket', s3_endpoint: 'http://127.0.0.1:1', s3_access_key_id: 'hunter2\n.' },
    'printable ASCII',
  ],
])('the settings %j are refused, and no secret is quoted', (archive, cause) => {
  const read = () => archiveLocation(resolveConfig({ archive }, {}));
  expect(read).toThrow(cause);
  expect(read).not.toThrow('hunter2');
});
