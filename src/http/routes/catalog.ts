/** Streams, topics, partitions and consumer groups. */
import { z } from 'zod';
import type { OptionDescription, Options } from '../../protocol/records.js';
import { optionsOf, settingsToReset } from '../../protocol/topic-settings.js';
import { options, text, u32, u32Text, u64, u64Text } from '../inputs.js';
import { changesOf, patchFields } from '../patches.js';
import * as views from '../resource-views.js';
import { commandRoute, route, TOPIC } from '../route.js';
import { anyCase } from '../sdk-habits.js';
import { list } from '../views.js';

const STREAM = '/streams/:stream';
const GROUPS = `${TOPIC}/consumer-groups`;

const topicJson = z.object({
  name: text,
  compression_algorithm: anyCase(['none', 'gzip']).nullish(),
  message_expiry: u64.nullish(),
  max_topic_size: u64.nullish(),
  replication_factor: z.int().min(0).max(255).nullish(),
  options,
});
type TopicJson = z.output<typeof topicJson>;

const misplaced = z.never('This is a topic option: put it inside "options"').optional();
/** Other unknown fields are ignored, as Iggy does. Ignoring one of these would change what the topic keeps. */
const MISPLACED_OPTIONS = {
  cleanup: misplaced,
  compaction_min_age: misplaced,
  tombstone_retention: misplaced,
  key_header: misplaced,
};

/** Iggy 0.10 writes a number that is too large for JavaScript, such as "no limit", as digits. */
const limit = z.union([u64, u64Text]).nullish();
const topicPatch = topicJson
  .extend({ ...patchFields, name: text.optional(), message_expiry: limit, max_topic_size: limit })
  .loose();

function topicOptions(json: Omit<TopicJson, 'name'>): Options {
  const fromFields = new Map(
    optionsOf({
      compression: json.compression_algorithm ?? 'none',
      messageExpiry: json.message_expiry ?? 0,
      maxSizeBytes: json.max_topic_size ?? 0,
      replicationFactor: json.replication_factor ?? 0,
    }),
  );
  if (!json.compression_algorithm) fromFields.delete('compression_algorithm');
  return new Map([...fromFields, ...json.options]);
}

/** A setting that is left out keeps its value, and zero restores its default. */
function topicChanges(json: z.output<typeof topicPatch>, described: readonly OptionDescription[]) {
  const known = described.map(({ key }) => key).filter((key) => key !== 'partitions_count');
  const patch = changesOf(json, topicPatch, json.name === undefined ? undefined : known);
  const options = new Map([...topicOptions(json), ...patch.options]);
  const zeroed = settingsToReset(options).filter((key) => json[key] === 0);
  return {
    ...patch,
    name: json.name,
    options,
    resetOptions: [...new Set([...patch.resetOptions, ...zeroed])],
  };
}

/** Iggy's Rust SDK, which its other bindings wrap, is the one that states every setting. */
function isFromSdk(json: TopicJson): boolean {
  return [json.compression_algorithm, json.message_expiry, json.max_topic_size].every(
    (set) => set !== undefined,
  );
}

const named = z.object({ name: text, options });
const streamPatch = z.looseObject({ name: text.optional(), ...patchFields });

export const catalogRoutes = [
  commandRoute('GET /streams', { summary: 'List streams', reply: list(views.stream) }, () => ({
    kind: 'getStreams',
  })),
  commandRoute(
    'POST /streams',
    { summary: 'Create a stream', body: named, reply: views.streamDetails },
    ({ body }) => ({ kind: 'createStream', ...body }),
  ),
  commandRoute(`GET ${STREAM}`, { summary: 'Get a stream', reply: views.streamDetails }, ({ path }) => ({
    kind: 'getStream',
    ...path,
  })),
  commandRoute(`PUT ${STREAM}`, { summary: 'Update a stream', body: streamPatch }, ({ path, body }) => ({
    kind: 'updateStream',
    ...path,
    name: body.name,
    ...changesOf(body, streamPatch, body.name === undefined ? undefined : []),
  })),
  commandRoute(`DELETE ${STREAM}`, { summary: 'Delete a stream' }, ({ path }) => ({
    kind: 'deleteStream',
    ...path,
  })),
  commandRoute(`DELETE ${STREAM}/purge`, { summary: "Delete a stream's messages" }, ({ path }) => ({
    kind: 'purgeStream',
    ...path,
  })),

  commandRoute(`GET ${STREAM}/topics`, { summary: 'List topics', reply: list(views.topic) }, ({ path }) => ({
    kind: 'getTopics',
    ...path,
  })),
  commandRoute(
    `POST ${STREAM}/topics`,
    {
      summary: 'Create a topic',
      body: topicJson.extend({ partitions_count: u32.default(1), ...MISPLACED_OPTIONS }),
      reply: views.topicDetails,
    },
    ({ path, body }) => ({
      kind: 'createTopic',
      stream: path.stream,
      name: body.name,
      partitionCount: body.partitions_count,
      options: topicOptions(body),
      byOfficialSdk: isFromSdk(body),
    }),
  ),
  commandRoute(`GET ${TOPIC}`, { summary: 'Get a topic', reply: views.topicDetails }, ({ path }) => ({
    kind: 'getTopic',
    ...path,
  })),
  route(`PUT ${TOPIC}`, { summary: 'Update a topic', body: topicPatch }, async ({ path, body }, exchange) => {
    const described = await exchange.run({ kind: 'describeOptions', scope: 'topic' });
    return exchange.run({ kind: 'updateTopic', ...path, ...topicChanges(body, described) });
  }),
  commandRoute(`DELETE ${TOPIC}`, { summary: 'Delete a topic' }, ({ path }) => ({
    kind: 'deleteTopic',
    ...path,
  })),
  commandRoute(`DELETE ${TOPIC}/purge`, { summary: "Delete a topic's messages" }, ({ path }) => ({
    kind: 'purgeTopic',
    ...path,
  })),

  commandRoute(
    `POST ${TOPIC}/partitions`,
    { summary: 'Add partitions', body: z.object({ partitions_count: u32 }) },
    ({ path, body }) => ({ kind: 'createPartitions', ...path, count: body.partitions_count }),
  ),
  commandRoute(
    `DELETE ${TOPIC}/partitions`,
    { summary: 'Delete the last partitions', query: z.object({ partitions_count: u32Text }) },
    ({ path, query }) => ({ kind: 'deletePartitions', ...path, count: query.partitions_count }),
  ),
  commandRoute(
    `DELETE ${TOPIC}/partitions/:partitionId`,
    { summary: "Delete a partition's oldest segments", query: z.object({ segments_count: u32Text }) },
    ({ path, query }) => ({ kind: 'deleteSegments', ...path, count: query.segments_count }),
  ),

  commandRoute(
    `GET ${GROUPS}`,
    { summary: 'List consumer groups', reply: list(views.group) },
    ({ path }) => ({ kind: 'getGroups', ...path }),
  ),
  commandRoute(
    `POST ${GROUPS}`,
    { summary: 'Create a consumer group', body: z.object({ name: text }), reply: views.groupDetails },
    ({ path, body }) => ({ kind: 'createGroup', ...path, ...body }),
  ),
  commandRoute(
    `GET ${GROUPS}/:group`,
    { summary: 'Get a consumer group', reply: views.groupDetails },
    ({ path }) => ({ kind: 'getGroup', ...path }),
  ),
  commandRoute(`DELETE ${GROUPS}/:group`, { summary: 'Delete a consumer group' }, ({ path }) => ({
    kind: 'deleteGroup',
    ...path,
  })),
];
