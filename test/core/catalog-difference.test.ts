import { expect, test } from 'vitest';
import { additionsToReach, deletionsToReach } from '../../dist/core/catalog/difference.js';
import { CatalogState } from '../../dist/core/catalog/state.js';
import { Random } from '../simulation/random.js';
import { onTopic } from './permissions.js';

/** Few names, so that they are swapped and used again. */
const NAMES = ['a', 'b', 'c', 'd'];

function randomChange(state, random) {
  const at = state.commit + 1;
  const freeName = (named) => random.pick(NAMES.filter((name) => !named.get(name)));
  const created = (named) => ({ id: named.nextId, name: freeName(named), createdAt: at });
  const options = { chosen: { message_expiry: at }, defaults: {} };
  const user = { ...created(state.users), status: 'active', password: { at }, permissions: undefined };
  const changes = [
    { type: 'createStream', ...created(state.streams) },
    user.name && { type: 'createUser', user },
    { type: 'reserveSessions', below: at },
  ];
  const stream = random.pick(state.streams.all());
  if (stream) {
    const streamId = stream.id;
    changes.push(
      { type: 'renameStream', streamId, name: freeName(state.streams) },
      random.chance(0.4) && { type: 'deleteStream', streamId },
      {
        type: 'createTopic',
        streamId,
        ...created(stream.topics),
        identity: `${at}`,
        partitionCount: 2,
        options,
      },
    );
  }
  const topic = random.pick(stream?.topics.all() ?? []);
  if (topic) {
    const ids = { streamId: stream.id, topicId: topic.id };
    const group = random.pick(topic.groups.all());
    changes.push(
      { type: 'updateTopic', ...ids, name: freeName(stream.topics), options },
      random.chance(0.4) && { type: 'deleteTopic', ...ids },
      { type: 'createPartitions', ...ids, count: 2, createdAt: at },
      topic.partitions.length > 0 && { type: 'deletePartitions', ...ids, count: 1 },
      { type: 'createGroup', ...ids, ...created(topic.groups) },
      group && { type: 'deleteGroup', ...ids, groupId: group.id },
    );
  }
  const { id: userId, tokens } = random.pick(state.users.all()) ?? {};
  if (tokens) {
    const token = { name: freeName(tokens), hash: `${at}`, expiresAt: at + 30 };
    changes.push(
      {
        type: 'updateUser',
        userId,
        name: freeName(state.users),
        status: random.pick(['active', 'inactive']),
        at,
      },
      { type: 'setPassword', userId, password: { at } },
      { type: 'setPermissions', userId, permissions: onTopic(at, 0, 'sendMessages') },
      random.chance(0.4) && { type: 'deleteUser', userId, at },
      token.name && { type: 'createToken', userId, token, createdAt: at },
      { type: 'deleteToken', userId, name: random.pick(NAMES) },
    );
  }
  return random.pick(changes.filter((change) => change && !('name' in change && !change.name)));
}

const shared = (state) => structuredClone({ ...state.snapshot(), cleanups: [] });

test('a catalog that missed changes reaches the snapshot after them, and knows what to clean up', () => {
  for (let seed = 1; seed <= 150; seed++) {
    const random = new Random(seed);
    const [cluster, node] = [new CatalogState(), new CatalogState()];
    for (let count = random.below(60); count > 0; count--) {
      const change = randomChange(cluster, random);
      for (const state of [cluster, node]) state.apply(structuredClone(change));
    }
    const held = node.streams.all().flatMap((stream) => stream.topics.all());
    const before = held.map((topic) => ({ streamId: topic.streamId, topicId: topic.id }));
    for (let count = 1 + random.below(60); count > 0; count--) cluster.apply(randomChange(cluster, random));

    const target = shared(cluster);
    for (const steps of [deletionsToReach, additionsToReach])
      for (const change of steps(node, target)) expect(node.apply(change)).toBe(true);

    expect(shared(node), `seed ${seed}`).toEqual(shared(cluster));
    for (const named of [node.streams, node.users, ...node.streams.all().map(({ topics }) => topics)])
      expect(
        named.all().filter((entry) => named.get(entry.name) !== entry),
        `seed ${seed}`,
      ).toEqual([]);
    const cleanups = [...node.cleanups.values()];
    const isCleaned = ({ streamId, topicId }) =>
      cleanups.some(
        (each) =>
          each.streamId === streamId &&
          (each.of === 'stream' || (each.of === 'topic' && each.topicId === topicId)),
      );
    for (const ids of before) expect(isCleaned(ids), `seed ${seed}`).toBe(!cluster.findTopic(ids));
    expect(Math.max(0, ...node.cleanups.keys())).toBeLessThanOrEqual(cluster.commit);
  }
});
