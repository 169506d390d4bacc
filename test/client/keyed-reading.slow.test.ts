import { spawnSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { murmur2 } from '../../dist/kernel/key-hash.js';
import { connectorsFile, eventually, shows } from '../connectors/support.js';
import { GALGO_BIN, ROOT, spawnBroker, startTestBroker } from '../support/broker.js';
import { COMPACTED, writeGaps } from '../support/gaps.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openWithTopic, TOPIC } from '../support/topic.js';

const segmentsOf = (path) =>
  fs
    .readdirSync(path, { recursive: true })
    .filter((name) => /partitions.*\.log$/.test(name))
    .sort();

async function readAll(client, options) {
  const consumer = await client.consumer({ ...TOPIC, ...options });
  const caughtUp = consumer.caughtUp().then(() => consumer.stop());
  const messages = [];
  for await (const message of consumer) messages.push(message);
  await caughtUp;
  return messages;
}

/** The names and data of an event stream's events, up to the message at `lastOffset`. */
async function eventsUpTo({ http }, query, lastOffset) {
  const url = `http://${http.host}:${http.port}`;
  const headers = { 'content-type': 'application/json' };
  const login = await fetch(`${url}/users/login`, { method: 'POST', headers, body: JSON.stringify(ROOT) });
  const { token } = (await login.json()).access_token;
  const { body } = await fetch(`${url}/streams/s/topics/t/events?access_token=${token}&${query}`);
  let text = '';
  for await (const chunk of body.pipeThrough(new TextDecoderStream())) {
    text += chunk;
    const events = Array.from(
      text.matchAll(/(?:event: (.*)\n)?id: .*\ndata: (.*)\n\n/g),
      ([, name, data]) => ({
        name,
        ...JSON.parse(data),
      }),
    );
    if (events.some(({ offset }) => offset === lastOffset)) return events;
  }
}

test('readers are told of messages that a repair gave up', async () => {
  const first = await startTestBroker();
  const writer = await openWithTopic(first);
  for (const text of ['first', 'second', 'third']) await writer.send(FIRST_PARTITION, [text]);
  await first.close();
  const { path } = first;
  const segment = join(path, segmentsOf(path)[0]);
  const bytes = fs.readFileSync(segment);
  bytes[bytes.indexOf('second')] ^= 1;
  fs.writeFileSync(segment, bytes);
  expect(spawnSync(process.execPath, [GALGO_BIN, 'fsck', '--repair', path]).status).toBe(0);

  const broker = await startTestBroker({ system: { path }, http: {} });
  await using client = await connect(broker.url);
  const skips = [];
  const messages = await readAll(client, { onSkipped: (skip) => void skips.push(skip) });
  expect(messages.map(({ offset }) => offset)).toEqual([0, 2]);
  expect.soft(skips).toMatchObject([{ fromOffset: 1, toOffset: 2 }]);
  expect(await eventsUpTo(broker, 'from=start', 2)).toMatchObject([
    { offset: 0 },
    { name: 'skipped', from_offset: 1, to_offset: 2 },
    { offset: 2 },
  ]);
});

test('an event reader that comes back behind a dropped tombstone is told, and no other', async () => {
  const broker = await startTestBroker({ http: {} });
  const writer = await openWithTopic(broker, { options: COMPACTED });
  const { endOffset } = await writeGaps(writer);
  await writer.send(FIRST_PARTITION, [{ key: 'new', payload: 'new' }]);
  const namedIn = async (query) => (await eventsUpTo(broker, query, endOffset)).filter(({ name }) => name);
  expect(await namedIn('last_event_id=0:3')).toEqual([
    { name: 'compacted', partition_id: 0, from_offset: 3, to_offset: endOffset },
  ]);
  for (const query of ['from=start', 'last_event_id=0:0', `last_event_id=0:${endOffset}`])
    expect(await namedIn(query)).toEqual([]);
});

test('the right to send is enough to send and delete by key', async () => {
  const broker = await startTestBroker();
  const options = { ...COMPACTED, key_hash: 'murmur2', key_header: 'id' };
  const root = await openWithTopic(broker, { partitionCount: 5, options });
  await root.createUser({
    username: 'sender',
    password: 'password',
    permissions: { global: { sendMessages: true } },
  });
  await using client = await connect({ url: broker.url, username: 'sender', password: 'password' });
  await expect(client.getTopic('s', 't')).rejects.toMatchObject({ code: 'unauthorized' });
  const producer = await client.producer(TOPIC);
  for (const key of 'abcdef') {
    const receipts = [
      await producer.send('v', { key }),
      await producer.send('v', { headers: { id: key } }),
      await producer.delete(key),
    ];
    for (const { partitionId } of receipts) expect(partitionId).toBe(murmur2(Buffer.from(key)) % 5);
  }
});

test("a source's long key keeps the partition of its digest, unless the topic is compacted", async () => {
  const keys = [...'abcdefgh'].map((letter) => letter.repeat(256));
  const source = { stream: 's', plugin: 'file', options: { path: 'in' }, key_field: 'id', partitions: 7 };
  const file = connectorsFile(
    {
      sources: {
        plain: { ...source, topic: 'plain' },
        latest: { ...source, topic: 'latest', cleanup: 'compact' },
      },
    },
    { in: keys.map((id) => `${JSON.stringify({ id })}\n`).join('') },
  );
  await using client = await connect((await startTestBroker({ connectors: { file } })).url);
  const digestOf = (key) => createHash('sha256').update(key).digest('base64');
  for (const [topic, routingKeyOf] of [
    ['plain', digestOf],
    ['latest', String],
  ]) {
    await shows(client, topic, { delivered: keys.length });
    const messages = await readAll(client, { topic });
    expect(messages.map(({ key }) => String(key)).sort()).toEqual(keys);
    const producer = await client.producer({ stream: 's', topic });
    for (const { key, partitionId } of messages)
      expect((await producer.send('v', { key: routingKeyOf(key) })).partitionId).toBe(partitionId);
  }
});

test("a plugin's key is always text, and one that is not comes as binaryKey", async () => {
  const plugin = `import { appendFileSync } from 'node:fs';
    export const transform = () => (record) => ({ ...record, key: record.key?.toUpperCase() });
    export const sink = (_, { directory }) => ({
      write: (records) => appendFileSync(directory + '/out', records.map(({ key, binaryKey }) => [key, binaryKey?.[0]] + ';').join('')),
    });`;
  const own = { ...TOPIC, plugin: './own.mjs', transforms: [{ plugin: './own.mjs' }] };
  const file = connectorsFile({ sinks: { own } }, { 'own.mjs': plugin });
  await using client = await connect((await startTestBroker({ connectors: { file } })).url);
  const producer = await client.producer({ ...TOPIC, create: true });
  for (const key of ['a', Buffer.of(255)]) await producer.send('1', { key });
  await shows(client, 'own', { delivered: 2, deadLettered: 0 });
  expect(fs.readFileSync(join(file, '../out'), 'utf8')).toBe('A,;,255;');
});

test('a table does not start over for dropped tombstones whose values it cannot have read', async () => {
  const broker = await spawnBroker({ shards: 1 });
  const writer = await openWithTopic(broker, { options: COMPACTED });
  const values = ['kept', 'gone'].map((key) => ({ key, payload: key }));
  await writer.send(FIRST_PARTITION, [...values, { key: 'gone', deleted: true }]);
  await writer.manage('topics.compact', TOPIC);

  const decoded = [];
  const login = ['--tcp-server-address', broker.address, '-u', 'iggy', '-p', 'iggy'];
  const decode = (payload) => {
    if (decoded.push(String(payload)) === 1)
      spawnSync(process.execPath, [GALGO_BIN, ...login, 'topic', 'compact', 's', 't']);
    return String(payload);
  };
  await using client = await connect(broker.url);
  const table = await client.table({ ...TOPIC, codec: { encode: String, decode } });
  expect((await client.getTopic('s', 't')).messageCount).toBe(1);
  expect([[...table.keys()], decoded]).toEqual([['kept'], ['kept']]);
});

test.each([
  ['on the disk', {}],
  ['in the archive', { cleanup: 'compact,delete', max_topic_size: '4 KiB' }],
])('encrypted gaps %s are no loss to a reader, after a restart too', async (_, options) => {
  const settings = {
    encryption: { key: randomBytes(32).toString('hex') },
    storage: { segment_size: '4 KiB', retention_interval: '20ms' },
    archive: { enabled: true, interval: '20ms', location: scratchDirectory() },
  };
  const first = await startTestBroker(settings);
  const writer = await openWithTopic(first, { options: { ...COMPACTED, ...options } });
  const { kept, endOffset } = await writeGaps(writer);
  for (const key of 'abc') await writer.send(FIRST_PARTITION, [{ key, payload: randomBytes(5000) }]);
  if (options.max_topic_size) await eventually(() => expect(segmentsOf(first.path)[0]).not.toMatch(/0{20}/));
  await first.close();

  await using client = await connect(
    (await startTestBroker({ ...settings, system: { path: first.path } })).url,
  );
  const skips = [];
  const messages = await readAll(client, { batchCount: 2, onSkipped: (skip) => void skips.push(skip) });
  expect(messages.map(({ offset }) => offset)).toEqual([...kept, endOffset, endOffset + 1, endOffset + 2]);
  expect(skips).toEqual([]);
});
