import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { Fetch, InitProducerId, OffsetForLeaderEpoch, Produce } from '../../dist/kafka/wire/data-apis.js';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import { base64, withHttpTopic } from '../http/support.js';
import { dialectClient } from '../support/dialect-client.js';
import { BATCH_TIME, CODECS, kafkaBatch } from '../support/kafka-batches.js';
import { FIRST_PARTITION, readAll, TOPIC } from '../support/topic.js';
import { dataClient, produceRequest, valuesOf, withBothClients } from './data-support.js';
import { KAFKA, startKafkaBroker } from './support.js';

const numbered = (count, label = '') => Array.from({ length: count }, (_, index) => `${label}${index}`);
const as = (id, sequence, epoch = 0) => ({ producer: { id, epoch, sequence } });
const outcomeOf = ({ errorCode, baseOffset }) => [errorCode, baseOffset];

test('a fetch gets the whole batch that holds its offset, however small its limit, and zero bytes at the end', async () => {
  const { kafka, broker } = await withBothClients();
  const format = () => readFileSync(`${broker.path}/galgo-format`, 'utf8').trim();
  expect(format()).toBe('2');
  await kafka.produce(numbered(5));
  await kafka.produce(['later']);
  expect(format()).toBe('3');
  const fetched = await kafka.fetch(3, { maxBytes: 1 }, { maxBytes: 1 });
  expect(valuesOf(fetched.records)).toEqual(numbered(5));
  expect(fetched).toMatchObject({ highWatermark: 6, lastStableOffset: 6, logStartOffset: 0 });

  const partitions = [{ partitionId: 0, fetchOffset: 6, maxBytes: 100 }];
  const { frame } = await kafka.ask(Fetch, { topics: [{ name: 's.t', partitions }] }, 11);
  expect(frame.readInt32BE(frame.length - 4)).toBe(0);
  expect(await kafka.fetch(7)).toMatchObject({ errorCode: ErrorCode.offsetOutOfRange, highWatermark: 6 });
});

test('one request writes and reads many partitions, and a bad batch fails alone, with offset -1', async () => {
  const { kafka, root } = await withBothClients({ partitionCount: 12 });
  const batches = Array.from({ length: 13 }, (_, id) => [id, kafkaBatch([`${id}`.repeat(id % 3 ? 1 : 200)])]);
  batches[4][1][67] ^= 1;
  const expected = batches.map(() => [0, 0]);
  expected[4] = [ErrorCode.corruptMessage, -1];
  expected[12] = [ErrorCode.unknownTopicOrPartition, -1];
  expect((await kafka.produceTo(batches)).map(outcomeOf)).toEqual(expected);
  const sections = await kafka.fetchFrom(
    numbered(12).map((id) => ({ partitionId: Number(id), fetchOffset: 0 })),
  );
  expect(sections.map(({ records }) => valuesOf(records))).toEqual(
    numbered(12).map((text, id) => (id === 4 ? [] : [text.repeat(id % 3 ? 1 : 200)])),
  );
  expect(await readAll(root, 11)).toEqual(['11']);
});

test('batches keep their order when there is no memory to spread them out', async () => {
  // Requests get 16 MiB, which cannot hold this one and a copy of its second batch.
  const settings = { system: { memory_budget: '64 MiB' }, limits: { max_frame_size: '11 MiB' } };
  const { kafka } = await withBothClients({ partitionCount: 3 }, settings);
  const values = ['x'.repeat(9_000_000), 'y', 'z'];
  const requests = values.map((value, sequence) =>
    [0, 1, 2].map((id) => [id, kafkaBatch([id === 1 ? value : 'small'], as(5, sequence))]),
  );
  const replies = await Promise.all(requests.map(kafka.produceTo));
  expect(replies.flat().map(outcomeOf)).toEqual([0, 0, 0, 1, 1, 1, 2, 2, 2].map((offset) => [0, offset]));
  expect((await kafka.readAll(0, 1)).map(({ value }) => values.indexOf(value))).toEqual([0, 1, 2]);
});

