import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { backUp } from '../../dist/archive/backup.js';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import {
  CAPPED,
  holds,
  QUIET,
  restored,
  segmentsIn,
  spoil,
  startArchiving,
  untilTrimmed,
  vaultAt,
} from '../archive/support.js';
import { findingsIn, GZIP, newKey } from '../at-rest/support.js';
import { spawnBroker } from '../support/broker.js';
import { BATCH_TIME, CODECS } from '../support/kafka-batches.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll, TOPIC } from '../support/topic.js';
import { dataClient, valuesOf, withBothClients } from './data-support.js';
import { KAFKA, KAFKA_ENV, kafkaAddressOf, startKafkaBroker } from './support.js';

const compact = (root) => root.manage('topics.compact', TOPIC);
const summaryOf = (records) => records.map(({ offset, key, value }) => `${offset} ${key}=${value}`);

test('batches survive a kill on a compressed, encrypted and deduplicating topic, and so does their producer', async () => {
  const env = { ...KAFKA_ENV, GALGO_ENCRYPTION_KEY: newKey() };
  const first = await spawnBroker({ env });
  await openWithTopic(first, { options: { ...GZIP, deduplication: true } });
  const values = ['secret '.repeat(50), 'secret '.repeat(50)];
  const sendAll = async (broker) => {
    const kafka = await dataClient(kafkaAddressOf(broker));
    for (const [index, codec] of Object.values(CODECS).entries()) {
      const { baseOffset } = await kafka.produce(values, {
        codec,
        producer: { id: 9, epoch: 0, sequence: 2 * index },
      });
      expect(baseOffset).toBe(2 * index);
    }
    return kafka;
  };
  await sendAll(first);
  await first.kill();
  expect(holds(first.path, 'secret')).toBe(false);

  const second = await spawnBroker({ env, path: first.path });
  const all = Object.values(CODECS).flatMap(() => values);
  expect(valuesOf(await (await sendAll(second)).readAll())).toEqual(all);
  expect(await readAll(await openConnection(second))).toEqual(all);
});

test('a damaged batch is never served, and after a repair its readers go past it', async () => {
  const { kafka, broker } = await withBothClients();
  for (const value of ['before', 'x'.repeat(1000), 'after']) await kafka.produce([value]);
  await broker.close();
  expect(await findingsIn(broker.path)).toEqual([]);
  spoil(segmentsIn(broker.path)[0], 700);

  const damaged = await startKafkaBroker({ system: { path: broker.path } });
  const reader = await dataClient(damaged.kafkaAddress);
  expect(valuesOf((await reader.fetch(0)).records)).toEqual(['before']);
  expect((await reader.fetch(1)).errorCode).toBe(ErrorCode.storageError);
  await damaged.close();
  expect(await findingsIn(broker.path, true)).not.toEqual([]);
  const repaired = await startKafkaBroker({ system: { path: broker.path } });
  expect(valuesOf(await (await dataClient(repaired.kafkaAddress)).readAll())).toEqual(['before', 'after']);
});

test.each([
  ['plain', CODECS.none, {}],
  ['compressed and encrypted', CODECS.xerial, { encryption: { key: newKey() } }],
])('compaction leaves %s batches their offsets and their producer', async (_, codec, settings) => {
  const { kafka, root, broker } = await withBothClients({ options: { cleanup: 'compact' } }, settings);
  const set = (key, value) => ({ key, value });
  const as = (sequence) => ({ codec, producer: { id: 7, epoch: 2, sequence } });
  const long = 'b'.repeat(500);
  const middle = [set('a', '2'), set('', '2')];
  expect((await kafka.produce([set('a', '0'), 'keyless'])).errorCode).toBe(ErrorCode.invalidRecord);
  await kafka.produce([set('a', '1'), set('b', long), set('', '1'), set('c', '1')], as(0));
  await kafka.produce(middle, as(4));
  await root.send(FIRST_PARTITION, [{ key: 'a', payload: '3' }]);
  await kafka.produce([set('', '3'), set('c', null)], as(6));
  expect(await compact(root)).toMatchObject({ messagesAfter: 4 });

  expect(summaryOf(await kafka.readAll())).toEqual([`1 b=${long}`, '6 a=3', '7 =3', '8 c=null']);
  expect((await kafka.fetch(0)).batches[0]).toMatchObject({
    baseOffset: 0,
    nextOffset: 4,
    ...{ producer: as(0).producer },
  });
  expect(summaryOf(await kafka.readAll(2))).toHaveLength(3);
  expect(await readAll(root)).toEqual([long, '3', '3', '']);
  expect((await kafka.offsetAt(BATCH_TIME)).offset).toBe(1);
  await broker.close();

  const again = await dataClient(
    (await startKafkaBroker({ ...settings, system: { path: broker.path } })).kafkaAddress,
  );
  expect((await again.produce(middle, as(4))).baseOffset).toBe(4);
  expect((await again.produce(middle, as(8))).baseOffset).toBe(9);
});

