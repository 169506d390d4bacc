import { hostname } from 'node:os';
import { join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { backUp } from '../../dist/archive/backup.js';
import { ArchiveError } from '../../dist/archive/errors.js';
import { listContents, restore } from '../../dist/archive/restore.js';
import { Vault } from '../../dist/archive/vault.js';
import { Keyring } from '../../dist/log/keyring.js';
import { scratchDirectory } from '../support/scratch.js';
import { readAll } from '../support/topic.js';
import {
  copyOf,
  filesIn,
  fill,
  holds,
  QUIET,
  restored,
  spoil,
  startArchiving,
  textsAt,
  vaultAt,
} from './support.js';

/** A backup of 14 messages that failed when all but its manifest was written. */
async function interrupted(code = 'UNAVAILABLE') {
  const broker = await startArchiving({ enabled: false });
  await fill(await broker.withTopic(), 0, 14);
  const location = scratchDirectory();
  const warnings = [];
  const run = async (options = {}, onPut = (_key) => {}) => {
    const vault = options.vault ?? (await vaultAt(location));
    const put = vault.store.put.bind(vault.store);
    vault.store.put = async (key, bytes) => {
      await onPut(key);
      return put(key, bytes);
    };
    return backUp({
      ...QUIET,
      warn: (message) => warnings.push(message),
      root: broker.path,
      ...options,
      vault,
    });
  };
  const failure = await run({}, (key) => {
    if (key.endsWith('manifest')) throw new ArchiveError(code, 'It failed.');
  }).catch((error) => error);
  const [id] = await (await vaultAt(location)).homes();
  return { broker, location, run, warnings, failure, id };
}

const namesIn = (directory) => filesIn(directory).map((path) => relative(directory, path));

test('the next backup keeps what is whole, and leaves just what a new one would', async () => {
  const { broker, location, run, failure, id, warnings } = await interrupted();
  expect(failure.message).toBe(`It failed. Run the backup again to resume ${id}.`);
  await expect(restored(location)).rejects.toThrow('no readable archive or finished backup');
  await broker.client.deleteSegments({ stream: 's', topic: 't', partitionId: 0 }, 1);
  await fill(broker.client, 14, 16);
  const [spoilt] = copyOf(location, 8);
  spoil(spoilt);

  const written = [];
  expect(await run({}, (key) => written.push(join(location, key)))).toMatchObject({ id, messages: 12 });
  expect(written.filter((path) => /\/\d{20}\//.test(path)).sort()).toEqual([spoilt, ...copyOf(location, 12)]);
  const fresh = await run();
  expect(namesIn(join(location, id))).toEqual(namesIn(join(location, fresh.id)));
  const copy = await startArchiving({ enabled: false }, await restored(location, { id }));
  expect(await readAll(copy.client)).toEqual(textsAt(4, 16));
  expect(warnings).toEqual([]);
});

test('a backup that cannot go on removes what it wrote', async () => {
  const { location, failure } = await interrupted('REFUSED');
  expect([failure.message, filesIn(location)]).toEqual(['It failed.', []]);
});

test('what was copied in the clear is not kept once there is a key', async () => {
  const { location, run, id } = await interrupted();
  const vault = await Vault.open({ kind: 'directory', path: location }, new Keyring([Buffer.alloc(32, 7)]));
  expect(await run({ vault })).toMatchObject({ id });
  expect(holds(location, 'message')).toBe(false);
});

test("a backup that is running, or another machine's, is taken over only when asked", async () => {
  const { broker, location, run, id, warnings } = await interrupted();
  const vault = await vaultAt(location);
  for (const host of [hostname(), 'elsewhere']) {
    const mark = { host, root: broker.path, pid: process.ppid, token: 't' };
    await vault.put(id, 'unfinished', Buffer.from(JSON.stringify(mark)));
    expect((await run()).id).not.toBe(id);
  }
  expect(warnings).toEqual([
    expect.stringMatching(`${id} is an unfinished backup of .* on elsewhere.*--resume`),
  ]);

  await fill(broker.client, 14, 16);
  let successor: Promise<unknown>;
  const overtaken = run({ resume: id }, (key) => {
    if (!key.endsWith('unfinished')) successor ??= run({ resume: id });
    return successor;
  });
  await expect(overtaken).rejects.toThrow('Another backup has taken over');
  await restored(location, { id });
  await expect(run({ resume: id })).rejects.toThrow(`has no unfinished backup ${id}`);
});

test('a restore says why it cannot use an unfinished backup', async () => {
  const { location, id } = await interrupted();
  const vault = await vaultAt(location);
  const warnings = [];
  const why = new RegExp(`${id} is a backup of .* interrupted`);
  expect(await listContents(vault, (message) => warnings.push(message))).toEqual([]);
  expect(warnings).toEqual([expect.stringMatching(why)]);
  await expect(restore({ ...QUIET, root: scratchDirectory(), vault, id })).rejects.toThrow(why);
});
