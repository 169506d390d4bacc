/** What a consumer finds out about the offsets that a fetch has passed over. */
import type { Connection } from '../connection/connection.js';
import type { Polled } from '../messages/polled.js';
import type { ConsumerSettings } from './options.js';
import type { Positions } from './positions.js';
import type { Progress } from './progress.js';

/** Of its first message, or else of what follows it. */
export function firstOffsetOf(part: Polled): number {
  const first = part.cursor();
  return first.next() ? first.offset : (part.resumeOffset ?? 0);
}

/** It asks the broker nothing unless there is a gap. */
export async function explainGaps(
  connection: Connection,
  parts: readonly Polled[],
  positions: Positions,
  { target: { stream, topic }, commit }: ConsumerSettings,
): Promise<void> {
  const unexplained: Progress[] = [];
  const maybeLast: Polled[] = [];
  for (const part of parts) {
    const progress = positions.progress.get(part.partitionId);
    if (progress?.state !== 'reading') continue;
    const { fetchOffset, firstWantedOffset, tombstones } = progress;
    const { count, currentOffset, resumeOffset = 0 } = part;
    // Only a dropped tombstone can leave a gap at a partition's end.
    if (tombstones.horizon > currentOffset && count > 0 && resumeOffset <= currentOffset)
      maybeLast.push(part);
    if (resumeOffset - fetchOffset <= count) continue;
    tombstones.passedGapFrom(fetchOffset);
    if (firstOffsetOf(part) > Math.max(fetchOffset, firstWantedOffset)) unexplained.push(progress);
  }
  if (unexplained.length === 0 && maybeLast.length === 0) return;

  // The reader can then tell, with the last message in hand, that it has caught up.
  const passLastGap = async (part: Polled) => {
    const from = { offset: part.resumeOffset as number };
    const next = await connection.poll({ stream, topic, partitionId: part.partitionId, from, count: 1 });
    const { oldestOffset } = positions.progress.get(part.partitionId) as Progress;
    const isGap =
      next.count === 0 && next.resumeOffset === part.currentOffset + 1 && oldestOffset <= from.offset;
    if (isGap) part.resumeOffset = next.resumeOffset;
  };
  try {
    // Retention and a purge move a partition's first offset, and compaction does not.
    await positions.ask(connection, unexplained);
    await Promise.all(maybeLast.map(passLastGap));
  } catch (error) {
    // What was committed as it was fetched must still be delivered.
    if (commit !== 'onPoll') throw error;
  }
}
