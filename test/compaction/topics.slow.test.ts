import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Batch, Connection } from '../../dist/client/index.js';
import { fsck } from '../../dist/log/fsck/fsck.js';
import { at, inTopic, outcome, withTopic } from '../core/harness.js';
import { onTopic } from '../core/permissions.js';
import { flipBit } from '../log/support.js';
import { startTestBroker } from '../support/broker.js';

const SOON = { timeout: 20_000 };
const COMPACTED = { cleanup: 'compact' };
const set = (key, payload) => ({ key, payload });
const remove = (key) => ({ key, deleted: true });
const compact = (client) => client.manage('topics.compact', inTopic);
const partitionOf = async (client) => (await client.getTopic('s', 't')).partitions[0];
const filesOf = ({ path }) =>
  readdirSync(path, { recursive: true, encoding: 'utf8' })
    .filter((name) => name.includes('partitions'))
    .sort()
    .map((name) => `${path}/${name}`);

async function messagesOf(client, offset = 0) {
  const polled = [...(await client.poll({ ...at(0), from: { offset }, count: 1000 }))];
  return polled.length === 0 ? [] : [...polled, ...(await messagesOf(client, polled.at(-1).offset + 1))];
}

async function contents(client, offset = 0) {
  const messages = await messagesOf(client, offset);
  return messages.map(
    ({ offset, key, deleted, payload }) => `${offset} ${key ?? ''}${deleted ? ' gone' : `=${payload}`}`,
  );
}

test.each([
  ['plain', {}, {}],
  ['compressed and encrypted', { compression_algorithm: 'gzip' }, { encryption: { key: 'ab'.repeat(32) } }],
])('a %s topic keeps the last message of each key, at its offset and time', async (_, options, settings) => {
  const { root } = await withTopic({ options: { ...COMPACTED, ...options }, settings });
  const long = 'x'.repeat(500);
  await root.send(at(0), [set('a', long), set('b', long), set('c', long)]);
  await root.send(at(0), [set('a', '2')]);
  await root.send(at(0), [set('a', '3'), remove('c'), set('a', '4')]);
  const before = await messagesOf(root);

  expect(await compact(root)).toMatchObject({ messagesBefore: 7, messagesAfter: 3, removedMessages: 4 });
  expect(await contents(root)).toEqual([`1 b=${long}`, '5 c gone', '6 a=4']);
  const stamps = (messages) => messages.map(({ id, timestamp }) => [id, timestamp]);
  expect(stamps(await messagesOf(root))).toEqual(stamps([before[1], before[5], before[6]]));
  expect(await partitionOf(root)).toMatchObject({ messageCount: 3, currentOffset: 6 });

  await root.send(at(0), [set('b', '2')]);
  await compact(root);
  expect(await contents(root)).toEqual(['5 c gone', '6 a=4', '7 b=2']);
  expect((await partitionOf(root)).segmentCount).toBe(2);
});

test('a switch to compact keeps messages without keys, suspends expiry, and heeds the least age', async () => {
  const { root } = await withTopic({ settings: { storage: { retention_interval: '10ms' } } });
  await root.send(at(0), ['old', set('a', '1'), 'older', set('a', '2')]);
  await expect(compact(root)).rejects.toThrow(/Set its option cleanup/);
  const update = (options) => root.updateTopic('s', 't', { options });
  await update({ cleanup: ' Compact', compaction_min_age: '1h', message_expiry: '1ms' });
  expect(await compact(root)).toMatchObject({ removedMessages: 0 });

  await update({ compaction_min_age: 0 });
  await compact(root);
  expect(await contents(root)).toEqual(['0 =old', '2 =older', '3 a=2']);

  await update({ cleanup: 'delete, compact' });
  await expect.poll(() => contents(root), SOON).toEqual([]);
  expect(await outcome(update({ cleanup: 'squash' }))).toBe('invalidOptionValue');
});

