/** Create, delete and grow topics, and describe and change their configs. */
import { optionsForNewTopic } from '../../core/topics/options.js';
import { Right } from '../../core/users/rights.js';
import type { CoordinatorView } from '../../core/view.js';
import type { Brokers } from '../brokers.js';
import { answering, eachInTurn, type Handler, type KafkaCall } from '../handler.js';
import type { RequestOf } from '../wire/api.js';
import { KafkaError, refuse } from '../wire/errors.js';
import {
  AlterConfigs,
  CreatePartitions,
  CreateTopics,
  DeleteTopics,
  DescribeConfigs,
  IncrementalAlterConfigs,
} from '../wire/topic-apis.js';
import type { TopicAdmin } from './admin.js';
import {
  ConfigSource,
  checkConfigName,
  checkedConfigs,
  type DescribedConfig,
  describeConfigs,
  type Written,
} from './configs.js';
import type { TopicNames } from './names.js';

const ResourceType = { topic: 2, broker: 4 } as const;
const Operation = { set: 0, delete: 1, append: 2, subtract: 3 } as const;
const MAX_REPLICATION_FACTOR = 255;
/** Each is some kilobytes of a reply that is built at once. */
const MAX_DESCRIBED = 16_384;

export interface TopicParts {
  readonly view: CoordinatorView;
  readonly names: TopicNames;
  readonly admin: TopicAdmin;
  readonly brokers: Brokers;
}

type Resource = Pick<RequestOf<typeof AlterConfigs>['resources'][number], 'resourceType' | 'resourceName'>;
type Edits = RequestOf<typeof IncrementalAlterConfigs>['resources'][number]['configs'];

function edited(written: Written, edits: Edits): Written {
  const values = new Map<string, string | null>(Object.entries(written));
  for (const { name, operation, value } of edits) {
    checkConfigName(name);
    if (operation === Operation.set) values.set(name, value);
    else if (operation === Operation.delete) values.delete(name);
    else if (
      name !== 'cleanup.policy' ||
      (operation !== Operation.append && operation !== Operation.subtract)
    )
      refuse('invalidConfig', `The config ${name} can only be set or deleted.`);
    else {
      const wordsOf = (text: string) => text.split(',').map((word) => word.trim());
      const given = wordsOf(value ?? '');
      const others = wordsOf(values.get(name) ?? 'delete').filter((word) => !given.includes(word));
      values.set(name, (operation === Operation.append ? [...others, ...given] : others).join());
    }
  }
  return checkedConfigs(Array.from(values, ([name, value]) => ({ name, value })));
}

/** The defaults of new topics, under the names that Kafka's brokers have for them. */
function brokerConfigs({ config }: CoordinatorView, nodeId: number): DescribedConfig[] {
  const { kafka } = config.values;
  const ofTopic = describeConfigs(optionsForNewTopic(new Map(), false, config), 1);
  const defaultOf = (name: string) => ofTopic.find((one) => one.name === name)?.value;
  return Object.entries({
    'broker.id': nodeId,
    'node.id': nodeId,
    'auto.create.topics.enable': kafka.auto_create_topics,
    'delete.topic.enable': true,
    'num.partitions': kafka.default_partitions,
    'group.initial.rebalance.delay.ms': kafka.initial_rebalance_delay,
    'socket.request.max.bytes': config.limits.maxFrameBytes,
    'log.cleanup.policy': defaultOf('cleanup.policy'),
    'log.retention.ms': defaultOf('retention.ms'),
    'log.retention.bytes': defaultOf('retention.bytes'),
    'log.segment.bytes': defaultOf('segment.bytes'),
    'log.message.timestamp.type': defaultOf('message.timestamp.type'),
  }).map(([name, value]) => ({
    name,
    value: String(value),
    source: ConfigSource.brokerFile,
    isReadOnly: true,
  }));
}

