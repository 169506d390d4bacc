import { z } from 'zod/v3';
import type { TopicEntry } from '../../core/catalog/state.js';
import type { Coordinator } from '../../core/coordinator.js';
import type { KafkaGroupLag } from '../../protocol/kafka-groups.js';
import { inSlices } from '../handler.js';
import type { GroupParts } from './parts.js';

const NAME = 'kafka.groups';

/** Adds the operation that lists the whole cluster's groups, and returns what measures those that this node coordinates. */
export function offerGroupLags(
  { view, operations }: Coordinator,
  { names, groups, index }: GroupParts,
): () => Promise<KafkaGroupLag[]> {
  const measure = async () => {
    const silent = new Set<TopicEntry>();
    const offsets = (await index.ofEveryGroup(({ entry }) => silent.add(entry))).filter(({ name }) =>
      groups.isOurs(name),
    );
    const lags = await inSlices(offsets, ({ log, nextOffset, topic }) =>
      log.countFrom(nextOffset).catch(() => void silent.add(topic.entry)),
    );
    const live = new Map(groups.all().map((group) => [group.id, group]));
    const rows = new Map<string, KafkaGroupLag>();
    const add = (group: string, entry: TopicEntry | undefined, lag: number) => {
      // A part of the sum would mislead.
      if (entry === undefined || silent.has(entry) || !names.exists(entry)) return;
      const { streamId, id: topicId, name: topic } = entry;
      const stream = view.state.streams.get(streamId)?.name ?? '';
      const key = `${streamId} ${topicId} ${group}`;
      const { state = 'Empty', members } = live.get(group) ?? {};
      rows.set(key, {
        streamId,
        stream,
        topicId,
        topic,
        group,
        state,
        memberCount: members?.size ?? 0,
        lag: lag + (rows.get(key)?.lag ?? 0),
      });
    };
    for (const [at, { name, topic }] of offsets.entries()) add(name, topic.entry, lags[at] ?? 0);
    for (const { id, members } of live.values())
      for (const name of new Set([...members.values()].flatMap(({ profile }) => profile.topics)))
        add(id, names.named(name), 0);
    return [...rows.values()];
  };

  const { cluster } = view;
  cluster?.calls.handle(NAME, measure);
  operations.add('inspect', NAME, z.object({}), async () => {
    if (cluster === undefined) return measure();
    const nodes = cluster.nodes().filter(({ isUp, advertised }) => isUp && advertised.kafka);
    return (
      await Promise.all(nodes.map(({ id }) => cluster.calls.call<KafkaGroupLag[]>(id, NAME, {})))
    ).flat();
  });
  return measure;
}
