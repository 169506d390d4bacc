/** What clients ask in order to find their way: versions, brokers, topics and coordinators. */
import type { Client } from '../core/clients/client.js';
import type { LiveTopic } from '../core/topics/live-topic.js';
import { Right } from '../core/users/rights.js';
import { leaderEpochOf } from './data/leaders.js';
import { answering, type Handler, type KafkaCall, type TopicRef } from './handler.js';
import type { TopicParts } from './topics/handlers.js';
import type { Api } from './wire/api.js';
import {
  ApiVersions,
  DescribeCluster,
  DescribeLogDirs,
  FindCoordinator,
  Metadata,
} from './wire/broker-apis.js';
import { ErrorCode, type Refusal, refusal, refusalOf, refuse } from './wire/errors.js';
import { NO_UUID } from './wire/fields.js';

/** Each costs a sync of the catalog. The client is told to ask again for the rest. */
const MAX_CREATIONS_A_REQUEST = 100;
const KeyType = { group: 0, transaction: 1 } as const;
const BROKER_ENDPOINTS = 1;

/** Bits of a set of Kafka's ACL operations. */
export const Acl = {
  read: 1 << 3,
  write: 1 << 4,
  create: 1 << 5,
  delete: 1 << 6,
  alter: 1 << 7,
  describe: 1 << 8,
  describeConfigs: 1 << 10,
  alterConfigs: 1 << 11,
  idempotentWrite: 1 << 12,
} as const;

const TOPIC_OPERATIONS = [
  [Right.pollOrSendMessages, Acl.describe | Acl.describeConfigs],
  [Right.pollMessages, Acl.read],
  [Right.sendMessages, Acl.write],
  [Right.manageTopic, Acl.create | Acl.delete | Acl.alter | Acl.alterConfigs],
] as const;

export function versionsHandler(served: readonly Api[]): Handler {
  const apis = [ApiVersions, ...served]
    .flatMap(({ key, versions: [first, maxVersion], advertisedFrom = first }) =>
      advertisedFrom === null ? [] : { key, minVersion: advertisedFrom, maxVersion },
    )
    .sort((one, other) => one.key - other.key);
  return answering(ApiVersions, ({ softwareName }, { session }) => {
    session.isJavaClient = softwareName === 'apache-kafka-java';
    return { apis };
  });
}

/** librdkafka retries any error but that of authorization, and on that one Java's client drops the message. */
function refuseTransactions({ session }: KafkaCall<unknown>): never {
  const code = session.isJavaClient ? 'invalidRequest' : 'transactionalIdAuthorizationFailed';
  refuse(code, 'Galgo has no transactions. Leave transactional.id unset.');
}