export function topicHandlers({ view, names, admin, brokers }: TopicParts): Handler[] {
  /** Galgo places the copies itself, but what is asked for must make sense. */
  const checkAssignments = (assignments: readonly { nodeIds: readonly number[] }[]) => {
    const count = assignments[0]?.nodeIds.length;
    for (const { nodeIds } of assignments) {
      if (
        count === 0 ||
        nodeIds.length !== count ||
        new Set(nodeIds).size !== count ||
        !nodeIds.every((id) => brokers.has(id))
      )
        refuse(
          'invalidReplicaAssignment',
          'Each partition needs the same number of different brokers, all of this cluster.',
        );
    }
  };

  const configsOf = ({ client }: KafkaCall<unknown>, { resourceType, resourceName }: Resource) => {
    if (resourceType === ResourceType.broker) {
      if (!brokers.mayInspect(client))
        refuse('clusterAuthorizationFailed', 'This user lacks the readServers permission.');
      return resourceName === '' ? [] : brokerConfigs(view, brokers.selfId);
    }
    if (resourceType !== ResourceType.topic)
      refuse('invalidRequest', 'Only topics and brokers have configs.');
    const topic = names.find(client, { name: resourceName }, Right.pollOrSendMessages);
    if ('errorCode' in topic) throw new KafkaError(topic);
    return describeConfigs(topic.entry.options, topic.partitions.length);
  };

  const alter = async <Asked extends Resource>(
    { resources, validatesOnly }: { resources: readonly Asked[]; validatesOnly: boolean },
    call: KafkaCall<unknown>,
    change: (written: Written, asked: Asked) => Written,
  ) => ({
    resources: await eachInTurn(call, resources, async (asked) => {
      if (asked.resourceType !== ResourceType.topic)
        refuse(
          'invalidRequest',
          "Only a topic's configs can be changed. A broker has its own in server.toml.",
        );
      await admin.configure(
        call.client,
        asked.resourceName,
        (written) => change(written, asked),
        validatesOnly,
      );
      return {};
    }),
  });

  return [
    answering(CreateTopics, async ({ topics, validatesOnly }, call) => ({
      topics: await eachInTurn(
        call,
        topics.map(({ name, ...asked }) => ({ name, asked })),
        async ({ name, asked }) => {
          const { assignments } = asked;
          if (assignments.length > 0 && (asked.partitionCount !== -1 || asked.replicationFactor !== -1))
            refuse(
              'invalidRequest',
              'Give assignments, or numbers of partitions and replicas, but not both.',
            );
          checkAssignments(assignments);
          const orDefault = (count: number) => (count === -1 ? undefined : count);
          const partitionCount = assignments.length || orDefault(asked.partitionCount);
          const replicationFactor = assignments[0]?.nodeIds.length ?? orDefault(asked.replicationFactor);
          if ((partitionCount ?? 1) < 1) refuse('invalidPartitions', 'A topic needs at least one partition.');
          if (
            replicationFactor !== undefined &&
            (replicationFactor < 1 || replicationFactor > MAX_REPLICATION_FACTOR)
          )
            refuse(
              'invalidReplicationFactor',
              `A replication factor is from 1 to ${MAX_REPLICATION_FACTOR}.`,
            );
          const wanted = { name, partitionCount, replicationFactor, configs: checkedConfigs(asked.configs) };
          const created = await admin.create(call.client, wanted, validatesOnly);
          const entry = names.named(name);
          const copyCount = entry && brokers.leadershipOf(entry, 0).replicas.length;
          const configs = describeConfigs(created.options, created.partitionCount);
          return { ...created, replicationFactor: copyCount ?? replicationFactor ?? 1, configs };
        },
      ),
    })),

    answering(DeleteTopics, async (request, call) => ({
      topics: await eachInTurn(call, [...request.topics, ...request.names.map((name) => ({ name }))], (ref) =>
        admin.delete(call.client, ref),
      ),
    })),

    answering(CreatePartitions, async ({ topics, validatesOnly }, call) => ({
      topics: await eachInTurn(call, topics, async ({ name, partitionCount, assignments }) => {
        await admin.grow(call.client, name, partitionCount, validatesOnly, (count) => {
          if (assignments?.length && assignments.length !== count)
            refuse(
              'invalidReplicaAssignment',
              `There must be an assignment for each of the ${count} new partitions.`,
            );
          checkAssignments(assignments ?? []);
        });
        return {};
      }),
    })),

    answering(DescribeConfigs, async ({ resources, wantsSynonyms }, call) => {
      if (resources.length > MAX_DESCRIBED)
        refuse('invalidRequest', `Describe ${MAX_DESCRIBED} resources at most at a time.`);
      return {
        resources: await eachInTurn(call, resources, async (asked) => ({
          configs: configsOf(call, asked)
            .filter(({ name }) => !asked.names?.length || asked.names.includes(name))
            .map((config) => ({
              ...config,
              isDefault: config.source === ConfigSource.byDefault,
              synonyms: wantsSynonyms ? [config] : [],
            })),
        })),
      };
    }),

    answering(AlterConfigs, (request, call) =>
      alter(request, call, (_, { configs }) => checkedConfigs(configs.filter(({ value }) => value !== null))),
    ),
    answering(IncrementalAlterConfigs, (request, call) =>
      alter(request, call, (written, { configs }) => edited(written, configs)),
    ),
  ];
}
