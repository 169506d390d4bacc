/** Streams, topics and groups in the shapes of Iggy 0.8 to 0.10 at once: each ignores the others' fields. */
import type * as Records from '../protocol/records.js';
import { KIND_NAMES } from './header-json.js';
import { boolean, byteSize, type Field, integer, keyed, list, record, string, via } from './views.js';

type Fields<T> = Readonly<Record<string, Field<T>>>;

function optionText({ value }: Records.OptionValue): string {
  if (value instanceof Uint8Array) return Buffer.from(value).toString('hex');
  return value === Infinity ? integer.write(value) : String(value);
}

function optionRows({ options, defaultedOptions }: Records.ResourceOptions) {
  return [...new Map([...defaultedOptions, ...options])].map(([key, option]) => ({
    key,
    value: optionText(option),
    kind: KIND_NAMES[option.kind],
    explicit: options.has(key),
  }));
}

type OptionRow = ReturnType<typeof optionRows>[number];

export const resourceOptions = via(
  optionRows,
  keyed(
    (row) => row.key,
    record<OptionRow>({ value: ['value', string], kind: ['kind', string], explicit: ['explicit', boolean] }),
  ),
);

const stored = {
  id: ['id', integer],
  created_at: ['createdAt', integer],
  size: ['sizeBytes', byteSize],
  messages_count: ['messageCount', integer],
} as const;

const topicFields = {
  ...stored,
  name: ['name', string],
  message_expiry: ['messageExpiry', integer],
  compression_algorithm: ['compression', string],
  max_topic_size: ['maxSizeBytes', integer],
  replication_factor: ['replicationFactor', integer],
  partitions_count: ['partitionCount', integer],
  options: resourceOptions,
} satisfies Fields<Records.Topic>;

export const partitionContext = record<Records.PartitionContext>({
  incarnation: ['incarnation', integer],
  owner_generation: ['ownerGeneration', integer],
  metadata_op: ['metadataCommit', integer],
});

const partition = record<Records.PartitionDetails>({
  ...stored,
  segments_count: ['segmentCount', integer],
  current_offset: ['currentOffset', integer],
  context: ['context', partitionContext],
  members: ['replicaIds', list(integer)],
  in_sync_members: ['inSyncReplicaIds', list(integer)],
});

export const topic = record<Records.Topic>(topicFields);
export const topicDetails = record<Records.TopicDetails>({
  ...topicFields,
  partitions: ['partitions', list(partition)],
});

const streamFields = {
  ...stored,
  name: ['name', string],
  topics_count: ['topicCount', integer],
  options: resourceOptions,
} satisfies Fields<Records.Stream>;

export const stream = record<Records.Stream>(streamFields);
export const streamDetails = record<Records.StreamDetails>({
  ...streamFields,
  topics: ['topics', list(topic)],
});

const groupFields = {
  id: ['id', integer],
  name: ['name', string],
  partitions_count: ['partitionCount', integer],
  members_count: ['memberCount', integer],
} satisfies Fields<Records.Group>;

const member = record<Records.GroupMember>({
  id: ['id', integer],
  partitions_count: via(({ partitionIds }) => partitionIds.length, integer),
  partitions: ['partitionIds', list(integer)],
});

export const group = record<Records.Group>(groupFields);
export const groupDetails = record<Records.GroupDetails>({
  ...groupFields,
  members: ['members', list(member)],
});
