/** What Kafka's groups store in a partition. */
import { namedConsumerKey } from '../../core/topics/consumer-keys.js';
import { END_KAFKA_KEY, FIRST_KAFKA_KEY } from '../../log/offset-store.js';
import type { NamedOffset } from '../../shards/kafka-positions.js';
import type { Partition } from '../../shards/partitions.js';

/** It is on disk, so it must never change. */
function keyOf(group: string): number {
  return FIRST_KAFKA_KEY + (namedConsumerKey(group) % FIRST_KAFKA_KEY);
}

/** A negative offset says that the group has none, as it does to Kafka's consumers. */
export async function commitGroupOffset(log: Partition, offset: NamedOffset): Promise<void> {
  if (offset.nextOffset < 0) await deleteGroupOffset(log, offset.name);
  else await log.storeNamedOffset(keyOf(offset.name), offset);
}

export async function groupOffset(log: Partition, group: string): Promise<NamedOffset | undefined> {
  const [stored] = (await log.namedOffsets(keyOf(group), keyOf(group) + 1)).offsets;
  return stored && { ...stored, name: group };
}

/** Of every group whose name the partition has kept. */
export async function groupOffsets(log: Partition): Promise<NamedOffset[]> {
  const all: NamedOffset[] = [];
  for (let key: number | undefined = FIRST_KAFKA_KEY; key !== undefined; ) {
    const page = await log.namedOffsets(key, END_KAFKA_KEY);
    all.push(...page.offsets.filter(({ name }) => name !== ''));
    key = page.nextKey ?? undefined;
  }
  return all;
}

/** False if it had none. */
export async function deleteGroupOffset(log: Partition, group: string): Promise<boolean> {
  const [stored] = await Promise.all([groupOffset(log, group), log.deleteOffset(keyOf(group))]);
  return stored !== undefined;
}