test("a tombstone's time starts when its values have gone", async () => {
  const { root } = await withTopic({ options: { ...COMPACTED, tombstone_retention: 1 } });
  await root.send(at(0), [set('a', '1'), set('b', '1'), remove('a')]);
  await compact(root);
  expect(await contents(root)).toEqual(['1 b=1', '2 a gone']);
  expect(await compact(root)).toMatchObject({ removedTombstones: 1 });
  expect(await contents(root)).toEqual(['1 b=1']);
  expect((await root.send(at(0), [set('c', '1')])).firstOffset).toBe(3);
});

test('a quiet topic is compacted by itself, and later loses its tombstones', async () => {
  const options = { ...COMPACTED, tombstone_retention: '50ms', compaction_min_age: '100ms' };
  const { root } = await withTopic({ options, settings: { storage: { retention_interval: '10ms' } } });
  await root.send(at(0), [set('a', '1'), set('b', '1'), remove('a'), set('b', '2')]);
  await expect.poll(() => contents(root), SOON).toEqual(['3 b=2']);
});

test('producers and message ids are remembered after their messages have gone and a kill', async () => {
  const { broker, root } = await withTopic({
    asProcess: true,
    options: { ...COMPACTED, deduplication: true },
  });
  const idempotence = { producerId: BigInt(root.session.session) << 20n, epoch: 0, firstSequence: 0 };
  const batch = Batch.of([set('a', '1')], { idempotence });
  const withId = [{ ...set('a', '2'), id: 7n }];
  for (const messages of [batch, withId, [set('a', '3')]]) await root.send(at(0), messages);
  await compact(root);

  const again = await broker.crashAndRestart();
  expect((await again.send(at(0), batch)).firstOffset).toBe(0);
  await again.send(at(0), withId);
  expect(await contents(again)).toEqual(['2 a=3']);
  await expect.poll(async () => (await partitionOf(again)).messageCount, SOON).toBe(1);
});

test('a damaged segment stays as it is, and so do the tombstones after it', async () => {
  const options = { ...COMPACTED, tombstone_retention: 0 };
  const { broker, root } = await withTopic({ options, settings: { storage: { segment_size: '4 KiB' } } });
  await root.send(at(0), [set('a', 'x'.repeat(4096))]);
  await root.send(at(0), [set('b', '1'), remove('a'), set('b', '2')]);
  const [first] = filesOf(broker).filter((file) => file.endsWith('.log'));
  flipBit(first, 1000);

  await expect(compact(root)).rejects.toThrow(/is damaged at byte 0/);
  expect(await contents(root, 1)).toEqual(['2 a gone', '3 b=2']);
  flipBit(first, 1000);
  await compact(root);
  expect(await contents(root)).toEqual(['3 b=2']);
});

test('a purge or a deletion in the middle of a compaction leaves nothing behind', async () => {
  const { broker, root } = await withTopic({ options: COMPACTED });
  const fill = () =>
    root.send(
      at(0),
      Array.from({ length: 5000 }, (_, index) => set(`k${index % 9}`, 'x'.repeat(200))),
    );
  await fill();
  await Promise.all([compact(root), root.purgeTopic('s', 't')]);
  expect(await contents(root)).toEqual([]);
  expect(filesOf(broker).filter((file) => file.endsWith('.tmp'))).toEqual([]);

  await fill();
  const [ended] = await Promise.all([outcome(compact(root)), root.deleteTopic('s', 't')]);
  expect(['done', 'partitionNotFound']).toContain(ended);
  expect(filesOf(broker)).toEqual([]);
});

test("it takes the right to manage that topic, or the server's", async () => {
  const { broker, root } = await withTopic({ options: COMPACTED });
  await root.createTopic('s', 'other', { options: COMPACTED });
  const login = { username: 'keeper', password: 'secret' };
  await root.createUser({ ...login, permissions: onTopic(0, 0, 'manageTopic') });
  const keeper = await broker.connect(login);
  const attempts = ['t', 'other', 'missing'].map((topic) =>
    outcome(keeper.manage('topics.compact', { stream: 's', topic })),
  );
  expect(await Promise.all(attempts)).toEqual(['done', 'unauthorized', 'unauthorized']);
});

