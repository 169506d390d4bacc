import { declaredCall } from '../../client/commands/declared-calls.js';
import { describeSkip } from '../../client/consumer/jumps.js';
import { hasCode } from '../../client/errors.js';
import type { Connection, Identifier, PolledMessage } from '../../client/index.js';
import { warn } from '../failure.js';

export interface TopicPlace {
  readonly stream: Identifier;
  readonly topic: Identifier;
}

/** Retention has taken what lies below it. Above it, a gap is compaction's, and no loss. */
async function startOfLog(
  connection: Connection,
  { stream, topic }: TopicPlace,
  partitionId: number,
): Promise<number> {
  const partitions = [{ partitionId, known: [] }];
  try {
    const query = { stream, topic, consumerKind: 'consumer', consumer: 0, partitions } as const;
    return (await connection.run(declaredCall('getPositions', query)))[0]?.firstOffset ?? Infinity;
  } catch (error) {
    // A broker without the command does not compact.
    if (hasCode(error, 'invalidCommand')) return Infinity;
    throw error;
  }
}

/**
 * Says so if a read that was to go on at `fromOffset` has missed messages. Zero asks for whatever is oldest.
 * History goes back only when a broker starts, which ends the connection and the command with it.
 */
export async function reportGap(
  connection: Connection,
  place: TopicPlace,
  fromOffset: number,
  first: PolledMessage | undefined,
): Promise<void> {
  if (first === undefined || fromOffset === 0 || first.offset <= fromOffset) return;
  const { partitionId } = first;
  const toOffset = Math.min(first.offset, await startOfLog(connection, place, partitionId));
  if (toOffset > fromOffset) warn(describeSkip({ partitionId, fromOffset, toOffset }));
}
