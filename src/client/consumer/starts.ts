/** Where `from` puts a consumer in each partition. */
import type { InPartition } from '../../protocol/commands.js';
import type { PartitionPosition } from '../../protocol/epochs.js';
import type { PartitionDetails } from '../../protocol/records.js';
import type { Connection } from '../connection/connection.js';
import type { ConsumerSettings } from './options.js';
import type { Progress } from './progress.js';

type Start = ConsumerSettings['from'];

/** In microseconds, if `from` is a time. */
export function timestampOf(from: Start): number | undefined {
  return typeof from === 'object' && 'timestamp' in from ? from.timestamp : undefined;
}

/** The offset that `from` means in a partition at this moment. A broker without epochs gives no `position`. */
export async function startOffset(
  connection: Connection,
  partition: InPartition,
  from: Start,
  position?: PartitionPosition,
): Promise<number> {
  if (from === 'first' || from === 'next') return 0;
  if (typeof from === 'object' && 'offset' in from) return from.offset;
  if (position !== undefined && from === 'new') return position.nextOffset;
  // Where a dropped tombstone was the newest message, only a poll finds the newest that is left.
  if (
    position !== undefined &&
    from === 'last' &&
    (position.tombstoneHorizon ?? 0) < Math.max(1, position.nextOffset)
  )
    return Math.max(position.firstOffset, position.nextOffset - 1);
  const newest = await connection.poll({ ...partition, from: 'last', count: 1 });
  // Reading from below the oldest offset starts at the oldest, so an empty partition needs no exact end.
  const endOffset = newest.nextOffset ?? newest.currentOffset;
  if (from === 'new') return endOffset;
  const found = from === 'last' ? newest : await connection.poll({ ...partition, from, count: 1 });
  return found.nextOffset === undefined ? endOffset : found.nextOffset - 1;
}

/** When the consumer opens, so that it misses nothing which is sent before its first read. */
export async function fixStarts(
  connection: Connection,
  { target: { stream, topic, group }, from, storesOffsets }: ConsumerSettings,
  all: readonly Progress[],
  partitions: readonly PartitionDetails[],
  positions: ReadonlyMap<number, PartitionPosition> | undefined,
): Promise<void> {
  const createdAt = (partitionId: number) => partitions[partitionId]?.createdAt ?? Infinity;
  let oldestReadAt = Infinity;
  for (const { partitionId, storedNext } of positions?.values() ?? []) {
    if (group !== undefined && storedNext !== undefined)
      oldestReadAt = Math.min(oldestReadAt, createdAt(partitionId));
  }
  const fix = async (progress: Progress) => {
    const { partitionId } = progress;
    const position = positions?.get(partitionId);
    // All that is in a partition which was added since the topic was first read is new.
    const isAllNew = from === 'new' && createdAt(partitionId) > oldestReadAt;
    const isFoundLater = timestampOf(from) !== undefined;
    const start =
      isAllNew || isFoundLater
        ? 0
        : await startOffset(connection, { stream, topic, partitionId }, from, position);
    progress.startOffset = start;
    progress.openedIncarnation = partitions[partitionId]?.context.incarnation ?? 0;
    if (!storesOffsets) progress.fetchOffset = start;
    if (position === undefined) return;
    if (start > position.nextOffset) progress.leastOffset = start;
    if (from === 'first' || from === 'next') progress.firstWantedOffset = position.firstOffset;
  };
  await Promise.all(all.map(fix));
}
