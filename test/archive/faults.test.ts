import { cpSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { backUp } from '../../dist/archive/backup.js';
import { findingsIn } from '../at-rest/support.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, readAll, textsOf } from '../support/topic.js';
import {
  CAPPED,
  copyOf,
  filesIn,
  fill,
  QUIET,
  restored,
  SOON,
  segmentsIn,
  spoil,
  startArchiving,
  textsAt,
  untilTrimmed,
  vaultAt,
} from './support.js';

/** Offsets 0 to 11 are both on disk and in the archive, and 12 and 13 only on disk. */
async function withCopies() {
  const location = join(scratchDirectory(), 'archive');
  const broker = await startArchiving({ location });
  await fill(await broker.withTopic(), 0, 14);
  await broker.archived();
  return { ...broker, location, id: (await broker.status()).id };
}

test('a broker that starts over with a new catalog leaves what it archived before', async () => {
  const { location, path, id, close } = await withCopies();
  await close();
  for (const name of ['catalog', 'streams']) rmSync(join(path, name), { recursive: true });
  const fresh = await startArchiving({ location }, path);
  await fresh.archived();
  expect(segmentsIn(await restored(location, { id }))).toHaveLength(4);
  await fresh.logged(/The catalog is older than the archive's/);
});

test("damage on the disk never replaces the archive's good copy of a segment or of the catalog", async () => {
  const { location, path, client, logged, archived, status } = await withCopies();
  spoil(segmentsIn(path)[0], 10);
  await client.updateTopic('s', 't', CAPPED);
  await untilTrimmed(path);
  expect(await readAll(client)).toEqual(textsAt(0, 14));

  await archived();
  spoil(join(path, 'catalog', 'journal'), 40);
  await client.createStream('later');
  await logged(/Cannot archive the catalog.*is damaged/);
  expect((await status()).failure).toBeDefined();
  expect(segmentsIn(await restored(location))).toHaveLength(4);
});

test('what was copied while the location was unmounted is copied again, and a partition that cannot be read is a failure', async () => {
  const { location, path, client, logged, archived, status } = await withCopies();
  renameSync(location, `${location}-away`);
  await fill(client, 14, 18);
  await logged(/where this broker archived before/);
  renameSync(location, `${location}-beneath`);
  renameSync(`${location}-away`, location);
  await archived();
  expect(copyOf(location, 12)).toHaveLength(2);

  mkdirSync(segmentsIn(path)[0].replace(/\d{20}(\.\d+)\.log$/, 'offsets$1.journal'));
  await expect.poll(async () => (await status()).failure ?? '', SOON).toContain('Cannot archive partition');
});

test('a segment that a repair emptied has no time, and takes no older one with it', async () => {
  const location = scratchDirectory();
  const first = await startArchiving({ enabled: false });
  await fill(await first.withTopic(), 0, 14);
  await first.close();
  const [, , third] = segmentsIn(first.path);
  writeFileSync(third, readFileSync(third).fill(0));
  await findingsIn(first.path, true);

  const { client, archived } = await startArchiving({ location, expiry: '1h' }, first.path);
  await client.updateTopic('s', 't', CAPPED);
  await untilTrimmed(first.path);
  await archived();
  await archived();
  expect(await readAll(client)).toEqual([...textsAt(0, 8), ...textsAt(12, 14)]);
  expect(textsOf(await client.poll({ ...FIRST_PARTITION, from: { timestamp: 1 }, count: 1 }))).toEqual(
    textsAt(0, 1),
  );
});

test('a backup never leaves out part of a partition without a word', async () => {
  const { path, client, close } = await withCopies();
  await client.storeOffset(FIRST_PARTITION, 1);
  await close();
  const vault = await vaultAt(scratchDirectory());

  const torn = scratchDirectory();
  cpSync(path, torn, { recursive: true });
  const [, , third, last] = segmentsIn(torn);
  rmSync(third);
  renameSync(last, last.replace(/log$/, 'pending.log'));
  await expect(backUp({ ...QUIET, root: torn, vault })).rejects.toThrow('has lost a segment');

  spoil(filesIn(path, /offsets\.\d+\.journal$/)[0], 36);
  const warnings = [];
  await backUp({ ...QUIET, warn: (message) => warnings.push(message), root: path, vault });
  expect(warnings).toEqual([expect.stringMatching(/offsets.*is damaged/)]);
});
