import { cpSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Archiver } from '../../dist/archive/archiver.js';
import { backUp } from '../../dist/archive/backup.js';
import { connect } from '../../dist/client/index.js';
import { nodeDisk } from '../../dist/log/node-disk.js';
import { readingStore } from '../../dist/log/reading-store.js';
import { nodeScheduler } from '../../dist/ring/scheduler.js';
import { scratchDirectory } from '../support/scratch.js';
import { readAll, TOPIC } from '../support/topic.js';
import {
  CAPPED,
  filesIn,
  fill,
  QUIET,
  restored,
  SOON,
  segmentsIn,
  startArchiving,
  textsAt,
  untilTrimmed,
  vaultAt,
} from './support.js';

const OFF = { enabled: false };
const HOUR = 3_600e6;
const YEAR = 365 * 24 * HOUR;

async function startReader(broker) {
  const client = await connect(broker.url);
  const reader = { texts: [], rewinds: [] };
  const onRewound = ({ fromOffset, toOffset }) => reader.rewinds.push([fromOffset, toOffset]);
  const consumer = await client.consumer({ ...TOPIC, from: 'first', onRewound });
  const running = consumer.run(({ payload }) => void reader.texts.push(String(payload)));
  onTestFinished(async () => {
    await consumer.stop();
    await running;
    await client.close();
  });
  return reader;
}

/** New messages are in place before a reader of `broker` finds the directory at its address. */
async function succeed(broker, path, archive, from) {
  const unseen = await startArchiving(archive, path);
  await fill(unseen.client, from, from + 10, 'renewed');
  await unseen.close();
  return startArchiving(archive, path, { tcp: { address: broker.address } });
}

test.for([
  ['a backup', 10],
  ['the archive', 12],
  ['the archive, lazily', 12],
])('after a restore from %s, a live reader goes back to the fork and no further', async ([source, fork]) => {
  const [location, backups] = [scratchDirectory(), scratchDirectory()];
  const broker = await startArchiving({ location });
  await fill(await broker.withTopic(), 0, 10);
  await backUp({ ...QUIET, root: broker.path, vault: await vaultAt(backups) });
  await fill(broker.client, 10, 16);
  await broker.archived();
  const reader = await startReader(broker);
  await expect.poll(() => reader.texts.length, SOON).toBe(16);
  await broker.close();

  const path = await restored(source === 'a backup' ? backups : location, {
    isLazy: source.endsWith('lazily'),
  });
  const { client } = await succeed(broker, path, { location }, fork);
  const renewed = textsAt(fork, fork + 10, 'renewed');
  await expect.poll(() => reader.texts.at(-1), SOON).toBe(renewed.at(-1));
  expect(reader).toEqual({ texts: [...textsAt(0, 16), ...renewed], rewinds: [[16, fork]] });
  expect(await readAll(client)).toEqual([...textsAt(0, fork), ...renewed]);
});

test('a backup after a power cut does not pass records off as those of the epoch before', async () => {
  const unsynced = { storage: { sync_interval: '1h' } };
  const broker = await startArchiving(OFF, undefined, unsynced);
  await fill(await broker.withTopic(), 0, 4);
  const reader = await startReader(broker);
  await expect.poll(() => reader.texts.length, SOON).toBe(4);
  await broker.close();
  const [segment] = segmentsIn(broker.path);
  const [epochs] = filesIn(broker.path, /epochs\.\d+\.journal$/);
  const dropCheckpoint = () => rmSync(segment.replace(/log$/, 'index'));
  // The first cut takes two messages. The second keeps their successors, and takes the entry of those.
  truncateSync(segment, readFileSync(segment).length / 2);
  dropCheckpoint();
  const listed = readFileSync(epochs);
  const second = await startArchiving(OFF, broker.path, unsynced);
  await fill(second.client, 2, 6, 'renewed');
  await second.close();
  writeFileSync(epochs, listed);
  dropCheckpoint();

  const backups = scratchDirectory();
  await backUp({ ...QUIET, root: broker.path, vault: await vaultAt(backups) });
  await succeed(broker, await restored(backups), OFF, 6);
  await expect.poll(() => reader.texts.at(-1), SOON).toContain('renewed 15');
  expect(reader.texts.slice(-14)).toEqual(textsAt(2, 16, 'renewed'));
});