export function metadataHandlers({ view, names, admin, brokers }: TopicParts): Handler[] {
  const clusterOperations = (client: Client) =>
    Acl.describe | Acl.idempotentWrite | (brokers.mayInspect(client) ? Acl.describeConfigs : 0);

  const topicOperations = (client: Client, { entry }: LiveTopic) =>
    TOPIC_OPERATIONS.reduce(
      (all, [right, bits]) => (names.allows(client, entry, right) ? all | bits : all),
      0,
    );

  const describePartitions = (topic: LiveTopic, upIds: ReadonlySet<number>) =>
    topic.partitions.map(({ id }) => {
      const { leader = -1, replicas, inSync } = brokers.leadershipOf(topic.entry, id);
      const isLed = upIds.has(leader);
      return {
        errorCode: isLed ? ErrorCode.none : ErrorCode.leaderNotAvailable,
        partitionId: id,
        leaderId: isLed ? leader : -1,
        leaderEpoch: leaderEpochOf(view, topic, id),
        replicas,
        inSync,
        offline: replicas.filter((nodeId) => !upIds.has(nodeId)),
      };
    });

  /** Returns why each topic that is still missing was not created. */
  const createMissing = async (client: Client, refs: readonly TopicRef[]) => {
    const refusals = new Map<string | null, Refusal>();
    let count = 0;
    for (const { name, topicId } of refs) {
      if (
        name === null ||
        topicId !== NO_UUID ||
        names.objectionTo(name) ||
        names.named(name) ||
        !admin.mayCreate(client, name)
      )
        continue;
      const again = refusal('leaderNotAvailable', 'The topic is being created.');
      if (++count > MAX_CREATIONS_A_REQUEST) refusals.set(name, again);
      else {
        await admin.create(client, { name }).catch((error) => {
          const why = refusalOf(error);
          if (why.errorCode === ErrorCode.topicAlreadyExists) return;
          view.logger.warn({ topic: name }, `Cannot create a topic for a Kafka client. ${why.errorMessage}`);
          refusals.set(name, why.errorCode === ErrorCode.requestTimedOut ? again : why);
        });
      }
    }
    return refusals;
  };

  const findCoordinator = (
    call: KafkaCall<unknown>,
    keyType: number,
    key: string,
    up: ReturnType<typeof brokers.all>,
  ) => {
    if (keyType === KeyType.transaction) return refuseTransactions(call);
    if (keyType !== KeyType.group) return refusal('invalidRequest', 'Galgo has no share groups.');
    const nodeId = brokers.coordinatorOf(key);
    return (
      up.find((broker) => broker.nodeId === nodeId) ??
      refusal('coordinatorNotAvailable', "The group's node is not up, or has kafka.enabled off.")
    );
  };

  const upBrokers = (client: Client) => brokers.all(client).filter(({ isFenced }) => !isFenced);

  return [
    answering(Metadata, async (request, { client, version }) => {
      const wantsAll = request.topics === null || (version === 0 && request.topics.length === 0);
      // A name that is given many times must not multiply the reply.
      const refs = [
        ...new Map(
          request.topics?.map((ref) => [ref.topicId === NO_UUID ? ref.name : ` ${ref.topicId}`, ref]),
        ).values(),
      ];
      const creates = request.allowsCreation && view.config.values.kafka.auto_create_topics;
      const refusals = creates ? await createMissing(client, refs) : undefined;
      const up = upBrokers(client);
      const upIds = new Set(up.map(({ nodeId }) => nodeId));
      const describe = (topic: LiveTopic, name: string | null) => ({
        name: name || names.nameOf(topic.entry),
        topicId: topic.entry.identity,
        partitions: describePartitions(topic, upIds),
        authorizedOperations: request.wantsTopicOperations ? topicOperations(client, topic) : undefined,
      });
      const topics = wantsAll
        ? view.topics
            .all()
            .flatMap((topic) =>
              names.allows(client, topic.entry, Right.pollOrSendMessages) ? describe(topic, null) : [],
            )
        : refs.map((ref) => {
            const found = names.find(client, ref, Right.pollOrSendMessages);
            if (!('errorCode' in found)) return describe(found, ref.topicId === NO_UUID ? ref.name : null);
            return {
              ...ref,
              name: ref.name ?? (version < 12 ? '' : null),
              ...(refusals?.get(ref.name) ?? found),
            };
          });
      return {
        brokers: up,
        clusterId: brokers.clusterId,
        // Any node takes any change.
        controllerId: brokers.selfId,
        topics,
        clusterOperations: request.wantsClusterOperations ? clusterOperations(client) : undefined,
      };
    }),

    answering(DescribeCluster, ({ endpointType, wantsFenced, wantsOperations }, { client }) => {
      if (endpointType !== BROKER_ENDPOINTS)
        refuse('unsupportedEndpointType', 'Galgo has no controllers apart from its brokers.');
      return {
        clusterId: brokers.clusterId,
        controllerId: brokers.selfId,
        brokers: wantsFenced ? brokers.all(client) : upBrokers(client),
        authorizedOperations: wantsOperations ? clusterOperations(client) : undefined,
      };
    }),

    answering(DescribeLogDirs, (request, { client }) => {
      if (!brokers.mayInspect(client))
        refuse('clusterAuthorizationFailed', 'This user lacks the readServers permission.');
      const asked =
        request.topics &&
        new Map(request.topics.map(({ name, partitionIds }) => [names.named(name), new Set(partitionIds)]));
      const topics = view.topics.all().flatMap(({ entry, partitions: all }) => {
        const partitions = all
          .filter(
            ({ id }) =>
              (asked === null || asked.get(entry)?.has(id)) &&
              brokers.leadershipOf(entry, id).replicas.includes(brokers.selfId),
          )
          .map(({ id, log }) => ({ partitionId: id, sizeBytes: (log.local ?? log).sizeBytes }));
        return partitions.length > 0 ? { name: names.nameOf(entry), partitions } : [];
      });
      return { directories: [{ path: view.config.system.path, topics }] };
    }),

    answering(FindCoordinator, ({ key, keys, keyType }, call) => {
      const up = upBrokers(call.client);
      return {
        ...findCoordinator(call, keyType, key, up),
        coordinators: keys.map((each) => ({ key: each, ...findCoordinator(call, keyType, each, up) })),
      };
    }),
  ];
}
