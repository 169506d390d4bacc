import type { LiveTopic } from '../../core/topics/live-topic.js';
import type { CoordinatorView } from '../../core/view.js';

/** What Metadata tells clients. No batch of the partition has a later one. */
export function leaderEpochOf({ cluster }: CoordinatorView, topic: LiveTopic, partitionId: number): number {
  const { streamId, id: topicId } = topic.entry;
  return (
    cluster?.leadershipOf({ streamId, topicId, partitionId }).epoch ??
    topic.partition(partitionId).log.leaderEpoch
  );
}
