import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { CAPPED, fill, segmentsIn, startArchiving, textsAt, untilTrimmed } from '../archive/support.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openWithTopic, readAll } from '../support/topic.js';
import { connect, createTopic, TOPIC, textsFrom } from './support.js';

const IN_OWN_NAMESPACE = ['--user', '--map-root-user', '--mount'];
const PARTITION = { ...TOPIC, partitionId: 0 };
const textAt = (offset) => `${offset} `.padEnd(10_000, '.');

/** A real file system of 4 MiB, which only a child process has mounted and which ends with it. */
async function smallVolume(context) {
  const directory = scratchDirectory();
  const mount = ['mount', '-t', 'tmpfs', '-o', 'size=4m', 'tmpfs', directory];
  if (spawnSync('unshare', [...IN_OWN_NAMESPACE, ...mount]).status !== 0) {
    const reason = "A small volume needs Linux's unshare and user namespaces.";
    if (process.env.CI) throw new Error(reason);
    context.skip(reason);
  }
  const holder = spawn('unshare', [
    ...IN_OWN_NAMESPACE,
    'sh',
    '-c',
    '"$@" && echo && exec cat',
    'sh',
    ...mount,
  ]);
  onTestFinished(() => void holder.kill());
  await once(holder.stdout, 'data');
  return `/proc/${holder.pid}/root${directory}`;
}

function fillUp(path) {
  expect(() => fs.appendFileSync(path, Buffer.alloc(5 * 2 ** 20))).toThrow('ENOSPC');
}

async function start(volume) {
  const settings = { system: { path: join(volume, 'data') }, storage: { segment_size: '256 KiB' } };
  const broker = await startTestBroker(settings);
  return { broker, client: await connect(broker) };
}

/** Returns the offset of the first message that was refused. */
async function sendUntilFull(client, offset) {
  for (let next = offset; ; next++) {
    const receipt = await client.send(PARTITION, [textAt(next)]).catch((error) => error);
    if (receipt instanceof Error) {
      expect(receipt).toMatchObject({
        code: 'cannotWriteToFile',
        message: expect.stringContaining('disk is full'),
      });
      return next;
    }
    expect(receipt.firstOffset).toBe(next);
  }
}

test.for(['replicated', 'persisted'])(
  'a full disk refuses writes to a %s topic, starts, serves reads and deletes, and resumes',
  async (durability, context) => {
    const volume = await smallVolume(context);
    let { broker, client } = await start(volume);
    await createTopic(client, 1, { durability });
    const end = await sendUntilFull(client, 0);
    expect(end).toBeGreaterThan(300);
    await broker.close();
    fillUp(join(volume, 'ballast'));

    ({ broker, client } = await start(volume));
    // A poll ends at a segment whose index must be rebuilt, and the disk had no room for some.
    const texts = [];
    for (let more = await textsFrom(client, 0); more.length > 0; more = await textsFrom(client, texts.length))
      texts.push(...more);
    expect(texts).toEqual(Array.from({ length: end }, (_, offset) => textAt(offset)));
    expect(await sendUntilFull(client, end)).toBe(end);
    await expect(client.storeOffset(PARTITION, 5)).rejects.toThrow('disk is full');
    await client.deleteSegments(PARTITION, 2);
    await client.storeOffset(PARTITION, 5);
    await client.send(PARTITION, [textAt(end)]);
    await broker.close();

    ({ client } = await start(volume));
    expect(await textsFrom(client, end - 1)).toEqual([textAt(end - 1), textAt(end)]);
    expect(await client.getOffset(PARTITION)).toMatchObject({ storedOffset: 5 });
  },
);

test('a full disk refuses new streams, and still purges and deletes', async (context) => {
  const volume = await smallVolume(context);
  const { broker, client } = await start(volume);
  await createTopic(client);
  await sendUntilFull(client, 0);
  await client.purgeTopic(TOPIC.stream, TOPIC.topic);
  expect(await textsFrom(client, 0)).toEqual([]);

  fillUp(join(volume, 'ballast'));
  const created = [];
  const createMany = async () => {
    for (let id = 0; id < 100; id++) created.push((await client.createStream(`${id}`.padEnd(200, '.'))).name);
  };
  await expect(createMany()).rejects.toThrow('disk is full');
  for (const name of [TOPIC.stream, ...created.splice(1)]) await client.deleteStream(name);
  fs.rmSync(join(volume, 'ballast'));
  created.push((await client.createStream('with room again')).name);
  await broker.close();
  const streams = await (await start(volume)).client.getStreams();
  expect(streams.map(({ name }) => name)).toEqual(created);
});

test('a disk that filled while the archive was away is freed once it is back', async (context) => {
  const volume = await smallVolume(context);
  const location = join(scratchDirectory(), 'archive');
  fs.writeFileSync(location, 'a file, where a directory should be');
  const broker = await startArchiving({ location }, join(volume, 'data'));
  const client = await openWithTopic(broker, CAPPED);
  await fill(client, 0, 14);
  await client.flush(FIRST_PARTITION);
  await broker.logged(/Archiving is held up/);
  fillUp(join(volume, 'filler'));
  expect(segmentsIn(broker.path)).toHaveLength(4);

  fs.rmSync(location);
  await untilTrimmed(broker.path);
  await fill(client, 14, 16);
  expect(await readAll(client)).toEqual(textsAt(0, 16));
});
