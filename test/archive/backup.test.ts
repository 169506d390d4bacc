import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { backUp } from '../../dist/archive/backup.js';
import { findingsIn, newKey } from '../at-rest/support.js';
import { commandLine } from '../cli/support.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, readAll } from '../support/topic.js';
import {
  CAPPED,
  copyOf,
  fill,
  holds,
  QUIET,
  restored,
  segmentsIn,
  spoil,
  startArchiving,
  textsAt,
  untilTrimmed,
  vaultAt,
} from './support.js';

const startOn = (path, settings = {}) => startArchiving({ enabled: false }, path, settings);

test('the commands back up a busy, encrypted broker with all that it had acknowledged, and restore it', async () => {
  const key = newKey();
  const broker = await startOn(undefined, { encryption: { key }, storage: { segment_size: '64 KiB' } });
  const client = await broker.withTopic({ options: { deduplication: true } });
  await client.createUser({ username: 'reader', password: 'a long password' });
  await client.send(FIRST_PARTITION, [{ id: 7n, payload: textsAt(0, 1)[0] }, ...textsAt(1, 2)]);
  await fill(client, 2, 20);
  await client.storeOffset(FIRST_PARTITION, 11);
  const cli = commandLine(scratchDirectory(), { GALGO_SYSTEM_PATH: broker.path, GALGO_ENCRYPTION_KEY: key });

  let isDone = false;
  const backup = cli.json('backup backups').finally(() => (isDone = true));
  for (let offset = 20; !isDone && offset < 400; offset += 2) {
    await fill(client, offset, offset + 2);
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
  const { id, messages } = await backup;
  expect(messages).toBeGreaterThanOrEqual(20);
  expect(holds(join(cli.directory, 'backups'), 'message')).toBe(false);

  const keyless = await cli.run('restore backups new', '', { GALGO_ENCRYPTION_KEY: 'none' });
  expect(keyless).toMatchObject({ code: 1, stderr: expect.stringContaining('no key was given') });
  expect(await cli.run('restore backups')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('overwrites nothing'),
  });
  expect(await cli.json('restore backups new')).toMatchObject({ id, messages, kind: 'backup' });
  const path = join(cli.directory, 'new');
  expect(await findingsIn(path)).toEqual([]);
  const copy = await startOn(path, { encryption: { key } });
  expect(await readAll(copy.client)).toEqual(textsAt(0, messages));
  expect(await copy.client.getOffset(FIRST_PARTITION)).toMatchObject({ storedOffset: 11 });
  expect(await copy.client.getUser('reader')).toBeDefined();
  await copy.client.send(FIRST_PARTITION, [{ id: 7n, payload: 'a repeat' }]);
  expect((await copy.client.send(FIRST_PARTITION, ['new'])).firstOffset).toBe(messages);
});

test('a backup holds what retention, a purge or a deletion takes while it runs, or leaves it out whole', async () => {
  const broker = await startOn();
  const client = await broker.withTopic();
  await client.createTopic('s', 'doomed');
  await client.send({ stream: 's', topic: 'doomed' }, ['gone']);
  await fill(client, 0, 14);
  const location = scratchDirectory();
  const vault = await vaultAt(location);
  const put = vault.store.put.bind(vault.store);
  let changes: Promise<unknown>;
  vault.store.put = async (...args) => {
    changes ??= Promise.all([client.purgeTopic('s', 't'), client.deleteTopic('s', 'doomed')]);
    await changes;
    return put(...args);
  };
  expect(await backUp({ ...QUIET, root: broker.path, vault })).toMatchObject({ partitions: 1, messages: 14 });
  const copy = await startOn(await restored(location));
  expect(await readAll(copy.client)).toEqual(textsAt(0, 14));
  expect((await copy.client.getTopics('s')).map(({ name }) => name)).toEqual(['t']);
});

test('the archive restores whole or lazily, and a backup takes in what only the archive holds', async () => {
  const location = scratchDirectory();
  const broker = await startArchiving({ location });
  const client = await broker.withTopic(CAPPED);
  await fill(client, 0, 14);
  await client.storeOffset(FIRST_PARTITION, 13);
  await untilTrimmed(broker.path);
  await broker.archived();
  const { id } = await broker.status();
  const patient = { storage: { retention_interval: '1h' } };

  const whole = await startOn(await restored(location), patient);
  expect(await readAll(whole.client)).toEqual(textsAt(0, 12));
  expect(await whole.client.getOffset(FIRST_PARTITION)).toMatchObject({ storedOffset: 11 });

  const backups = scratchDirectory();
  const source = { ...QUIET, root: broker.path, vault: await vaultAt(backups) };
  const full = await backUp({ ...source, archive: await vaultAt(location) });
  const light = await backUp(source);
  expect([full.messagesInArchive, light.messagesInArchive]).toEqual([0, 12]);
  await expect(restored(backups)).rejects.toThrow('Choose with --id');
  const fromFull = await startOn(await restored(backups, full), patient);
  expect(await readAll(fromFull.client)).toEqual(textsAt(0, 14));
  const fromLight = await startArchiving({ location }, await restored(backups, light));
  expect(await readAll(fromLight.client)).toEqual(textsAt(0, 14));

  await Promise.all([whole, fromFull, fromLight].map(({ close }) => close()));

  const path = await restored(location, { id, isLazy: true });
  expect(holds(path, 'message 0')).toBe(false);
  const lazy = await startArchiving({ location }, path);
  await Promise.all([fill(lazy.client, 12, 22, 'restored'), fill(client, 14, 22)]);
  await Promise.all([untilTrimmed(path), untilTrimmed(broker.path)]);
  expect(await readAll(lazy.client)).toEqual([...textsAt(0, 12), ...textsAt(12, 22, 'restored')]);
  await lazy.client.purgeTopic('s', 't');
  await lazy.archived();
  expect(await readAll(client)).toEqual(textsAt(0, 22));
});

test('a restore that fails or is cut short leaves nothing that a broker would open, and can be run again', async () => {
  const broker = await startOn();
  await broker.withTopic();
  await fill(broker.client, 0, 14);
  await broker.close();
  const [first, , third, last] = segmentsIn(broker.path);
  spoil(third, 200);
  // A write that a crash cut short.
  appendFileSync(last, readFileSync(first).subarray(0, 500));
  const warnings = [];
  const warn = (message) => warnings.push(message);
  const location = scratchDirectory();
  await backUp({ ...QUIET, warn, root: broker.path, vault: await vaultAt(location) });
  expect(warnings.splice(0)).toEqual([expect.stringContaining('was copied as it is')]);
  for (const file of copyOf(location, 4)) rmSync(file);

  const root = scratchDirectory();
  await expect(restored(location, { root })).rejects.toThrow(/is missing.*--skip-damaged.*offsets 4 to 7/);
  expect(readdirSync(root)).toEqual(['restore-unfinished']);
  mkdirSync(join(root, 'streams'));
  writeFileSync(join(root, 'streams', 'half'), '');
  await expect(startTestBroker({ system: { path: root } })).rejects.toThrow('has not finished');

  await restored(location, { root, warn, skipsDamaged: true });
  expect(warnings).toEqual([
    expect.stringContaining('Gave up offsets 4 to 7'),
    expect.stringContaining('offsets 8 to 9'),
  ]);
  expect(existsSync(join(root, 'streams', 'half'))).toBe(false);
  await findingsIn(root, true);
  const copy = await startOn(root);
  expect(await readAll(copy.client)).toEqual([...textsAt(0, 4), ...textsAt(10, 14)]);
});
