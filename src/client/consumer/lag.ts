import type { PartitionDetails } from '../../protocol/records.js';
import type { BrokerCommands } from '../commands/broker-commands.js';
import { declaredCall } from '../commands/declared-calls.js';
import { hasCode } from '../errors.js';
import type { TopicOptions } from '../topics.js';

/** The messages that a partition holds after `storedOffset`: none that retention or compaction has taken. */
export async function lagAfter(
  broker: BrokerCommands,
  { stream, topic }: TopicOptions,
  { id: partitionId, currentOffset, messageCount }: PartitionDetails,
  storedOffset: number | undefined,
): Promise<number> {
  if (storedOffset === undefined) return messageCount;
  const most = Math.min(messageCount, Math.max(0, currentOffset - storedOffset));
  if (most === 0) return 0;
  try {
    return await broker.run(
      declaredCall('countMessages', { stream, topic, partitionId, fromOffset: storedOffset + 1 }),
    );
  } catch (error) {
    // A broker without the command leaves no gaps.
    if (hasCode(error, 'invalidCommand')) return most;
    throw error;
  }
}
