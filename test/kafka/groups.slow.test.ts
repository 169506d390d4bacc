import { expect, test } from 'vitest';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import {
  DeleteGroups,
  DescribeGroups,
  Heartbeat,
  LeaveGroup,
  ListGroups,
  OffsetCommit,
  OffsetDelete,
  OffsetFetch,
} from '../../dist/kafka/wire/group-apis.js';
import { spawnBroker } from '../support/broker.js';
import { withBothClients } from './data-support.js';
import { becomeMember, join, subscription } from './members.js';
import { connectGalgo, connectKafka, KAFKA_ENV, kafkaAddressOf, startKafkaBroker } from './support.js';

const FORBIDDEN = ErrorCode.groupAuthorizationFailed;
const OUTSIDER = { groupId: 'g', generation: -1, memberId: '' };

const codesIn = ({ topics }) =>
  topics.flatMap(({ partitions }) => partitions.map(({ errorCode }) => errorCode));
const commit = async (kafka, from, name, partitions) =>
  codesIn(await kafka.ask(OffsetCommit, { ...from, topics: [{ name, partitions }] }));
const listed = async (kafka) =>
  (await kafka.ask(ListGroups)).groups.map(({ groupId, state }) => `${groupId} ${state}`);
const deleteGroup = async (kafka) => (await kafka.ask(DeleteGroups, { groupIds: ['g'] })).groups[0].errorCode;

test('commits keep their metadata through a kill, and the group is then found by them', async () => {
  const first = await spawnBroker({ env: KAFKA_ENV });
  const before = await connectKafka(kafkaAddressOf(first));
  await before.createTopic('t', 3);
  await (await connectGalgo(first)).send({ stream: 'kafka', topic: 't', partitionId: 0 }, ['a', 'b', 'c']);
  const stored = [
    { partitionId: 0, nextOffset: 2, leaderEpoch: 0, metadata: 'naïve ✓' },
    { partitionId: 1, nextOffset: 0, metadata: '' },
  ];
  const refused = [{ partitionId: 2, metadata: 'x'.repeat(4097) }, { partitionId: 3 }];
  expect(await commit(before, await becomeMember(before, 't'), 't', [...stored, ...refused])).toEqual([
    0,
    0,
    ErrorCode.offsetMetadataTooLarge,
    ErrorCode.unknownTopicOrPartition,
  ]);
  await first.kill();

  const second = await spawnBroker({ path: first.path, env: KAFKA_ENV });
  const kafka = await connectKafka(kafkaAddressOf(second));
  expect(
    (await kafka.ask(OffsetFetch, { groups: [{ groupId: 'g' }, { groupId: 'other' }] })).groups,
  ).toMatchObject([{ topics: [{ name: 't', partitions: stored }] }, { topics: [], errorCode: 0 }]);
  const named = await kafka.ask(
    OffsetFetch,
    { groupId: 'g', topics: [{ name: 't', partitionIds: [0, 2] }] },
    1,
  );
  expect(named.topics[0].partitions).toMatchObject([
    { nextOffset: 2, metadata: 'naïve ✓' },
    { nextOffset: -1, errorCode: 0 },
  ]);
  await commit(kafka, OUTSIDER, 't', [{ partitionId: 1, nextOffset: 0, leaderEpoch: 999 }]);
  const unheardOf = await kafka.ask(
    OffsetFetch,
    { groupId: 'g', topics: [{ name: 't', partitionIds: [1] }] },
    7,
  );
  expect(unheardOf.topics[0].partitions).toMatchObject([{ nextOffset: 0, leaderEpoch: -1 }]);
  expect(await listed(kafka)).toEqual(['g Empty']);
  expect(await (await connectGalgo(second)).inspect('kafka.groups')).toEqual([
    {
      streamId: 0,
      stream: 'kafka',
      topicId: 0,
      topic: 't',
      group: 'g',
      state: 'Empty',
      memberCount: 0,
      lag: 1,
    },
  ]);
});