test('a fetch of more partitions than a shard can watch finds their messages', async () => {
  const { kafka, root } = await withBothClients();
  await root.send(FIRST_PARTITION, ['only']);
  const wanted = Array.from({ length: 9000 }, (_, index) => ({ fetchOffset: index === 8500 ? 0 : 1 }));
  expect((await kafka.fetchFrom(wanted)).flatMap(({ records }) => valuesOf(records))).toEqual(['only']);
});

test('acks=0 is never answered, and its failure closes the connection', async () => {
  const { kafka } = await withBothClients();
  kafka.tell(Produce, produceRequest([[0, kafkaBatch(['quiet'])]], 0), 9);
  expect(valuesOf(await kafka.readAll())).toEqual(['quiet']);
  const refused = await kafka.ask(Produce, produceRequest([[0, kafkaBatch(['no'])]], 2), 9);
  expect(outcomeOf(refused.topics[0].partitions[0])).toEqual([ErrorCode.invalidRequiredAcks, -1]);
  kafka.tell(Produce, produceRequest([[1, kafkaBatch(['astray'])]], 0), 9);
  await kafka.closed;
});

test("a topic's max.message.bytes bounds its batches", async () => {
  const { kafka } = await withBothClients();
  await kafka.createTopic('small', 1, { 'max.message.bytes': '200' });
  const partitions = [100, 200].map((length) => ({
    partitionId: 0,
    records: [kafkaBatch(['x'.repeat(length)])],
  }));
  const { topics } = await kafka.ask(Produce, { acks: 1, topics: [{ name: 'small', partitions }] }, 9);
  expect(topics[0].partitions.map(outcomeOf)).toEqual([
    [0, 0],
    [ErrorCode.messageTooLarge, -1],
  ]);
});

test('a waiting fetch is answered by a message in any of its partitions, with watermarks that include it', async () => {
  const { kafka, root, broker } = await withBothClients({ partitionCount: 3 });
  const waiting = kafka.fetchFrom(
    [0, 1, 2].map((partitionId) => ({ partitionId, fetchOffset: 0 })),
    { maxWaitMs: 600_000 },
  );
  await (await dataClient(broker.kafkaAddress)).fetch(0, {}, { maxWaitMs: 20 });
  await root.send({ ...FIRST_PARTITION, partitionId: 2 }, ['woken']);
  expect((await waiting).map(({ highWatermark, records }) => [highWatermark, valuesOf(records)])).toEqual([
    [0, []],
    [0, []],
    [1, ['woken']],
  ]);
});

test("idempotence follows Kafka's rules, across a restart", async () => {
  const { kafka, broker } = await withBothClients();
  const { producerId } = await kafka.ask(InitProducerId);
  expect((await kafka.ask(InitProducerId)).producerId).not.toBe(producerId);
  expect((await kafka.ask(InitProducerId, { transactionalId: 't' })).errorCode).toBe(
    ErrorCode.transactionalIdAuthorizationFailed,
  );
  const sequences = [0, 2, 4, 6, 8];
  const five = (client) =>
    Promise.all(sequences.map((sequence) => client.produce(['a', 'b'], as(producerId, sequence))));
  expect((await five(kafka)).map(outcomeOf)).toEqual(sequences.map((offset) => [0, offset]));
  await broker.close();

  const again = await dataClient((await startKafkaBroker({ system: { path: broker.path } })).kafkaAddress);
  expect((await five(again)).map(outcomeOf)).toEqual(sequences.map((offset) => [0, offset]));
  const steps = [
    [as(producerId, 11), [ErrorCode.outOfOrderSequenceNumber, -1]],
    [as(producerId, 0, 1), [0, 10]],
    [as(producerId, 10), [ErrorCode.invalidProducerEpoch, -1]],
    // One that is unknown starts anywhere. What it sent before that was never stored, and must not pass for a repeat.
    [as(0, 2 ** 31 - 1, 3), [0, 12]],
    [as(0, 2 ** 31 - 3, 3), [ErrorCode.outOfOrderSequenceNumber, -1]],
    [as(0, 1, 3), [0, 14]],
    [as(0, 2 ** 31 - 1, 3), [0, 12]],
  ];
  for (const [options, expected] of steps)
    expect(outcomeOf(await again.produce(['a', 'b'], options))).toEqual(expected);
  expect(await again.readAll()).toHaveLength(16);
});

