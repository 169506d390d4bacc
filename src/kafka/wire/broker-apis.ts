/** The requests by which a client logs in and finds its way. */
import { api } from './api.js';
import {
  array,
  bool,
  bytes,
  errorCode,
  int8,
  int16,
  int32,
  int64,
  NO_BYTES,
  NO_UUID,
  nullableArray,
  nullableString,
  string,
  struct,
  structs,
  throttleMs,
  uuid,
} from './fields.js';

/** A set of Kafka's ACL operations. The default says that nobody asked. */
export const authorizedOperations = int32.or(-(2 ** 31));
const node = { nodeId: int32, host: string, port: int32 };

export const ApiVersions = api('ApiVersions', {
  key: 18,
  versions: [0, 4],
  flexibleFrom: 3,
  request: { softwareName: string.since(3), softwareVersion: string.since(3) },
  reply: {
    errorCode,
    apis: structs({ key: int16, minVersion: int16, maxVersion: int16 }),
    throttleMs: throttleMs.since(1),
  },
  refuse: (_, refusal) => ({ ...refusal, apis: [] }),
});

export const SaslHandshake = api('SaslHandshake', {
  key: 17,
  versions: [0, 1],
  flexibleFrom: Infinity,
  request: { mechanism: string },
  reply: { errorCode, mechanisms: array(string) },
  refuse: (_, refusal) => ({ ...refusal, mechanisms: [] }),
});

export const SaslAuthenticate = api('SaslAuthenticate', {
  key: 36,
  versions: [0, 2],
  flexibleFrom: 2,
  request: { token: bytes },
  reply: {
    errorCode,
    errorMessage: nullableString,
    token: bytes.or(NO_BYTES),
    sessionLifetimeMs: int64.or(0).since(1),
  },
  refuse: (_, refusal) => refusal,
});

export const Metadata = api('Metadata', {
  key: 3,
  versions: [0, 12],
  flexibleFrom: 9,
  request: {
    topics: nullableArray(struct({ topicId: uuid.or(NO_UUID).since(10), name: nullableString })),
    allowsCreation: bool.or(true).since(4),
    wantsClusterOperations: bool.or(false).within(8, 10),
    wantsTopicOperations: bool.or(false).since(8),
  },
  reply: {
    throttleMs: throttleMs.since(3),
    brokers: structs({ ...node, rack: nullableString.since(1) }),
    clusterId: nullableString.since(2),
    controllerId: int32.or(-1).since(1),
    topics: structs({
      errorCode,
      name: nullableString,
      topicId: uuid.or(NO_UUID).since(10),
      isInternal: bool.or(false).since(1),
      partitions: structs({
        errorCode,
        partitionId: int32,
        leaderId: int32,
        leaderEpoch: int32.since(7),
        replicas: array(int32),
        inSync: array(int32),
        offline: array(int32).since(5),
      }).or([]),
      authorizedOperations: authorizedOperations.since(8),
    }),
    clusterOperations: authorizedOperations.within(8, 10),
  },
  refuse: ({ topics }, refusal) => ({
    brokers: [],
    topics: (topics ?? []).map(({ name, topicId }) => ({ name: name ?? '', topicId, ...refusal })),
  }),
});

export const DescribeCluster = api('DescribeCluster', {
  key: 60,
  versions: [0, 2],
  flexibleFrom: 0,
  request: { wantsOperations: bool, endpointType: int8.or(1).since(1), wantsFenced: bool.since(2) },
  reply: {
    throttleMs,
    errorCode,
    errorMessage: nullableString,
    endpointType: int8.or(1).since(1),
    clusterId: string.or(''),
    controllerId: int32.or(-1),
    brokers: structs({ ...node, rack: nullableString, isFenced: bool.since(2) }).or([]),
    authorizedOperations,
  },
  refuse: (_, refusal) => refusal,
});

export const DescribeLogDirs = api('DescribeLogDirs', {
  key: 35,
  versions: [0, 3],
  flexibleFrom: 2,
  request: { topics: nullableArray(struct({ name: string, partitionIds: array(int32) })) },
  reply: {
    throttleMs,
    errorCode: errorCode.since(3),
    directories: structs({
      errorCode,
      path: string,
      topics: structs({
        name: string,
        partitions: structs({
          partitionId: int32,
          sizeBytes: int64,
          lag: int64.or(0),
          isFuture: bool.or(false),
        }),
      }),
    }),
  },
  refuse: (_, refusal) => ({ ...refusal, directories: [] }),
});

export const FindCoordinator = api('FindCoordinator', {
  key: 10,
  versions: [0, 6],
  flexibleFrom: 3,
  request: { key: string.until(3), keyType: int8.since(1), keys: array(string).since(4) },
  reply: {
    throttleMs: throttleMs.since(1),
    errorCode: errorCode.until(3),
    errorMessage: nullableString.within(1, 3),
    nodeId: int32.or(-1).until(3),
    host: string.or('').until(3),
    port: int32.or(-1).until(3),
    coordinators: structs({
      key: string,
      nodeId: int32.or(-1),
      host: string.or(''),
      port: int32.or(-1),
      errorCode,
      errorMessage: nullableString,
    }).since(4),
  },
  refuse: ({ keys }, refusal) => ({ ...refusal, coordinators: keys.map((key) => ({ key, ...refusal })) }),
});
