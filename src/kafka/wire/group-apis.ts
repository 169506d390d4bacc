/** The requests that go to a group's coordinator. */
import { api, eachPartition } from './api.js';
import { authorizedOperations } from './broker-apis.js';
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
  nullableArray,
  nullableString,
  string,
  struct,
  structs,
  throttleMs,
} from './fields.js';

/** How a consumer's metadata begins in every version. It is never flexible. */
export const Subscription = struct({ version: int16, topics: array(string) });

export const JoinGroup = api('JoinGroup', {
  key: 11,
  versions: [0, 9],
  flexibleFrom: 6,
  request: {
    groupId: string,
    sessionTimeoutMs: int32,
    rebalanceTimeoutMs: int32.or(-1).since(1),
    memberId: string,
    instanceId: nullableString.since(5),
    protocolType: string,
    protocols: structs({ name: string, metadata: bytes }),
    reason: nullableString.since(8),
  },
  reply: {
    throttleMs: throttleMs.since(2),
    errorCode,
    generation: int32.or(-1),
    protocolType: nullableString.since(7),
    protocolName: string.or(''),
    leaderId: string.or(''),
    skipsAssignment: bool.or(false).since(9),
    memberId: string,
    members: structs({ memberId: string, instanceId: nullableString.since(5), metadata: bytes }).or([]),
  },
  refuse: ({ memberId }, refusal) => ({ ...refusal, memberId }),
});

const member = { groupId: string, generation: int32, memberId: string, instanceId: nullableString.since(3) };
const protocol = { protocolType: nullableString.since(5), protocolName: nullableString.since(5) };

export const SyncGroup = api('SyncGroup', {
  key: 14,
  versions: [0, 5],
  flexibleFrom: 4,
  request: { ...member, ...protocol, assignments: structs({ memberId: string, assignment: bytes }) },
  reply: { throttleMs: throttleMs.since(1), errorCode, ...protocol, assignment: bytes.or(NO_BYTES) },
  refuse: (_, refusal) => refusal,
});

export const Heartbeat = api('Heartbeat', {
  key: 12,
  versions: [0, 4],
  flexibleFrom: 4,
  request: member,
  reply: { throttleMs: throttleMs.since(1), errorCode },
  refuse: (_, refusal) => refusal,
});

export const LeaveGroup = api('LeaveGroup', {
  key: 13,
  versions: [0, 5],
  flexibleFrom: 4,
  request: {
    groupId: string,
    memberId: string.until(2),
    members: structs({ memberId: string, instanceId: nullableString, reason: nullableString.since(5) }).since(
      3,
    ),
  },
  reply: {
    throttleMs: throttleMs.since(1),
    errorCode,
    members: structs({ memberId: string, instanceId: nullableString, errorCode }).or([]).since(3),
  },
  refuse: (_, refusal) => refusal,
});

const partitionOutcomes = structs({ name: string, partitions: structs({ partitionId: int32, errorCode }) });

export const OffsetCommit = api('OffsetCommit', {
  key: 8,
  versions: [0, 9],
  flexibleFrom: 8,
  request: {
    groupId: string,
    generation: int32.or(-1).since(1),
    memberId: string.since(1),
    instanceId: nullableString.since(7),
    retentionMs: int64.or(-1).within(2, 4),
    topics: structs({
      name: string,
      partitions: structs({
        partitionId: int32,
        nextOffset: int64,
        leaderEpoch: int32.or(-1).since(6),
        committedAtMs: int64.or(-1).within(1, 1),
        metadata: nullableString,
      }),
    }),
  },
  reply: { throttleMs: throttleMs.since(3), topics: partitionOutcomes },
  refuse: ({ topics }, refusal) => ({ topics: eachPartition(topics, refusal) }),
});

const askedTopics = nullableArray(struct({ name: string, partitionIds: array(int32) }));
const storedTopics = structs({
  name: string,
  partitions: structs({
    partitionId: int32,
    nextOffset: int64.or(-1),
    leaderEpoch: int32.or(-1).since(5),
    metadata: string.or(''),
    errorCode,
  }),
}).or([]);

