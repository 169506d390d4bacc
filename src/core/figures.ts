import type { Reads } from '../shards/partitions.js';
import type { GroupView } from './groups/group-view.js';
import type { LiveTopic } from './topics/live-topic.js';

/** Asks the topics' leaders for their partitions' figures; see `Reads.refresh`. Undefined on a node that stands alone. */
export function refreshFigures(
  partitions: Pick<Reads, 'refresh'>,
  topics: readonly LiveTopic<GroupView>[],
): Promise<boolean> | undefined {
  return partitions.refresh?.(topics.flatMap((topic) => topic.partitions.map(({ log }) => log)));
}
