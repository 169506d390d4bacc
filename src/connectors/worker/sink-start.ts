/** "New" means new since the sink began, also when a restore has taken its group away. */
import type { Client } from '../../client/client.js';
import type { Message } from '../../client/consumer/message.js';
import type { SinkSpec } from '../config.js';
import { History, markAt } from './history.js';
import type { Job } from './job.js';

export interface SinkStart {
  /** For the partitions in which the group has no offset. */
  readonly from: SinkSpec['from'];
  isWanted(message: Message): boolean;
}

/** One past the last message that the group has handled, in each partition where it has an offset. */
async function storedEnds(
  client: Client,
  { stream, topic }: SinkSpec,
  group: string,
  partitionIds: number[],
) {
  const ends = new Map<number, number>();
  const note = async (partitionId: number) => {
    const stored = await client.getOffset({ stream, topic, group, partitionId });
    if (stored) ends.set(partitionId, stored.storedOffset + 1);
  };
  await Promise.all(partitionIds.map(note));
  return ends;
}

export async function startOf(
  job: Job<SinkSpec>,
  client: Client,
  group: string,
  { createdAt, partitions }: { readonly createdAt: number; readonly partitions: readonly { id: number }[] },
): Promise<SinkStart> {
  const { stream, topic, from } = job.spec;
  if (from === 'first') return { from, isWanted: () => true };
  const history = new History(client, stream);
  const ids = partitions.map(({ id }) => id);
  const hasGroup = (await client.getGroup(stream, topic, group)) !== undefined;
  const stored = await storedEnds(client, job.spec, group, hasGroup ? ids : []);
  if (job.began === undefined) {
    const queries = ids.map((partitionId) => ({ partitionId, known: [] }));
    const marks = (await history.positions(topic, queries)).map((position) =>
      markAt(position, hasGroup ? (stored.get(position.partitionId) ?? 0) : position.nextOffset),
    );
    // A broker without epochs gives no marks.
    if (marks.length > 0) job.began = { topic, createdAt, marks };
    return { from, isWanted: () => true };
  }
  const { began } = job;
  const marks = began.createdAt === createdAt ? began.marks : [];
  const starts = new Map(marks.map(([partitionId, , nextOffset]) => [partitionId, nextOffset]));
  for (const { partitionId, toOffset } of await history.losses([began])) starts.set(partitionId, toOffset);
  for (const partitionId of stored.keys()) starts.delete(partitionId);
  return { from: 'first', isWanted: ({ partitionId, offset }) => offset >= (starts.get(partitionId) ?? 0) };
}