test('a group with members keeps its offsets from outsiders, and can be deleted once they have gone', async () => {
  const { kafkaAddress } = await startKafkaBroker();
  const kafka = await connectKafka(kafkaAddress);
  for (const name of ['t', 'u']) await kafka.createTopic(name);
  expect(await deleteGroup(kafka)).toBe(ErrorCode.groupIdNotFound);
  for (const name of ['t', 'u'])
    expect(await commit(kafka, OUTSIDER, name, [{ nextOffset: 50 }])).toEqual([0]);
  const member = await becomeMember(kafka, 't');
  expect((await kafka.ask(DescribeGroups, { groupIds: ['g', 'other'] })).groups).toMatchObject([
    {
      state: 'Stable',
      protocolName: 'range',
      members: [
        {
          clientId: 'test',
          host: '/127.0.0.1',
          metadata: subscription('t'),
          assignment: Buffer.from('share'),
        },
      ],
    },
    { state: 'Dead' },
  ]);
  expect(await commit(kafka, OUTSIDER, 't', [{}])).toEqual([ErrorCode.unknownMemberId]);
  const topics = ['t', 'u'].map((name) => ({ name, partitions: [{}] }));
  expect(codesIn(await kafka.ask(OffsetDelete, { groupId: 'g', topics }))).toEqual([
    ErrorCode.groupSubscribedToTopic,
    0,
  ]);
  expect((await kafka.ask(OffsetFetch, { groupId: 'g' }, 7)).topics).toMatchObject([
    { name: 't', partitions: [{ nextOffset: 50 }] },
  ]);
  expect(await deleteGroup(kafka)).toBe(ErrorCode.nonEmptyGroup);
  await kafka.ask(LeaveGroup, member, 0);
  expect([await deleteGroup(kafka), await listed(kafka)]).toEqual([0, []]);

  await becomeMember(kafka, 't', { sessionTimeoutMs: 100 });
  await expect.poll(() => listed(kafka), { timeout: 30_000 }).toEqual(['g Empty']);
});

test('a group is closed to a user who may not read its topics, also to a member that has lost the right', async () => {
  const broker = await startKafkaBroker();
  const root = await connectGalgo(broker);
  const [ann, bob] = await Promise.all(
    ['ann', 'bob'].map(async (username) => {
      const { id: streamId } = await root.createStream(username);
      await root.createTopic(username, 't');
      await root.createUser({
        username,
        password: 'secret',
        permissions: { streams: [{ streamId, pollMessages: true }] },
      });
      const kafka = await connectKafka(broker.kafkaAddress);
      await kafka.logIn(username, 'secret');
      return kafka;
    }),
  );
  const member = await becomeMember(ann, 'ann.t');
  await commit(ann, member, 'ann.t', [{ nextOffset: 0 }]);
  const refusals = [
    await join(bob, 'bob.t'),
    await bob.ask(Heartbeat, member),
    await bob.ask(LeaveGroup, { groupId: 'g', members: [member] }),
    ...(await bob.ask(DescribeGroups, { groupIds: ['g'] })).groups,
  ];
  expect(refusals.map(({ errorCode }) => errorCode)).toEqual(new Array(4).fill(FORBIDDEN));
  expect([await listed(bob), await listed(ann)]).toEqual([[], ['g Stable']]);
  expect((await bob.ask(OffsetFetch, { groupId: 'g' }, 7)).topics).toEqual([]);
  expect(await commit(ann, member, 'bob.t', [{}])).toEqual([ErrorCode.topicAuthorizationFailed]);

  await root.updatePermissions('ann', undefined);
  expect((await ann.ask(Heartbeat, member)).errorCode).toBe(FORBIDDEN);
  expect((await ann.ask(LeaveGroup, member, 0)).errorCode).toBe(0);
  expect(await deleteGroup(bob)).toBe(FORBIDDEN);
});

test("kafkajs's reset to the earliest offset is stored as the partition's start, and to the latest as none", async () => {
  const { kafka } = await withBothClients();
  await kafka.produce([{ value: 'a' }, { value: 'b' }, { value: 'c' }]);
  await kafka.deleteBefore(1);
  const afterReset = async (nextOffset) => {
    expect(await commit(kafka, OUTSIDER, 's.t', [{ partitionId: 0, nextOffset }])).toEqual([0]);
    const { topics } = await kafka.ask(
      OffsetFetch,
      { groupId: 'g', topics: [{ name: 's.t', partitionIds: [0] }] },
      7,
    );
    return topics[0].partitions[0].nextOffset;
  };
  expect([await afterReset(-2), await afterReset(-1)]).toEqual([1, -1]);
});
