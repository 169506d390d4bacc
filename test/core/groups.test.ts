import { expect, test } from 'vitest';
import { classicClient } from './classic-client.js';
import { at, inTopic, outcome, ROOT, read, withTopic } from './harness.js';

const GROUP = ['s', 't', 'g'];
const SOON = { timeout: 20_000 };
const asGroup = (partitionId) => ({ ...at(partitionId), group: 'g' });
const hand = async (member) => (await member.syncGroup(...GROUP))?.partitionIds;

/** Two partitions of two messages each. */
async function withGroup(options) {
  const context = await withTopic({ partitionCount: 2, ...options });
  await context.root.createGroup(...GROUP);
  for (const id of [0, 1]) await context.root.send(at(id), ['a', 'b']);
  const member = async (credentials) => {
    const client = await context.broker.connect(credentials);
    await client.joinGroup(...GROUP);
    return client;
  };
  return { ...context, member };
}

/** The first member has polled everything and committed nothing when the second joins. */
async function midMove(options) {
  const context = await withGroup(options);
  const first = await context.member();
  for (const id of [0, 1]) await first.poll(asGroup(id));
  return { ...context, first, second: await context.member() };
}

test('a move waits for the commit, and the old owner is refused afterwards', async () => {
  const { first, second } = await midMove();
  expect([await hand(first), await hand(second)]).toEqual([[0], []]);
  for (const client of [first, second])
    expect(await outcome(client.poll(asGroup(1)))).toBe('partitionNotOwned');

  await first.storeOffset(asGroup(1), 1);
  expect(await hand(second)).toEqual([1]);
  expect(await outcome(first.storeOffset(asGroup(1), 0))).toBe('partitionNotOwned');
  expect(await read(second, asGroup(1))).toEqual([]);
});

test('a move that times out delivers again what was not committed', async () => {
  const { first, second } = await midMove({ settings: { groups: { rebalance_timeout: '50ms' } } });
  await expect.poll(() => hand(second), SOON).toEqual([1]);
  expect(await outcome(first.storeOffset(asGroup(1), 1))).toBe('partitionNotOwned');
  expect(await read(second, asGroup(1))).toEqual(['0 a', '1 b']);
});

test('a member that disconnects is replaced at once', async () => {
  const { first, second } = await midMove();
  await first.close();
  await expect.poll(() => hand(second), SOON).toEqual([0, 1]);
  expect(await read(second, asGroup(0))).toEqual(['0 a', '1 b']);
});

test('a silent member is evicted, and one that pings is not', async () => {
  const { member } = await withGroup({ settings: { groups: { member_timeout: '700ms' } } });
  const lively = await member({ ...ROOT, heartbeatMs: 20 });
  const silent = await member({ ...ROOT, heartbeatMs: 600_000 });
  await silent.closed;
  expect(await hand(lively)).toEqual([0, 1]);
});

test('a held poll does not hold up a move', async () => {
  const { member } = await withGroup();
  const first = await member();
  const partitions = [0, 1].map((partitionId) => ({ partitionId, offset: 2 }));
  const held = first.fetch({ ...inTopic, group: 'g', partitions, waitMs: 600_000 });
  await first.ping();
  const second = await member();
  expect((await held).polled.filter(({ count }) => count > 0)).toEqual([]);
  expect(await hand(second)).toHaveLength(1);
});

test('a commit from an earlier turn as owner is refused', async () => {
  const { member } = await withGroup();
  const client = await member();
  const { context } = await client.poll(asGroup(0));
  await client.leaveGroup(...GROUP);
  expect(await hand(client)).toBeUndefined();
  await client.joinGroup(...GROUP);
  expect(await outcome(client.storeOffset({ ...asGroup(0), context }, 1))).toBe('partitionNotOwned');
});

test('adding and deleting partitions deals them again', async () => {
  const { root, member } = await withGroup();
  await Promise.all([member(), member(), member()]);
  const hands = async () => (await root.getGroup(...GROUP)).members.map(({ partitionIds }) => partitionIds);
  await root.createPartitions('s', 't', 5);
  expect((await hands()).map(({ length }) => length).sort()).toEqual([2, 2, 3]);
  await root.deletePartitions('s', 't', 4);
  expect((await hands()).sort()).toEqual([[0], [1], [2]]);
});

test("a member of Iggy 0.8's dialect shares a group, and is given its partitions in turn", async () => {
  const { broker, root, member } = await withGroup();
  await root.createPartitions('s', 't', 1);
  const classic = await classicClient(broker.port, ROOT);
  await classic.run('joinGroup', { ...inTopic, group: 'g' });
  const modern = await member();
  const fields = { ...inTopic, consumerKind: 'group', consumer: 'g', strategy: 'next', value: 0, count: 1 };

  expect(await hand(modern)).toEqual([2]);
  expect(await classic.run('poll', fields)).toMatchObject({ partitionId: 0, count: 1 });
  expect(await classic.run('poll', fields)).toMatchObject({ partitionId: 1, count: 1 });
  await classic.run('storeOffset', { ...fields, offset: 0 });
  await classic.run('leaveGroup', { ...inTopic, group: 'g' });
  expect([await read(modern, asGroup(0)), await read(modern, asGroup(1))]).toEqual([['0 a', '1 b'], ['1 b']]);
});

test("only an owner changes a group's offset, unless the group is empty", async () => {
  const { root, member } = await withGroup();
  await root.storeOffset(asGroup(0), 0);
  expect(await read(await member(), asGroup(0))).toEqual(['1 b']);
  expect(await outcome(root.storeOffset(asGroup(0), 1))).toBe('partitionNotOwned');
  expect(await outcome(root.poll(asGroup(0)))).toBe('groupMemberNotFound');
  expect((await root.getOffset(asGroup(0))).storedOffset).toBe(0);
});

test('deleting a group dismisses its members and forgets its offsets', async () => {
  const { root, member } = await withGroup();
  const client = await member();
  await client.storeOffset(asGroup(0), 1);
  await root.deleteGroup(...GROUP);
  await root.createGroup(...GROUP);
  expect(await root.getGroups('s', 't')).toEqual([{ id: 1, name: 'g', partitionCount: 2, memberCount: 0 }]);
  expect([(await client.getMe()).groups, await root.getOffset(asGroup(0))]).toEqual([[], undefined]);
});

test('committed offsets survive kill -9', async () => {
  const { broker, member } = await withGroup({ asProcess: true });
  const client = await member();
  await client.storeOffset(asGroup(0), 0);
  await client.poll({ ...asGroup(1), autoCommit: true });

  await broker.crashAndRestart();
  const next = await member();
  expect([await read(next, asGroup(0)), await read(next, asGroup(1))]).toEqual([['1 b'], []]);
});

test('a join is refused once the groups in use hold too many partitions, until one is left', async () => {
  const { root } = await withTopic({ partitionCount: 1000 });
  const ids = [...Array(262).keys()];
  await Promise.all(ids.map((id) => root.createGroup('s', 't', `g${id}`)));
  const outcomes = await Promise.all(ids.map((id) => outcome(root.joinGroup('s', 't', id))));
  expect(outcomes).toEqual([...Array(261).fill('done'), 'tooManyGroups']);
  await root.leaveGroup('s', 't', 0);
  expect(await outcome(root.joinGroup('s', 't', 261))).toBe('done');
});
