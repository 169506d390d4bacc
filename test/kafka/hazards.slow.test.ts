import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { groupRefusal } from '../../dist/kafka/groups/offsets.js';
import { Fetch, ListOffsets } from '../../dist/kafka/wire/data-apis.js';
import { ErrorCode, refusalOf } from '../../dist/kafka/wire/errors.js';
import { OffsetCommit, OffsetFetch } from '../../dist/kafka/wire/group-apis.js';
import { partitionGone } from '../../dist/shards/worker/refusals.js';
import { CODECS, kafkaBatch } from '../support/kafka-batches.js';
import { TOPIC } from '../support/topic.js';
import { dataClient, withBothClients } from './data-support.js';
import { startKafkaBroker } from './support.js';

const as = (id, sequence) => ({ producer: { id, epoch: 0, sequence } });
const outcomeOf = ({ errorCode, baseOffset }) => [errorCode, baseOffset];
const SMALL = {
  system: { memory_budget: '64 MiB' },
  limits: { max_frame_size: '11 MiB' },
  shards: { count: 1 },
};

test("no batch overtakes a producer's first one that a shard refused", async () => {
  const { kafka } = await withBothClients();
  const batches = ['a', 'b', 'c'].map((value, sequence) => kafkaBatch([value], as(5, sequence)));
  const send = async (all) => (await Promise.all(all.map((batch) => kafka.produceTo([[0, batch]])))).flat();
  const damaged = Buffer.from(batches[0]);
  damaged[67] ^= 1;
  const refused = await send([damaged, batches[1], batches[2]]);
  expect(refused.map(outcomeOf)).toEqual(batches.map(() => [ErrorCode.corruptMessage, -1]));
  expect((await send(batches)).map(outcomeOf)).toEqual([0, 1, 2].map((offset) => [0, offset]));
});

test('nor one that came before its partition did, and only those under way are turned back', async () => {
  const { kafka, root } = await withBothClients();
  const send = async (sequence) =>
    (await kafka.produceTo([[1, kafkaBatch(['x'], as(5, sequence))]]))[0].errorCode;
  const unknown = ErrorCode.unknownTopicOrPartition;
  expect(await send(0)).toBe(unknown);
  await root.createPartitions(TOPIC.stream, TOPIC.topic, 1);
  const codes = [];
  for (const sequence of [1, 2, 3, 4, 50]) codes.push(await send(sequence));
  expect(codes).toEqual([unknown, unknown, unknown, unknown, 0]);
});

test('a resend after a restart is known, though more producers were stored than memory holds', async () => {
  let { kafka, broker } = await withBothClients({ partitionCount: 2 }, SMALL);
  const batchOf = (id) => kafkaBatch(['x'], as(id, 7));
  // It holds 2,048. An idle partition's file keeps those that have been evicted.
  for (const partitionId of [0, 1]) {
    await kafka.produceTo(Array.from({ length: 1100 }, (_, id) => [partitionId, batchOf(id)]));
    await broker.close();
    broker = await startKafkaBroker({ ...SMALL, system: { ...SMALL.system, path: broker.path } });
    kafka = await dataClient(broker.kafkaAddress);
  }
  const resent = await kafka.produceTo([0, 1].map((partitionId) => [partitionId, batchOf(3)]));
  expect(resent.map(({ baseOffset }) => baseOffset)).toEqual([3, 3]);
});

test('batches that are slow to inflate do not keep a shard from its other partitions', async () => {
  const { kafka, root } = await withBothClients({ partitionCount: 2 }, SMALL);
  const dense = kafkaBatch(['x'.repeat(15_000_000)], { codec: CODECS.gzip });
  const replies = await kafka.produceTo([...Array(4).fill([0, dense]), [1, kafkaBatch(['small'])]]);
  expect(replies.map(({ errorCode }) => errorCode)).toEqual(Array(5).fill(0));
  const timeOf = async (partitionId, offset) =>
    [...(await root.poll({ ...TOPIC, partitionId, from: { offset }, count: 1 }))][0].timestamp;
  expect(await timeOf(1, 0)).toBeLessThan(await timeOf(0, 3));
});

test('bytes behind a gzip stream are refused', async () => {
  const { kafka } = await withBothClients();
  const compress = (plain) => Buffer.concat([gzipSync(plain), Buffer.alloc(4), gzipSync(plain).subarray(-4)]);
  expect((await kafka.produce(['x'], { codec: { id: 1, compress } })).errorCode).toBe(
    ErrorCode.invalidRecord,
  );
});

test('a request searches a partition once', async () => {
  const { kafka } = await withBothClients();
  const topic = { name: 's.t', partitions: [{ partitionId: 0, wantedTimestamp: 0 }] };
  const { topics } = await kafka.ask(ListOffsets, { topics: [topic, topic] });
  expect(topics.map(({ partitions }) => partitions[0].errorCode)).toEqual([0, ErrorCode.invalidRequest]);
});

test('a fetch that lists more than it watches is not kept waiting', async () => {
  const { kafka } = await withBothClients();
  const partitions = [{ partitionId: 0, fetchOffset: 0, maxBytes: 1 }];
  const topics = [{ name: 's.t', partitions }, ...Array(5000).fill({ name: 'padding', partitions: [] })];
  const reply = await kafka.ask(Fetch, { minBytes: 1, maxWaitMs: 2 ** 31 - 1, topics }, 12);
  expect(reply.topics[0].partitions[0]).toMatchObject({ errorCode: 0, highWatermark: 0 });
});

test('a partition that has been closed is not taken for one with no offset', () => {
  const { errorCode } = groupRefusal({ refusalFor: refusalOf }, partitionGone());
  expect(errorCode).toBe(ErrorCode.coordinatorLoadInProgress);
});

test("a commit of offset 0 does not make way for another group's", async () => {
  const { kafka } = await withBothClients({}, { limits: { max_stored_offsets: 1 } });
  const firstOf = ({ topics }) => topics[0].partitions[0];
  const topics = [{ name: 's.t', partitionIds: [0], partitions: [{ partitionId: 0, nextOffset: 0 }] }];
  const commit = async (groupId) =>
    firstOf(await kafka.ask(OffsetCommit, { groupId, generation: -1, memberId: '', topics })).errorCode;
  expect([await commit('a'), await commit('b')]).toEqual([0, ErrorCode.invalidCommitOffsetSize]);
  expect(firstOf(await kafka.ask(OffsetFetch, { groupId: 'a', topics }, 7)).nextOffset).toBe(0);
});
