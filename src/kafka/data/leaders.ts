/** Finds the partitions that a request names, where this node leads them. */
import type { Client } from '../../core/clients/client.js';
import type { LiveTopic } from '../../core/topics/live-topic.js';
import type { Right } from '../../core/users/rights.js';
import type { CoordinatorView } from '../../core/view.js';
import type { Partition } from '../../shards/partitions.js';
import { ordinalOfEpoch } from '../../shards/roles.js';
import type { KafkaHost, TopicRef } from '../handler.js';
import { type Refusal, refusal, refusalOf } from '../wire/errors.js';

export interface PartitionRef {
  readonly partitionId: number;
  /** The one that the client believes to be current, or -1. */
  readonly currentLeaderEpoch?: number;
}

/** What Metadata tells clients. */
export function leaderEpochOf({ cluster }: CoordinatorView, topic: LiveTopic, partitionId: number): number {
  if (cluster === undefined) return topic.partition(partitionId).log.leaderEpoch;
  const { streamId, id: topicId } = topic.entry;
  return ordinalOfEpoch(cluster.leadershipOf({ streamId, topicId, partitionId }).epoch);
}

/** It holds writes, in order, until it can take them. Refusing a producer's first and taking its second would swap them. */
export function writablePartition(
  { cluster }: CoordinatorView,
  topic: LiveTopic | Refusal,
  partitionId: number,
): Partition | Refusal {
  if ('errorCode' in topic) return topic;
  const log = topic.partitions[partitionId]?.log;
  if (log === undefined)
    return refusal('unknownTopicOrPartition', `The topic has no partition ${partitionId}.`);
  const { streamId, id: topicId } = topic.entry;
  if (cluster && cluster.leadershipOf({ streamId, topicId, partitionId }).leader !== cluster.selfId)
    return refusal('notLeaderOrFollower', 'This node does not lead the partition.');
  return log;
}

/** This node's copy, once its offsets are real. Told of an end that is too early, a consumer would give up its position. */
export function readablePartition(
  view: CoordinatorView,
  topic: LiveTopic | Refusal,
  { partitionId, currentLeaderEpoch = -1 }: PartitionRef,
): Partition | Refusal {
  const led = writablePartition(view, topic, partitionId);
  if ('errorCode' in led) return led;
  const log = led.local ?? led;
  if (log.leaderEpoch === 0) return refusal('notLeaderOrFollower', 'The partition is not open for reading.');
  if (currentLeaderEpoch < 0) return log;
  const epoch = leaderEpochOf(view, topic as LiveTopic, partitionId);
  // The client then asks where its epoch ended, and so learns whether the log was cut.
  if (currentLeaderEpoch < epoch) return refusal('fencedLeaderEpoch', `The leader's epoch is now ${epoch}.`);
  // A lone node has no news to wait for. Its client knew the directory before a restore.
  if (currentLeaderEpoch > epoch && view.cluster)
    return refusal('unknownLeaderEpoch', `This node has not heard of epoch ${currentLeaderEpoch} yet.`);
  return log;
}

/** Gives each partition of a request what `answer` makes of it, or the reason why not. */
export function answerPartitions<Wanted extends PartitionRef, Answer>(
  { view, topics }: KafkaHost,
  client: Client,
  right: Right,
  wantedTopics: readonly (TopicRef & { readonly name: string; readonly partitions: readonly Wanted[] })[],
  answer: (log: Partition, wanted: Wanted, topic: LiveTopic) => Promise<Answer>,
) {
  return Promise.all(
    wantedTopics.map(async (ref) => {
      const topic = topics.find(client, ref, right);
      const partitions = ref.partitions.map(async (wanted) => {
        const log = readablePartition(view, topic, wanted);
        const outcome =
          'errorCode' in log ? log : await answer(log, wanted, topic as LiveTopic).catch(refusalOf);
        return { partitionId: wanted.partitionId, ...outcome };
      });
      return { name: ref.name, partitions: await Promise.all(partitions) };
    }),
  );
}