export const OffsetFetch = api('OffsetFetch', {
  key: 9,
  versions: [0, 8],
  flexibleFrom: 6,
  request: {
    groupId: string.until(7),
    topics: askedTopics.until(7),
    groups: structs({ groupId: string, topics: askedTopics }).since(8),
    requiresStable: bool.since(7),
  },
  reply: {
    throttleMs: throttleMs.since(3),
    topics: storedTopics.until(7),
    errorCode: errorCode.within(2, 7),
    groups: structs({ groupId: string, topics: storedTopics, errorCode }).or([]).since(8),
  },
  refuse: ({ topics, groups }, refusal) => ({
    ...refusal,
    // Until version 2, only partitions could carry an error.
    topics: (topics ?? []).map(({ name, partitionIds }) => ({
      name,
      partitions: partitionIds.map((partitionId) => ({ partitionId, ...refusal })),
    })),
    groups: groups.map(({ groupId }) => ({ groupId, ...refusal })),
  }),
});

export const OffsetDelete = api('OffsetDelete', {
  key: 47,
  versions: [0, 0],
  flexibleFrom: Infinity,
  request: {
    groupId: string,
    topics: structs({ name: string, partitions: structs({ partitionId: int32 }) }),
  },
  reply: { errorCode, throttleMs, topics: partitionOutcomes.or([]) },
  refuse: (_, refusal) => refusal,
});

export const DescribeGroups = api('DescribeGroups', {
  key: 15,
  versions: [0, 5],
  flexibleFrom: 5,
  request: { groupIds: array(string), wantsOperations: bool.since(3) },
  reply: {
    throttleMs: throttleMs.since(1),
    groups: structs({
      errorCode,
      groupId: string,
      state: string.or(''),
      protocolType: string.or(''),
      protocolName: string.or(''),
      members: structs({
        memberId: string,
        instanceId: nullableString.since(4),
        clientId: string,
        host: string,
        metadata: bytes,
        assignment: bytes,
      }).or([]),
      authorizedOperations: authorizedOperations.since(3),
    }),
  },
  refuse: ({ groupIds }, refusal) => ({ groups: groupIds.map((groupId) => ({ groupId, ...refusal })) }),
});

export const ListGroups = api('ListGroups', {
  key: 16,
  versions: [0, 5],
  flexibleFrom: 3,
  request: { states: array(string).since(4), types: array(string).since(5) },
  reply: {
    throttleMs: throttleMs.since(1),
    errorCode,
    groups: structs({
      groupId: string,
      protocolType: string,
      state: string.since(4),
      type: string.or('classic').since(5),
    }).or([]),
  },
  refuse: (_, refusal) => refusal,
});

export const DeleteGroups = api('DeleteGroups', {
  key: 42,
  versions: [0, 2],
  flexibleFrom: 2,
  request: { groupIds: array(string) },
  reply: { throttleMs, groups: structs({ groupId: string, errorCode }) },
  refuse: ({ groupIds }, refusal) => ({ groups: groupIds.map((groupId) => ({ groupId, ...refusal })) }),
});

/** They are not offered. Enough is laid out to refuse a client that sends one all the same. */
const newerHeartbeat = (name: string, key: number) =>
  api(name, {
    key,
    versions: [0, 1],
    advertisedFrom: null,
    flexibleFrom: 0,
    request: {},
    reply: {
      throttleMs,
      errorCode,
      errorMessage: nullableString,
      memberId: nullableString,
      memberEpoch: int32.or(-1),
      heartbeatIntervalMs: int32.or(0),
      hasAssignment: int8.or(-1),
    },
    refuse: (_, refusal) => refusal,
  });

export const ConsumerGroupHeartbeat = newerHeartbeat('ConsumerGroupHeartbeat', 68);
export const ShareGroupHeartbeat = newerHeartbeat('ShareGroupHeartbeat', 76);
