import type { Commands } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import { refreshFigures } from '../figures.js';
import type { LiveTopic } from '../topics/live-topic.js';
import { isCompacted, optionValue } from '../topics/options.js';
import { Right } from '../users/rights.js';
import type { CoordinatorView } from '../view.js';
import { checkCount, Limits } from './checks.js';
import { blocking, type Entries, exclusive, immediate } from './entry.js';
import { idsOf, topicOf } from './lookup.js';

function checkRequestedCount(count: number): void {
  checkCount(count, Limits.partitionsPerRequest, 'partitions in one request', 'tooManyPartitions');
}

export function checkRoomForPartitions(view: CoordinatorView, count: number): void {
  checkRequestedCount(count);
  const { maxPartitions } = view.config.limits;
  const what = 'partitions (limits.max_partitions)';
  checkCount(view.topics.partitionCount + count, maxPartitions, what, 'partitionsLimitReached');
}

function topicToResize(
  view: CoordinatorView,
  command: Commands['createPartitions' | 'deletePartitions'],
): LiveTopic {
  const topic = topicOf(view, command);
  if (command.count === 0) throw new BrokerError('tooManyPartitions', 'Name at least one partition.');
  checkRequestedCount(command.count);
  if (optionValue(topic.entry.options, 'partition_resize_policy') === 'fixed') {
    throw new BrokerError('partitionResizeDisabled', "This topic's partition_resize_policy is fixed.");
  }
  return topic;
}

/** Allowed, as in Kafka, since those who pick their partitions themselves lose nothing by it. */
async function warnOfMovedKeys(view: CoordinatorView, topic: LiveTopic): Promise<void> {
  if (!isCompacted(topic.entry.options)) return;
  await refreshFigures(view.partitions, [topic]);
  if (topic.partitions.every(({ log }) => log.messageCount === 0)) return;
  view.logger.warn(
    idsOf(topic),
    'A compacted topic has another number of partitions, so keys move. A key keeps its last value in its old partition, also after it is deleted in its new one.',
  );
}

export const partitionCommands: Entries<
  'createPartitions' | 'deletePartitions' | 'deleteSegments' | 'getPartitionRoute'
> = {
  createPartitions: exclusive(Right.manageTopic, async ({ view, command }, commit) => {
    const topic = topicToResize(view, command);
    checkRoomForPartitions(view, command.count);
    // Partition ids are reused, so an unfinished cleanup would later remove the new partition's files.
    await view.cleanups.settle(commit);
    for (const cleanup of view.state.cleanups.values()) {
      if (cleanup.of !== 'partitions' || view.state.findTopic(cleanup) !== topic.entry) continue;
      const message =
        "The files of this topic's deleted partitions cannot be removed; the broker's log says why.";
      throw new BrokerError('cannotCreatePartition', message);
    }
    await commit({ type: 'createPartitions', ...idsOf(topic), count: command.count, createdAt: view.now() });
    await warnOfMovedKeys(view, topic);
  }),

  deletePartitions: exclusive(Right.manageTopic, async ({ view, command }, commit) => {
    const topic = topicToResize(view, command);
    if (command.count > topic.partitions.length) {
      const message = `Cannot delete ${command.count} partitions: the topic has ${topic.partitions.length}.`;
      throw new BrokerError('invalidPartitionsCount', message);
    }
    await commit({ type: 'deletePartitions', ...idsOf(topic), count: command.count });
    await warnOfMovedKeys(view, topic);
  }),

  deleteSegments: blocking(Right.manageTopic, async ({ view, command }) =>
    topicOf(view, command).partition(command.partitionId).log.deleteSegments(command.count),
  ),

  getPartitionRoute: immediate(Right.pollOrSendMessages, ({ view, command }) => {
    const topic = topicOf(view, command);
    return {
      keyHash: String(optionValue(topic.entry.options, 'key_hash')),
      keyHeader: String(optionValue(topic.entry.options, 'key_header')),
      incarnation: topic.partition(command.partitionId).context.incarnation,
      metadataCommit: view.state.commit,
      view: 0,
      partitionCount: topic.partitions.length,
      // The one node of Iggy 0.10's roster, whichever it is.
      primaryReplicaId: 0,
    };
  }),
};