/** The archive has 0 to 11. The log went back to 2, in mid-segment, and has others of the same size up to 13. */
async function forked(prepare = async (_broker) => {}) {
  const location = join(scratchDirectory(), 'archive');
  const first = await startArchiving({ location });
  await fill(await first.withTopic(), 0, 2);
  const [streams, older] = [join(first.path, 'streams'), scratchDirectory()];
  await first.close();
  cpSync(streams, older, { recursive: true });
  const second = await startArchiving({ location }, first.path);
  await fill(second.client, 2, 14);
  await second.archived();
  const { id } = await second.status();
  await prepare(second);
  await second.close();
  for (const file of filesIn(streams, /\d{20}\.|epochs/)) rmSync(file);
  cpSync(older, streams, { recursive: true });
  const unarchived = await startArchiving(OFF, first.path, {
    storage: { segment_size: '4 KiB', retention_interval: '1h' },
  });
  await fill(unarchived.client, 2, 14, 'renewed');
  await unarchived.close();
  return { location, path: first.path, id };
}

test('copies of a history that went back are neither served for the new one nor overwritten by it', async () => {
  const { location, path, id } = await forked();
  const broker = await startArchiving({ location }, path);
  await broker.client.updateTopic('s', 't', CAPPED);
  await untilTrimmed(path);
  expect(await readAll(broker.client)).toEqual([...textsAt(0, 2), ...textsAt(2, 14, 'renewed')]);
  await broker.logged(/has given those offsets to other messages/);
  const old = await startArchiving(OFF, await restored(location, { id }));
  expect(await readAll(old.client)).toEqual(textsAt(0, 12));
});

test('nor do they stand in for new messages that retention deleted while archiving was off', async () => {
  const { location, path } = await forked(async ({ client, path }) => {
    await client.updateTopic('s', 't', CAPPED);
    await untilTrimmed(path);
  });
  const off = await startArchiving(OFF, path);
  await untilTrimmed(path);
  await off.close();
  const broker = await startArchiving({ location }, path);
  await broker.archived();
  await broker.archived();
  expect(await readAll(broker.client)).toEqual(textsAt(12, 14, 'renewed'));
});

/** Only the archive holds 0 to 11. A round runs by `clock`, and returns what it asks of the shard. */
async function agedBy(clock) {
  const location = scratchDirectory();
  const broker = await startArchiving({ location });
  await fill(await broker.withTopic(CAPPED), 0, 14);
  await untilTrimmed(broker.path);
  await broker.close();
  const vault = await vaultAt(location);
  const { catalog, partitions } = await vault.getManifest((await vault.homes())[0]);
  return function start() {
    let asked: unknown;
    const archiver = new Archiver({
      root: broker.path,
      vault,
      system: {
        disk: nodeDisk,
        scheduler: nodeScheduler,
        now: () => clock.wall,
        steadyNow: () => clock.steady,
        identityOf: (path) => String(statSync(path, { bigint: true }).ino),
      },
      store: readingStore(() => {}),
      sealAfterMs: HOUR / 1000,
      expiryMs: (2 * HOUR) / 1000,
      keepUp: (_, { sealAt, expiredBelow }) => (asked = { sealAt, expiredBelow }),
    });
    return async (elapsed) => {
      clock.wall += elapsed;
      clock.steady += elapsed;
      asked = undefined;
      await archiver.round({
        journal: catalog,
        commit: Number.MAX_SAFE_INTEGER,
        partitions: [partitions[0].key],
      });
      return asked;
    };
  };
}

test('a clock that jumps a year ahead expires nothing in the archive', async () => {
  const clock = { wall: Date.now() * 1000 + YEAR, steady: Date.now() * 1000 };
  const roundAfter = (await agedBy(clock))();
  expect(await roundAfter(0)).toBeUndefined();
  expect(await roundAfter(3 * HOUR)).toEqual({ sealAt: 12, expiredBelow: 12 });
});

test('messages stamped a year ahead are sealed, and expire by how long they were kept, through a restart', async () => {
  const clock = { wall: Date.now() * 1000 - YEAR, steady: Date.now() * 1000 - YEAR };
  const start = await agedBy(clock);
  const roundAfter = start();
  expect(await roundAfter(0)).toBeUndefined();
  expect(await roundAfter(1.5 * HOUR)).toEqual({ sealAt: 12, expiredBelow: undefined });
  expect(await start()(HOUR)).toMatchObject({ expiredBelow: 12 });
});