test.each(['none', 'gzip'])(
  'a time finds the first record at or after it, in mid-batch too, or -1 (%s)',
  async (name) => {
    const { kafka, root } = await withBothClients();
    const at = (...times) => times.map((time) => ({ value: 'v', time: BATCH_TIME + time }));
    const found = async (time) => {
      const { offset, timestamp } = await kafka.offsetAt(time);
      return [offset, timestamp];
    };
    expect([await found(0), await found(-3)]).toEqual([
      [-1, -1],
      [-1, -1],
    ]);
    await kafka.produce(at(10, 30, 20), { codec: CODECS[name] });
    await kafka.produce(at(5, 50, 40), { codec: CODECS[name] });
    expect(await found(BATCH_TIME + 11)).toEqual([1, BATCH_TIME + 30]);
    expect(await found(BATCH_TIME + 31)).toEqual([4, BATCH_TIME + 50]);
    expect(await found(BATCH_TIME + 51)).toEqual([-1, -1]);
    expect(await found(-3)).toEqual([4, BATCH_TIME + 50]);
    expect([await found(-2), await found(-1)]).toEqual([
      [0, -1],
      [6, -1],
    ]);
    await root.send(FIRST_PARTITION, ['now']);
    const [{ time }] = await kafka.readAll(6);
    expect(await found(-3)).toEqual(time > BATCH_TIME + 50 ? [6, time] : [4, BATCH_TIME + 50]);
  },
);

test('a restart starts a leader epoch, which fences old readers and tells them where theirs ended', async () => {
  const { kafka, broker } = await withBothClients();
  await kafka.produce(['a', 'b']);
  const [{ leaderEpoch }] = (await kafka.fetch(0)).batches;
  const epochOf = async (client) => (await client.describeTopic('s.t')).partitions[0].leaderEpoch;
  expect(await epochOf(kafka)).toBe(leaderEpoch);
  await broker.close();

  const again = await dataClient((await startKafkaBroker({ system: { path: broker.path } })).kafkaAddress);
  await again.produce(['c']);
  expect(await epochOf(again)).toBe(leaderEpoch + 1);
  expect((await again.fetch(2, { currentLeaderEpoch: leaderEpoch })).errorCode).toBe(
    ErrorCode.fencedLeaderEpoch,
  );
  const { batches } = await again.fetch(0, { currentLeaderEpoch: leaderEpoch + 1 });
  expect(batches.map((batch) => batch.leaderEpoch)).toEqual([leaderEpoch, leaderEpoch + 1]);
  const partitions = [leaderEpoch, leaderEpoch + 1].map((wantedEpoch) => ({ partitionId: 0, wantedEpoch }));
  expect(
    (await again.ask(OffsetForLeaderEpoch, { topics: [{ name: 's.t', partitions }] })).topics[0].partitions,
  ).toMatchObject([
    { leaderEpoch, endOffset: 2 },
    { leaderEpoch: leaderEpoch + 1, endOffset: 3 },
  ]);
});

test("every dialect and Kafka read each other's messages, in every codec, from the cache and from disk", async () => {
  const { kafka, root, broker } = await withBothClients();
  const dialects = await Promise.all(
    ['0.6', '0.8', '0.9', '0.10', 'galgo'].map((name) => dialectClient(broker, name)),
  );
  const values = [];
  const headers = [['h', 'v']];
  for (const source of ['disk', 'cache']) {
    for (const [name, codec] of Object.entries(CODECS)) {
      const texts = numbered(30, `${source} ${name} `);
      await kafka.produce(
        texts.map((value) => ({ key: 'k', value, headers })),
        { codec },
      );
      values.push(...texts);
    }
    for (const client of dialects) {
      await client.send([{ id: 0n, origin: BATCH_TIME * 1000, payload: Buffer.from(source), headers }], 'k');
      values.push(source);
    }
    expect(await kafka.readAll()).toEqual(
      values.map((value, offset) => ({ offset, time: BATCH_TIME, key: 'k', value, headers })),
    );
    for (const client of dialects) {
      const { messages } = await client.poll({ strategy: 'first', count: 1000 });
      expect(
        messages.map(({ offset, origin, payload, headers }) => [offset, origin, `${payload}`, headers]),
      ).toEqual(values.map((value, offset) => [offset, BATCH_TIME * 1000, value, headers]));
    }
    const polled = [];
    while (polled.length < values.length)
      polled.push(...(await root.poll({ ...FIRST_PARTITION, from: { offset: polled.length }, count: 7 })));
    expect(polled.map(({ key, payload }) => `${key} ${payload}`)).toEqual(
      values.map((value) => `k ${value}`),
    );
  }
});

