/** The requests that go to partitions. */
import { api, eachPartition } from './api.js';
import {
  array,
  errorCode,
  int8,
  int16,
  int32,
  int64,
  NO_UUID,
  nullableString,
  records,
  string,
  structs,
  throttleMs,
  uuid,
} from './fields.js';

/** By name until version 12, and by id from then on. */
const topicRef = { name: string.until(12), topicId: uuid.or(NO_UUID).since(13) };

export const Produce = api('Produce', {
  key: 0,
  versions: [3, 13],
  // librdkafka compresses only for a broker that offers version 0.
  advertisedFrom: 0,
  flexibleFrom: 9,
  request: {
    transactionalId: nullableString.since(3),
    acks: int16,
    timeoutMs: int32,
    topics: structs({ ...topicRef, partitions: structs({ partitionId: int32, records }) }),
  },
  reply: {
    topics: structs({
      ...topicRef,
      partitions: structs({
        partitionId: int32,
        errorCode,
        baseOffset: int64.or(-1),
        logAppendTimeMs: int64.or(-1).since(2),
        logStartOffset: int64.or(-1).since(5),
        recordErrors: structs({ batchIndex: int32, message: nullableString }).or([]).since(8),
        errorMessage: nullableString.since(8),
      }),
    }),
    throttleMs: throttleMs.since(1),
  },
  refuse: ({ acks, topics }, refusal) =>
    acks === 0 ? undefined : { topics: eachPartition(topics, refusal) },
});

export const Fetch = api('Fetch', {
  key: 1,
  versions: [4, 17],
  flexibleFrom: 12,
  request: {
    replicaId: int32.or(-1).until(14),
    maxWaitMs: int32,
    minBytes: int32,
    maxBytes: int32.since(3),
    isolationLevel: int8.since(4),
    sessionId: int32.since(7),
    sessionEpoch: int32.or(-1).since(7),
    topics: structs({
      ...topicRef,
      partitions: structs({
        partitionId: int32,
        currentLeaderEpoch: int32.or(-1).since(9),
        fetchOffset: int64,
        lastFetchedEpoch: int32.or(-1).since(12),
        followerStartOffset: int64.since(5),
        maxBytes: int32,
      }),
    }),
    forgottenTopics: structs({ ...topicRef, partitionIds: array(int32) }).since(7),
    rack: string.since(11),
  },
  reply: {
    throttleMs: throttleMs.since(1),
    errorCode: errorCode.since(7),
    sessionId: int32.or(0).since(7),
    topics: structs({
      ...topicRef,
      partitions: structs({
        partitionId: int32,
        errorCode,
        highWatermark: int64.or(-1),
        lastStableOffset: int64.or(-1).since(4),
        logStartOffset: int64.or(-1).since(5),
        abortedTransactions: structs({ producerId: int64, firstOffset: int64 }).or([]).since(4),
        preferredReadReplica: int32.or(-1).since(11),
        records,
      }),
    }),
  },
  refuse: ({ topics }, refusal) => ({ ...refusal, topics: eachPartition(topics, refusal) }),
});

export const ListOffsets = api('ListOffsets', {
  key: 2,
  versions: [1, 7],
  flexibleFrom: 6,
  request: {
    replicaId: int32,
    isolationLevel: int8.since(2),
    topics: structs({
      name: string,
      partitions: structs({
        partitionId: int32,
        currentLeaderEpoch: int32.or(-1).since(4),
        wantedTimestamp: int64,
        maxOffsetCount: int32.until(0),
      }),
    }),
  },
  reply: {
    throttleMs: throttleMs.since(2),
    topics: structs({
      name: string,
      partitions: structs({
        partitionId: int32,
        errorCode,
        offsets: array(int64).or([]).until(0),
        timestamp: int64.or(-1).since(1),
        offset: int64.or(-1).since(1),
        leaderEpoch: int32.or(-1).since(4),
      }),
    }),
  },
  refuse: ({ topics }, refusal) => ({ topics: eachPartition(topics, refusal) }),
});

export const DeleteRecords = api('DeleteRecords', {
  key: 21,
  versions: [0, 2],
  flexibleFrom: 2,
  request: {
    topics: structs({ name: string, partitions: structs({ partitionId: int32, offset: int64 }) }),
    timeoutMs: int32,
  },
  reply: {
    throttleMs,
    topics: structs({
      name: string,
      partitions: structs({ partitionId: int32, lowWatermark: int64.or(-1), errorCode }),
    }),
  },
  refuse: ({ topics }, refusal) => ({ topics: eachPartition(topics, refusal) }),
});

export const InitProducerId = api('InitProducerId', {
  key: 22,
  versions: [0, 5],
  flexibleFrom: 2,
  request: {
    transactionalId: nullableString,
    transactionTimeoutMs: int32,
    producerId: int64.or(-1).since(3),
    producerEpoch: int16.or(-1).since(3),
  },
  reply: { throttleMs, errorCode, producerId: int64.or(-1), producerEpoch: int16.or(-1) },
  refuse: (_, refusal) => refusal,
});

export const OffsetForLeaderEpoch = api('OffsetForLeaderEpoch', {
  key: 23,
  versions: [0, 4],
  flexibleFrom: 4,
  request: {
    replicaId: int32.since(3),
    topics: structs({
      name: string,
      partitions: structs({
        partitionId: int32,
        currentLeaderEpoch: int32.or(-1).since(2),
        wantedEpoch: int32,
      }),
    }),
  },
  reply: {
    throttleMs: throttleMs.since(2),
    topics: structs({
      name: string,
      partitions: structs({
        errorCode,
        partitionId: int32,
        leaderEpoch: int32.or(-1).since(1),
        endOffset: int64.or(-1),
      }),
    }),
  },
  refuse: ({ topics }, refusal) => ({ topics: eachPartition(topics, refusal) }),
});
