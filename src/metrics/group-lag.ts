import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import type { CoordinatorView } from '../core/view.js';
import type { Partition } from '../shards/partitions.js';
import { paced } from './paced.js';

/** Questions to the shards at a time, so that sends and polls get their turn between them. */
const SLICE = 64;
/** A shard may be slow to answer just when its metrics matter most. */
const PATIENCE_MS = 1000;

type Groups = Pick<CoordinatorView, 'state' | 'topics' | 'partitions'>;

export interface GroupLag {
  readonly streamId: number;
  readonly stream: string;
  readonly topicId: number;
  readonly topic: string;
  readonly groupId: number;
  readonly group: string;
  readonly memberCount: number;
  /** Messages past the group's stored offsets, over all partitions. */
  readonly lag: number;
}

async function lagOn(log: Partition, consumerKey: number): Promise<number> {
  if (log.nextOffset <= log.firstOffset) return 0;
  const storedOffset = (await log.storedOffset(consumerKey)) ?? -1;
  return log.countFrom(storedOffset + 1);
}

/** Undefined if a partition does not answer, as when it is being deleted: a part of the sum would mislead. */
async function lagOver(logs: readonly Partition[], consumerKey: number): Promise<number | undefined> {
  let lag = 0;
  for (let at = 0; at < logs.length; at += SLICE) {
    const asked = logs.slice(at, at + SLICE).map((log) => lagOn(log, consumerKey));
    const lags = await Promise.all(asked).catch(() => undefined);
    if (lags === undefined) return undefined;
    for (const part of lags) lag += part;
    // Empty partitions ask no shard, so nothing else would yield the thread.
    await setImmediate();
  }
  return lag;
}

export async function measureGroups({ topics, state, partitions: reads }: Groups): Promise<GroupLag[]> {
  const found: GroupLag[] = [];
  for (const { entry, groups, partitions } of topics.all()) {
    if (groups.size === 0) continue;
    const logs = partitions.map(({ log }) => log);
    // Without a leader's figures, a partition could be taken for empty.
    if ((await reads.refresh?.(logs)) === false) continue;
    for (const group of [...groups.values()]) {
      const lag = await lagOver(logs, group.consumerKey);
      const stream = state.streams.get(entry.streamId);
      if (lag === undefined || stream === undefined || groups.get(group.entry.id) !== group) continue;
      found.push({
        streamId: stream.id,
        stream: stream.name,
        topicId: entry.id,
        topic: entry.name,
        groupId: group.entry.id,
        group: group.entry.name,
        memberCount: group.memberCount,
        lag,
      });
    }
  }
  return found;
}

/** Stored offsets are the shards' own, so they are asked. If that takes long, the last answer stands in. */
export function lagReader<Lag>(measure: () => Promise<Lag[]>): () => Promise<readonly Lag[]> {
  let known: readonly Lag[] = [];
  const refresh = paced(async () => {
    known = await measure();
  });
  return async () => {
    await Promise.race([refresh(), sleep(PATIENCE_MS, undefined, { ref: false })]);
    return known;
  };
}
