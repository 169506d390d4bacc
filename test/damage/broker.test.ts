import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { partitionDirectory } from '../../dist/log/data-directory.js';
import { flipBit, snapshotOf } from '../log/support.js';
import { GALGO_BIN, startTestBroker } from '../support/broker.js';
import { connect, createTopic, TOPIC, textsFrom } from './support.js';

const TEXTS = ['first', 'second', 'third'];

/** A stopped broker's directory with three records in each of two partitions. */
async function storedDirectory() {
  const broker = await startTestBroker();
  const client = await connect(broker);
  await createTopic(client, 2);
  for (const text of TEXTS)
    for (const partitionId of [0, 1]) await client.send({ ...TOPIC, partitionId }, [text]);
  await broker.close();
  const directory = partitionDirectory(broker.path, 0, 0, 0);
  const segment = join(
    directory,
    fs.readdirSync(directory).find((name) => name.endsWith('.log')),
  );
  return { path: broker.path, segment };
}

async function restart(path) {
  const broker = await startTestBroker({ system: { path } });
  return { broker, client: await connect(broker) };
}

function galgoFsck(...args) {
  return spawnSync(process.execPath, [GALGO_BIN, 'fsck', ...args], { encoding: 'utf8' });
}

test('a poll for a flipped bit gets an error, the rest is served, and a repair lets readers pass', async () => {
  const { path, segment } = await storedDirectory();
  flipBit(segment, fs.readFileSync(segment).indexOf('second'));
  const { broker, client } = await restart(path);
  expect(await textsFrom(client, 0)).toEqual(['first']);
  await expect(textsFrom(client, 1)).rejects.toMatchObject({ code: 'cannotReadMessage' });
  expect(await textsFrom(client, 2)).toEqual(['third']);
  expect(await textsFrom(client, 0, 1)).toEqual(TEXTS);
  expect(broker.logs).toContainEqual(expect.objectContaining({ file: segment, offset: 1 }));
  await client.send({ ...TOPIC, partitionId: 0 }, ['fourth']);
  await broker.close();

  expect(galgoFsck(path)).toMatchObject({ status: 1, stdout: expect.stringContaining('offsets 1 to 1') });
  const repair = galgoFsck('--repair', '--json', path);
  expect(repair.status).toBe(0);
  expect(JSON.parse(repair.stdout)).toMatchObject({ messages: 6, findings: [{ state: 'repaired' }] });
  const { client: later } = await restart(path);
  expect(await textsFrom(later, 1)).toEqual(['third', 'fourth']);
});

test('a flipped bit in the catalog stops the start by name, deletes nothing, and can be repaired', async () => {
  const { path } = await storedDirectory();
  const catalog = join(path, 'catalog', 'journal');
  flipBit(catalog, fs.readFileSync(catalog).indexOf('orders'));
  const before = snapshotOf(path);
  await expect(restart(path)).rejects.toThrow(`${catalog} is damaged at byte`);
  expect([...snapshotOf(path).keys()]).toEqual([...before.keys()]);
  expect(galgoFsck('--repair', path).stdout).toContain('Nothing is lost.');
  expect(await textsFrom((await restart(path)).client, 0)).toEqual(TEXTS);
});

test('a broker starts on what crashes, backups and desktops leave in every directory', async () => {
  const { path, segment } = await storedDirectory();
  const names = fs.readdirSync(path, { recursive: true }).map((name) => join(path, name));
  for (const directory of [path, ...names.filter((name) => fs.statSync(name).isDirectory())]) {
    for (const name of ['.DS_Store', 'Thumbs.db', '.nfs0001', 'journal.tmp', 'lock-0123456789ab', '77']) {
      fs.writeFileSync(join(directory, name), 'litter');
    }
    for (const name of ['lost+found', '@eaDir', '0 copy']) fs.mkdirSync(join(directory, name));
  }
  fs.copyFileSync(segment, `${segment}~`);
  fs.writeFileSync(segment.replace(/log$/, 'index'), '');
  const { broker, client } = await restart(path);
  await client.send({ ...TOPIC, partitionId: 0 }, ['fourth']);
  await broker.close();
  expect(galgoFsck(path)).toMatchObject({ status: 0, stdout: expect.stringContaining('7 good messages') });
  expect(await textsFrom((await restart(path)).client, 0)).toEqual([...TEXTS, 'fourth']);
});

test('a topic made in the name of one deleted under load has nothing of it', async () => {
  const { broker, client } = await restart((await storedDirectory()).path);
  const other = await connect(broker);
  await client.createGroup(TOPIC.stream, TOPIC.topic, 'billing');
  await client.storeOffset({ ...TOPIC, partitionId: 0 }, 1);
  const busy = () => [other.send({ ...TOPIC, partitionId: 0 }, ['old']), textsFrom(other, 0)];
  const held = other.poll({ ...TOPIC, partitionId: 1, from: { offset: 3 }, waitMs: 600_000 });
  const deletion = client.deleteTopic(TOPIC.stream, TOPIC.topic);
  await Promise.allSettled([held, deletion, ...Array.from({ length: 100 }, busy).flat()]);
  await client.createTopic(TOPIC.stream, TOPIC.topic);
  await client.send(TOPIC, ['new']);
  await broker.close();
  const { client: later } = await restart(broker.path);
  expect(await textsFrom(later, 0)).toEqual(['new']);
  expect(await later.getOffset({ ...TOPIC, partitionId: 0 })).toBeUndefined();
  expect(await later.getGroups(TOPIC.stream, TOPIC.topic)).toEqual([]);
  expect(fs.readdirSync(join(broker.path, 'streams/0/topics'))).toEqual(['1']);
});

test('a topic trimmed to its last message keeps its newest offset', async () => {
  const broker = await startTestBroker({ storage: { segment_size: '4 KiB' } });
  const client = await connect(broker);
  const partition = { ...TOPIC, partitionId: 0 };
  await createTopic(client);
  for (const letter of 'abcde') await client.send(partition, [letter.repeat(5000)]);
  await client.poll({ ...partition, count: 1, autoCommit: true });
  await client.deleteSegments(partition, 99);
  expect(await client.poll({ ...partition, autoCommit: true })).toMatchObject({ count: 1, nextOffset: 5 });
  await broker.close();
  const { client: later } = await restart(broker.path);
  expect(await later.getOffset(partition)).toMatchObject({ currentOffset: 4, storedOffset: 4 });
});
