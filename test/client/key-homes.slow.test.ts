import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { TombstoneWatch } from '../../dist/client/consumer/tombstone-watch.js';
import { codecs, connect } from '../../dist/client/index.js';
import { loadConnectors } from '../../dist/connectors/config.js';
import { murmur2 } from '../../dist/kernel/key-hash.js';
import { connectorsFile } from '../connectors/support.js';
import { withTopic } from '../core/harness.js';
import { base64, httpBroker, TOPIC as PATH } from '../http/support.js';
import { startTestBroker } from '../support/broker.js';
import { dialectClient } from '../support/dialect-client.js';

const TOPIC = { stream: 's', topic: 't' };
const OPTIONS = { cleanup: 'compact', key_hash: 'murmur2', key_header: 'id' };
const KEYS = [...'abcdefgh'];
const homeOf = (key) => murmur2(Buffer.from(key)) % 5;

test('a send that names no partition goes where its keys belong, or is refused whole', async () => {
  await using client = await connect((await startTestBroker()).url);
  await client.createStream('s');
  await client.createTopic('s', 't', { partitionCount: 5, options: OPTIONS });
  const own = (key) => ({ key, payload: 'v' });
  const inHeader = (id) => ({ headers: { other: 'x', id }, payload: 'v' });
  const mixed = client.send(TOPIC, KEYS.map(own));
  await expect(mixed).rejects.toMatchObject({ code: 'keysInSeveralPartitions' });
  await expect(client.send(TOPIC, [own('a'), 'v'])).rejects.toMatchObject({ code: 'keyRequired' });
  expect((await client.getTopic('s', 't')).messageCount).toBe(0);
  for (const key of KEYS) {
    const receipts = [
      await client.send(TOPIC, [own(key), inHeader(key)]),
      await client.send({ ...TOPIC, key }, ['v']),
      await client.send({ ...TOPIC, key: 'elsewhere' }, [inHeader(key)]),
      await client.send(TOPIC, [{ key, deleted: true }]),
    ];
    for (const { partitionId } of receipts) expect(partitionId).toBe(homeOf(key));
  }
});

test("in each of Iggy's dialects, the key header picks the partition of a compacted topic", async () => {
  const { broker, root } = await withTopic({ partitionCount: 5, options: OPTIONS });
  const message = (key) => ({ id: 0n, origin: 1, payload: Buffer.from('v'), headers: [['id', key]] });
  const dialects = ['0.6', '0.7', '0.8', '0.9', '0.10'];
  for (const dialect of dialects) {
    const client = await dialectClient(broker, dialect);
    for (const key of KEYS) expect(await client.send([message(key), message(key)], 'other')).toBe(0);
    expect(await client.send(KEYS.map(message), 'other'), dialect).toBe(4028);
  }
  const { partitions } = await root.getTopic('s', 't');
  for (const { id, messageCount } of partitions)
    expect(messageCount).toBe(2 * dialects.length * KEYS.filter((key) => homeOf(key) === id).length);
});

test('REST routes by the key header, and refuses topic options outside "options"', async () => {
  const { root } = await httpBroker();
  await root('POST /streams', { name: 's' });
  const misplaced = await root('POST /streams/s/topics', { name: 't', cleanup: 'compact' });
  expect([misplaced.status, misplaced.json.reason]).toEqual([400, expect.stringMatching(/cleanup.*options/)]);
  await root('POST /streams/s/topics', { name: 't', partitions_count: 5, options: OPTIONS });
  const text = (value) => ({ kind: 'string', value: base64(value) });
  const message = (key) => ({ payload: base64('v'), user_headers: [{ key: text('id'), value: text(key) }] });
  const send = (keys) => root(`POST ${PATH}/messages`, { messages: keys.map(message) });
  for (const key of KEYS) expect((await send([key])).json.confirmations[0].partition_id).toBe(homeOf(key));
  const mixed = await send(KEYS);
  expect([mixed.status, mixed.json.reason]).toEqual([400, expect.stringContaining('different partitions')]);
});

test('a producer that encrypts stores keys only if told to, or on a compacted topic', async () => {
  await using client = await connect((await startTestBroker()).url);
  const secret = { stream: 's', encryptionKey: randomBytes(32), codec: codecs.string };
  const storedKey = async (topic, options) => {
    await (await client.producer({ ...secret, topic, create: true, ...options })).send('v', { key: 'k' });
    for await (const { key } of await client.consumer({ ...secret, topic })) return key?.toString();
  };
  expect(await storedKey('plain')).toBeUndefined();
  expect(await storedKey('told', { storeKeys: true })).toBe('k');
  expect(await storedKey('open', { storeKeys: false })).toBeUndefined();
  expect(await storedKey('latest', { create: { options: { cleanup: 'compact' } } })).toBe('k');
  const table = await client.table({ ...secret, topic: 'latest' });
  const seen = [];
  table.forEach((value, key, whole) => void seen.push([key, value, whole === table]));
  expect(seen).toEqual([['k', 'v', true]]);
});

test('a built-in source of a compacted topic needs key_field', () => {
  const feed = { ...TOPIC, plugin: 'file', options: { path: 'in' }, cleanup: 'compact' };
  const load = (more) => loadConnectors(connectorsFile({ sources: { feed: { ...feed, ...more } } }), {});
  expect(() => load({})).toThrow('sources.feed.cleanup = "compact" needs key_field');
  expect(load({ key_field: 'id' }).connectors).toHaveLength(1);
});

test('what is compacted while the first fetch is in hand does not count as gone before the reading', () => {
  const watch = new TombstoneWatch();
  watch.follow({ tombstoneHorizon: 0, cleanedBelow: 5 }, 0);
  watch.passedGapFrom(0);
  watch.follow({ tombstoneHorizon: 0, cleanedBelow: 100 }, 0);
  watch.follow({ tombstoneHorizon: 100, cleanedBelow: 100 }, 10);
  expect(watch.mayHaveMissed).toBe(true);
});
