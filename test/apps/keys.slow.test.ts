import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { ABI_MODULE, ReadBatch, ReadRecord } from '../../dist/apps/abi.js';
import { buildApp } from '../../dist/apps/build.js';
import { assemble, sharedApps } from './support.js';

const apps = sharedApps();
const COMPACTED = { options: { cleanup: 'compact' } };

test('a guest reads keys and tombstones across gaps, and writes each to the partition of its key', async () => {
  const { client } = apps;
  const source = fileURLToPath(new URL('guests/keys.ts', import.meta.url));
  apps.put('keys.wasm', await buildApp(source, { optimize: false }));
  const producer = await client.producer({
    stream: 'keys',
    topic: 'in',
    create: COMPACTED,
    compression: 'gzip',
  });
  const long = 'z'.repeat(2000);
  producer.write('old', { key: 'a' });
  producer.write(long, { key: 'a', headers: { n: 1 } });
  producer.write('drop', { key: 'b' });
  producer.write('old', { key: 'c' });
  await producer.delete('c');
  await client.manage('topics.compact', { stream: 'keys', topic: 'in' });
  await client.createTopic('keys', 'out', { partitionCount: 3 });
  expect(await apps.run('keys.wasm', 'start', 'topic-read:keys/in,topic-write:keys/out')).toMatchObject({
    state: 'exited',
  });

  const written = {};
  for (const key of 'abc') {
    const { partitionId } = await client.send({ stream: 'keys', topic: 'out', key }, ['end']);
    const messages = [...(await client.poll({ stream: 'keys', topic: 'out', partitionId, from: 'first' }))];
    written[key] = messages
      .filter((each) => String(each.key) === key)
      .map((each) => (each.deleted ? null : String(each.payload)));
  }
  expect(written).toEqual({
    a: [long, '1 false', 'end'],
    b: ['drop', null, 'end'],
    c: [null, '4 true', 'end'],
  });
});

test('a plain reader gets its records without keys, and no tombstone', async () => {
  const { client } = apps;
  const producer = await client.producer({ stream: 'a', topic: 'b', create: true });
  await producer.delete('gone');
  await producer.send('value', { key: 'key' });
  const i32 = (...values) => values.flatMap((value) => [0x41, value]);
  const storePath = [...'a/b'].flatMap((letter, at) => [
    ...i32(at),
    0x41,
    letter.charCodeAt(0) | 0x80,
    0,
    0x3a,
    0,
    0,
  ]);
  // topic_read(topic_reader("a/b", "", first), forever), whose result is the length of the batch.
  const code = [...storePath, ...i32(0, 3, 0, 0, 1), 0x10, 0, ...i32(0x7f), 0x10, 1];
  const imports = [
    [ABI_MODULE, 'topic_reader', 5],
    [ABI_MODULE, 'topic_read', 2],
  ];
  apps.put('plain.wasm', assemble({ imports, code }));
  expect(await apps.run('plain.wasm', 'start', 'topic-read:a/b')).toMatchObject({
    exitCode: ReadBatch.sizeBytes + ReadRecord.sizeBytes + 'value'.length,
  });
});