test("REST and a table read Kafka's keys, headers and tombstones", async () => {
  const { broker, root } = await withHttpTopic({ kafka: KAFKA });
  const kafka = await dataClient(`${broker.kafka.host}:${broker.kafka.port}`);
  const records = [
    {
      key: 'a',
      value: '1',
      headers: [
        ['h', 'v'],
        ['h', null],
      ],
    },
    { key: 'b', value: '2' },
    { key: 'a' },
    {},
  ];
  await kafka.produce(records, { codec: CODECS.gzip });
  const { json } = await root('GET /streams/s/topics/t/messages?partition_id=0&count=10');
  expect(json.messages).toMatchObject([
    { key: base64('a'), payload: base64('1'), header: { origin_timestamp: BATCH_TIME * 1000 } },
    { key: base64('b'), payload: base64('2') },
    { key: base64('a'), deleted: true },
    { payload: '' },
  ]);
  expect(JSON.stringify(json.messages[0].user_headers)).toContain(base64('v'));

  const client = await connect(broker.url);
  onTestFinished(() => client.close());
  const table = await client.table({ ...TOPIC, codec: codecs.json() });
  expect([...table]).toEqual([['b', 2]]);
  await table.set('c', 3);
  expect(await kafka.readAll(4)).toMatchObject([{ key: 'c', value: '3' }]);
});

test('readers that ask for the same new messages each get them in their own format', async () => {
  const { kafka, root, broker } = await withBothClients();
  const dialects = await Promise.all(
    ['0.8', '0.8', '0.10', 'galgo'].map((name) => dialectClient(broker, name)),
  );
  await kafka.fetch(0);
  await root.poll({ ...FIRST_PARTITION, from: 'first' });
  for (const [index, value] of ['one', 'two'].entries()) {
    await kafka.produce([{ key: 'k', value }], { codec: index ? CODECS.gzip : CODECS.none });
    const from = { offset: 2 * index };
    for (const client of dialects) {
      const { messages } = await client.poll({ strategy: 'offset', value: from.offset, count: 9 });
      expect(messages.map(({ payload }) => `${payload}`)).toEqual([value]);
    }
    for (const _ of 'ab')
      expect(Array.from(await root.poll({ ...FIRST_PARTITION, from }), ({ key }) => `${key}`)).toEqual(['k']);
    await root.send(FIRST_PARTITION, [value]);
    for (const _ of 'ab') expect(valuesOf((await kafka.fetch(from.offset)).records)).toEqual([value, value]);
  }
});

test.each(Object.entries(CODECS))(
  'a compacted topic names the records of a batch (%s) that have no key, 1,000 a request at most',
  async (_, codec) => {
    const { kafka } = await withBothClients({ partitionCount: 3, options: { cleanup: 'compact' } });
    const blamed = ({ errorCode, recordErrors }) => [errorCode, recordErrors.map((one) => one.batchIndex)];
    const mixed = kafkaBatch([{ key: 'a' }, 'none', { key: '' }, 'none', { key: 'b' }], { codec });
    const answers = await kafka.produceTo([
      [0, mixed],
      [1, kafkaBatch([{ key: 'a' }], { codec })],
      [2, mixed],
    ]);
    const refused = [ErrorCode.invalidRecord, [1, 3]];
    expect(answers.map(blamed)).toEqual([refused, [ErrorCode.none, []], refused]);
    expect(await kafka.readAll()).toEqual([]);

    const many = await kafka.produceTo([0, 1, 2].map((id) => [id, kafkaBatch(numbered(600), { codec })]));
    expect(many.map(({ errorCode }) => errorCode)).toEqual(Array(3).fill(ErrorCode.invalidRecord));
    expect(many.flatMap(({ recordErrors }) => recordErrors)).toHaveLength(1000);
  },
);
