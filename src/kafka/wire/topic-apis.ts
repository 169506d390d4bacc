/** The requests that administer topics. */
import { api } from './api.js';
import {
  array,
  bool,
  errorCode,
  int8,
  int16,
  int32,
  NO_UUID,
  nullableArray,
  nullableString,
  string,
  struct,
  structs,
  throttleMs,
  uuid,
} from './fields.js';

const config = { name: string, value: nullableString };
const resource = { resourceType: int8, resourceName: string };

const each = <Named, Outcome>(named: readonly Named[], outcome: Outcome) =>
  named.map((one) => ({ ...one, ...outcome }));

export const CreateTopics = api('CreateTopics', {
  key: 19,
  versions: [0, 7],
  flexibleFrom: 5,
  request: {
    topics: structs({
      name: string,
      partitionCount: int32,
      replicationFactor: int16,
      assignments: structs({ partitionId: int32, nodeIds: array(int32) }),
      configs: structs(config),
    }),
    timeoutMs: int32,
    validatesOnly: bool.since(1),
  },
  reply: {
    throttleMs: throttleMs.since(2),
    topics: structs({
      name: string,
      topicId: uuid.or(NO_UUID).since(7),
      errorCode,
      errorMessage: nullableString.since(1),
      partitionCount: int32.or(-1).since(5),
      replicationFactor: int16.or(-1).since(5),
      configs: nullableArray(
        struct({ ...config, isReadOnly: bool, source: int8, isSensitive: bool.or(false) }),
      ).since(5),
    }),
  },
  refuse: ({ topics }, refusal) => ({ topics: topics.map(({ name }) => ({ name, ...refusal })) }),
});

export const DeleteTopics = api('DeleteTopics', {
  key: 20,
  versions: [0, 6],
  flexibleFrom: 4,
  request: {
    topics: structs({ name: nullableString, topicId: uuid.or(NO_UUID) }).since(6),
    names: array(string).until(5),
    timeoutMs: int32,
  },
  reply: {
    throttleMs: throttleMs.since(1),
    topics: structs({
      name: nullableString,
      topicId: uuid.or(NO_UUID).since(6),
      errorCode,
      errorMessage: nullableString.since(5),
    }),
  },
  refuse: ({ topics, names }, refusal) => ({
    topics: each([...topics, ...names.map((name) => ({ name }))], refusal),
  }),
});

export const CreatePartitions = api('CreatePartitions', {
  key: 37,
  versions: [0, 3],
  flexibleFrom: 2,
  request: {
    topics: structs({
      name: string,
      partitionCount: int32,
      assignments: nullableArray(struct({ nodeIds: array(int32) })),
    }),
    timeoutMs: int32,
    validatesOnly: bool,
  },
  reply: { throttleMs, topics: structs({ name: string, errorCode, errorMessage: nullableString }) },
  refuse: ({ topics }, refusal) => ({ topics: each(topics, refusal) }),
});

export const DescribeConfigs = api('DescribeConfigs', {
  key: 32,
  versions: [0, 4],
  flexibleFrom: 4,
  request: {
    resources: structs({ ...resource, names: nullableArray(string) }),
    wantsSynonyms: bool.since(1),
    wantsDocumentation: bool.since(3),
  },
  reply: {
    throttleMs,
    resources: structs({
      errorCode,
      errorMessage: nullableString,
      ...resource,
      configs: structs({
        ...config,
        isReadOnly: bool,
        isDefault: bool.until(0),
        source: int8.since(1),
        isSensitive: bool.or(false),
        synonyms: structs({ ...config, source: int8 }).since(1),
        type: int8.or(0).since(3),
        documentation: nullableString.since(3),
      }).or([]),
    }),
  },
  refuse: ({ resources }, refusal) => ({ resources: each(resources, refusal) }),
});

const altered = { throttleMs, resources: structs({ errorCode, errorMessage: nullableString, ...resource }) };

export const AlterConfigs = api('AlterConfigs', {
  key: 33,
  versions: [0, 2],
  flexibleFrom: 2,
  request: { resources: structs({ ...resource, configs: structs(config) }), validatesOnly: bool },
  reply: altered,
  refuse: ({ resources }, refusal) => ({ resources: each(resources, refusal) }),
});

export const IncrementalAlterConfigs = api('IncrementalAlterConfigs', {
  key: 44,
  versions: [0, 1],
  flexibleFrom: 1,
  request: {
    resources: structs({
      ...resource,
      configs: structs({ name: string, operation: int8, value: nullableString }),
    }),
    validatesOnly: bool,
  },
  reply: altered,
  refuse: ({ resources }, refusal) => ({ resources: each(resources, refusal) }),
});