test('what a repair set aside stays so, and the rest of its segment is compacted', async () => {
  const broker = await startTestBroker();
  const first = await Connection.open(broker.url);
  await first.createStream('s');
  await first.createTopic('s', 't', { options: COMPACTED });
  for (const key of ['a', 'b', 'c', 'a'])
    await first.send(at(0), [set(key, key === 'b' ? 'x'.repeat(2000) : '1')]);
  await first.close();
  await broker.close();
  flipBit(
    filesOf(broker).find((file) => file.endsWith('.log')),
    1000,
  );
  await fsck(broker.path, { repair: true, onFinding() {} });

  const again = await startTestBroker({ system: { path: broker.path } });
  const root = await Connection.open(again.url);
  expect(await compact(root)).toMatchObject({ removedMessages: 1 });
  expect(await contents(root)).toEqual(['2 c=1', '3 a=1']);
  await root.close();
  await again.close();
  const problems = [];
  await fsck(broker.path, { repair: false, onFinding: (finding) => problems.push(finding) });
  expect(problems).toEqual([]);
});

test('keys that come from a header or from routing are compacted like the others', async () => {
  const { root } = await withTopic({ options: { ...COMPACTED, key_header: 'sku' } });
  const withHeader = (sku, payload) => ({ payload, headers: { sku } });
  await root.send(at(0), [withHeader('a', '1'), withHeader('b', '1'), withHeader('c', '1')]);
  await root.send({ ...inTopic, key: 'b' }, ['2', '3']);
  await root.send(at(0), [set('a', '2')]);
  await compact(root);
  expect(await contents(root)).toEqual(['2 c=1', '4 b=3', '5 a=2']);

  const tooLong = root.updateTopic('s', 't', { options: { key_header: 'é'.repeat(33) } });
  await expect(tooLong).rejects.toThrow(/1 to 64 bytes/);
});

test('a compressed batch does not swell when it is thinned after compression was switched off', async () => {
  const { root } = await withTopic({ options: { ...COMPACTED, compression_algorithm: 'gzip' } });
  await root.send(
    at(0),
    [...'abcda'].map((key) => set(key, 'x'.repeat(100_000))),
  );
  await root.updateTopic('s', 't', { options: { compression_algorithm: 'none' } });
  const { bytesBefore, bytesAfter } = await compact(root);
  expect(bytesAfter).toBeLessThan(bytesBefore);
  expect((await messagesOf(root)).map(({ payload }) => payload.length)).toEqual(Array(4).fill(100_000));
});

test('a segment that could not be read is tried again, though nothing more is written', async () => {
  const settings = { storage: { segment_size: '4 KiB', retention_interval: '10ms' } };
  const { broker, root } = await withTopic({ settings });
  await root.send(at(0), [set('a', 'x'.repeat(4096))]);
  await root.send(at(0), [set('a', '2')]);
  const [first] = filesOf(broker).filter((file) => file.endsWith('.log'));
  flipBit(first, 1000);
  await root.updateTopic('s', 't', { options: COMPACTED });
  await expect(compact(root)).rejects.toThrow(/is damaged at byte 0/);
  flipBit(first, 1000);
  await expect.poll(async () => (await partitionOf(root)).messageCount, SOON).toBe(1);
});

test('the broker warns that keys move when a compacted topic with messages is resized', async () => {
  const { broker, root } = await withTopic({ options: COMPACTED });
  const resize = (kind) => root[kind]('s', 't', 1);
  await resize('createPartitions');
  await root.send(at(0), [set('a', '1')]);
  expect(broker.log()).not.toContain('keys move');
  await resize('createPartitions');
  await resize('deletePartitions');
  expect(broker.log().match(/keys move/g)).toHaveLength(2);
});