test('a reader reaches the end of a log whose last messages were compacted away', async () => {
  const { kafka, root } = await withBothClients({ options: { cleanup: 'compact', tombstone_retention: 0 } });
  await kafka.produce([{ key: 'a', value: 'kept' }]);
  await kafka.produce([{ key: 'b', value: 'old' }, { key: 'b' }]);
  await expect.poll(async () => (await compact(root)).messagesAfter, { timeout: 20_000 }).toBe(1);
  const { batches, highWatermark } = await kafka.fetch(1, {}, { maxWaitMs: 600_000 });
  expect([batches, highWatermark]).toMatchObject([[{ baseOffset: 1, nextOffset: 3, records: [] }], 3]);
});

test('deleted records stay deleted for every reader, in the archive and after a restore', async () => {
  const location = scratchDirectory();
  const start = async (path) => {
    const broker = await startArchiving({ location }, path, { kafka: KAFKA });
    return { ...broker, kafka: await dataClient(`${broker.kafka.host}:${broker.kafka.port}`) };
  };
  const values = Array.from({ length: 22 }, (_, offset) => `${offset}`.padEnd(1100, '.'));
  const first = await start(undefined);
  await first.withTopic(CAPPED);
  for (let offset = 0; offset < 22; offset += 2)
    await first.kafka.produce([offset, offset + 1].map((at) => ({ value: values[at], time: 1000 + at })));
  await untilTrimmed(first.path);
  expect(valuesOf(await first.kafka.readAll())).toEqual(values);
  expect(await first.kafka.offsetAt(1013)).toMatchObject({ offset: 13, timestamp: 1013 });

  const startsAt = async ({ kafka, client }, offset) => {
    expect((await kafka.offsetAt(-2)).offset).toBe(offset);
    expect((await kafka.offsetAt(0)).offset).toBe(offset);
    expect((await kafka.fetch(offset - 1)).errorCode).toBe(ErrorCode.offsetOutOfRange);
    expect(valuesOf(await kafka.readAll(offset))).toEqual(values.slice(offset));
    expect(await readAll(client)).toEqual(values.slice(offset));
  };
  expect((await first.kafka.deleteBefore(23)).errorCode).toBe(ErrorCode.offsetOutOfRange);
  expect((await first.kafka.deleteBefore(9)).lowWatermark).toBe(9);
  expect((await first.kafka.deleteBefore(3)).lowWatermark).toBe(9);
  await startsAt(first, 9);
  await first.archived();
  expect([7, 9].map((offset) => holds(location, `\x11${values[offset]}`))).toEqual([false, true]);
  await first.close();

  const restart = await start(first.path);
  await startsAt(restart, 9);
  await restart.close();
  const copy = await startKafkaBroker({ system: { path: await restored(location) } });
  const reader = await dataClient(copy.kafkaAddress);
  expect((await reader.offsetAt(-2)).offset).toBe(9);
  expect(valuesOf(await reader.readAll(9))).toEqual(values.slice(9, 20));
  expect((await reader.deleteBefore(-1)).lowWatermark).toBe(20);
});

test('a backup keeps batches, their producer, the start and the format', async () => {
  const { kafka, broker } = await withBothClients();
  const options = { codec: CODECS.snappy, producer: { id: 1, epoch: 0, sequence: 0 } };
  await kafka.produce(['a', 'b', 'c'], options);
  await kafka.deleteBefore(1);
  const location = scratchDirectory();
  await backUp({ ...QUIET, root: broker.path, vault: await vaultAt(location) });
  const path = await restored(location);
  expect(readFileSync(`${path}/galgo-format`, 'utf8').trim()).toBe('3');
  const copy = await startKafkaBroker({ system: { path } });
  expect((await (await dataClient(copy.kafkaAddress)).produce(['a', 'b', 'c'], options)).baseOffset).toBe(0);
  expect(await readAll(await openConnection(copy))).toEqual(['b', 'c']);
});
