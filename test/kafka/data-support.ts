import { DeleteRecords, Fetch, ListOffsets, Produce } from '../../dist/kafka/wire/data-apis.js';
import { kafkaBatch, readBatches } from '../support/kafka-batches.js';
import { openWithTopic } from '../support/topic.js';
import { connectKafka, startKafkaBroker } from './support.js';

/** Galgo's `TOPIC`, as Kafka's clients name it. */
const name = 's.t';
const VERSION = 12;
const inTopic = (partitions) => ({ topics: [{ name, partitions }] });
const firstOf = ({ topics }) => topics[0].partitions[0];

/** Each item is a partition's id and its batch. */
export const produceRequest = (batches, acks = -1) => ({
  acks,
  ...inTopic(batches.map(([partitionId, batch]) => ({ partitionId, records: [batch] }))),
});

/** It works in partition 0 unless it is told otherwise. */
export async function dataClient(address) {
  const kafka = await connectKafka(address);
  const produceTo = async (batches) =>
    (await kafka.ask(Produce, produceRequest(batches), VERSION)).topics[0].partitions;
  const fetchFrom = async (partitions, request = {}) => {
    const wanted = partitions.map((partition) => ({ partitionId: 0, maxBytes: 1e6, ...partition }));
    const reply = await kafka.ask(
      Fetch,
      { minBytes: 1, maxBytes: 5e7, ...request, ...inTopic(wanted) },
      VERSION,
    );
    return reply.topics[0].partitions.map(({ records, ...section }) => {
      const batches = readBatches(reply.frame.subarray(records.startAt, records.endAt));
      return { ...section, batches, records: batches.flatMap((batch) => batch.records) };
    });
  };
  const fetch = async (fetchOffset, partition = {}, request = {}) =>
    (await fetchFrom([{ fetchOffset, ...partition }], request))[0];
  return {
    ...kafka,
    produceTo,
    fetchFrom,
    fetch,
    produce: async (records, options = {}) => (await produceTo([[0, kafkaBatch(records, options)]]))[0],
    offsetAt: async (wantedTimestamp) =>
      firstOf(await kafka.ask(ListOffsets, inTopic([{ partitionId: 0, wantedTimestamp }]))),
    deleteBefore: async (offset) =>
      firstOf(await kafka.ask(DeleteRecords, inTopic([{ partitionId: 0, offset }]))),
    async readAll(startOffset = 0, partitionId = 0) {
      const all = [];
      for (let offset = startOffset; ; ) {
        const { errorCode, highWatermark, batches, records } = await fetch(offset, { partitionId });
        if (errorCode !== 0) throw new Error(`The fetch from ${offset} got error ${errorCode}.`);
        if (offset === highWatermark) return all;
        all.push(...records.filter((record) => record.offset >= offset));
        offset = batches.at(-1).nextOffset;
      }
    },
  };
}

export async function withBothClients(topic = {}, settings = {}) {
  const broker = await startKafkaBroker(settings);
  return { broker, root: await openWithTopic(broker, topic), kafka: await dataClient(broker.kafkaAddress) };
}

export const valuesOf = (records) => records.map(({ value }) => value);
