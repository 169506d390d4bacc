/**
 * The changes that take a node's catalog to a later snapshot of its cluster's, when those that were really made are no
 * longer kept. Each must be applied before the next is asked for.
 */
import { isDeepStrictEqual } from 'node:util';
import type { Change, Listing, Snapshot, StoredPartition, TopicSnapshot } from './changes.js';
import { type CatalogState, known, type TopicEntry } from './state.js';

function byId<Entry extends { readonly id: number }>({ entries }: Listing<Entry>): Map<number, Entry> {
  return new Map(entries.map((entry) => [entry.id, entry]));
}

/** These come first. Each stands for a real change, so their cleanups' numbers stay below those of later ones. */
export function* deletionsToReach(state: CatalogState, target: Snapshot): Generator<Change> {
  const streams = byId(target.streams);
  for (const { id: streamId, topics } of state.streams.all()) {
    const stream = streams.get(streamId);
    if (stream === undefined) {
      yield { type: 'deleteStream', streamId };
      continue;
    }
    const kept = byId(stream.topics);
    for (const topic of topics.all()) yield* deletionsInTopic(topic, kept.get(topic.id));
  }
  const users = byId(target.users);
  for (const { id: userId } of state.users.all())
    if (!users.has(userId)) yield { type: 'deleteUser', userId };
}

function* deletionsInTopic(topic: TopicEntry, target: TopicSnapshot | undefined): Generator<Change> {
  const ids = { streamId: topic.streamId, topicId: topic.id };
  if (target === undefined) return yield { type: 'deleteTopic', ...ids };
  const firstGone = topic.partitions.findIndex(
    ({ incarnation }, id) => target.partitions[id]?.incarnation !== incarnation,
  );
  if (firstGone >= 0) yield { type: 'deletePartitions', ...ids, count: topic.partitions.length - firstGone };
  const groups = byId(target.groups);
  for (const { id: groupId } of topic.groups.all())
    if (!groups.has(groupId)) yield { type: 'deleteGroup', ...ids, groupId };
}

export function* additionsToReach(state: CatalogState, target: Snapshot): Generator<Change> {
  for (const { topics, ...stream } of target.streams.entries) {
    const name = state.streams.get(stream.id)?.name;
    if (name === undefined) yield { type: 'createStream', ...stream };
    else if (name !== stream.name) yield { type: 'renameStream', streamId: stream.id, name: stream.name };
    for (const topic of topics.entries) yield* additionsToTopic(state, stream.id, topic);
  }
  for (const user of target.users.entries) yield* additionsToUser(state, user);
  yield { type: 'reachSnapshot', snapshot: target };
}

function* additionsToTopic(state: CatalogState, streamId: number, target: TopicSnapshot): Generator<Change> {
  const { partitions, groups, ...created } = target;
  const { name, options } = target;
  const ids = { streamId, topicId: target.id };
  if (!state.findTopic(ids)) yield { type: 'createTopic', streamId, ...created, partitionCount: 0 };
  const topic = known(state.findTopic(ids));
  if (topic.name !== name || !isDeepStrictEqual(topic.options, options))
    yield { type: 'updateTopic', ...ids, name, options };
  while (topic.partitions.length < partitions.length) {
    const first = partitions[topic.partitions.length] as StoredPartition;
    const end = partitions.findLastIndex(({ incarnation }) => incarnation === first.incarnation) + 1;
    yield { type: 'createPartitions', ...ids, ...first, count: end - topic.partitions.length };
  }
  for (const group of groups.entries)
    if (!topic.groups.get(group.id)) yield { type: 'createGroup', ...ids, ...group };
}

function* additionsToUser(
  state: CatalogState,
  target: Snapshot['users']['entries'][number],
): Generator<Change> {
  const { tokens, ...stored } = target;
  const { id: userId, name, status, password, permissions } = target;
  if (!state.users.get(userId)) yield { type: 'createUser', user: stored };
  const user = known(state.users.get(userId));
  if (user.name !== name || user.status !== status)
    yield { type: 'updateUser', userId, name, status, endsLogins: status !== 'active' };
  // It may have been a reset.
  if (!isDeepStrictEqual(user.password, password))
    yield { type: 'setPassword', userId, password, endsLogins: true };
  if (!isDeepStrictEqual(user.permissions, permissions))
    yield { type: 'setPermissions', userId, permissions };
  const hashes = new Set(tokens.map(({ hash }) => hash));
  for (const token of [...user.tokens.values()])
    if (!hashes.has(token.hash)) yield { type: 'deleteToken', userId, name: token.name };
  for (const token of tokens)
    if (!state.tokensByHash.has(token.hash)) yield { type: 'createToken', userId, token, createdAt: 0 };
}
