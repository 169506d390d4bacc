import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { backUp } from '../../dist/archive/backup.js';
import { encodeSnapshot } from '../../dist/log/journal-format.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, TOPIC } from '../support/topic.js';
import { filesIn, QUIET, restored, spoil, startArchiving, vaultAt } from './support.js';

const COMPACTED = { options: { cleanup: 'compact', tombstone_retention: 0 } };
const startOn = (path) => startArchiving({ enabled: false }, path, { storage: { segment_size: '1 MiB' } });
const compact = ({ client }) => client.manage('topics.compact', TOPIC);
const sideFilesIn = (path) => filesIn(path, /\.side$/).map((file) => readFileSync(file, 'hex'));

test("a backup that meets a compaction holds that compaction's history and checkpoints with its segments", async () => {
  const first = await startOn();
  await first.withTopic(COMPACTED);
  for (const payload of ['old', 'new']) await first.client.send(FIRST_PARTITION, [{ key: 'gone', payload }]);
  await compact(first);
  await first.client.send(FIRST_PARTITION, [{ key: 'gone', deleted: true }]);
  await first.close();
  const root = scratchDirectory();
  cpSync(first.path, root, { recursive: true });
  const second = await startOn(first.path);
  await compact(second);
  await second.close();

  // The warning about this journal is the moment at which the compaction's files arrive.
  const journal = filesIn(root, /gaps\.\d+\.side$/)[0].replace(/gaps(\.\d+)\.side$/, 'epochs$1.journal');
  writeFileSync(journal, encodeSnapshot([Buffer.alloc(32)]));
  spoil(journal);
  const warn = () => {
    rmSync(join(root, 'streams'), { recursive: true });
    cpSync(join(first.path, 'streams'), join(root, 'streams'), { recursive: true });
  };
  const location = scratchDirectory();
  expect((await backUp({ ...QUIET, warn, root, vault: await vaultAt(location) })).messages).toBe(0);
  expect(sideFilesIn(await restored(location))).toEqual(sideFilesIn(first.path));
});
