import { expect, test } from 'vitest';
import { declaredCall } from '../../dist/client/commands/declared-calls.js';
import { commandTable } from '../../dist/core/commands/table.js';
import { NO_CONTEXT } from '../../dist/protocol/records.js';
import { brokerOver, WAYS } from '../transports/support.js';
import { classicClient } from './classic-client.js';
import { at, inTopic, outcome, ROOT } from './harness.js';
import { everywhere, FLAGS, onStream, onTopic } from './permissions.js';

const NOBODY = { username: 'nobody', password: 'secret' };
const PARCEL = { headers: Buffer.alloc(0), payload: Buffer.from('a') };
const CONSUMER = { consumerKind: 'consumer', consumer: 0 };
const declared = (kind, fields) => (client) => client.run(declaredCall(kind, { ...inTopic, ...fields }));
const unlessAlone = (error) => error.code === 'featureUnavailable' || Promise.reject(error);
const unlessNoReplier = (error) => error.code === 'noReplier' || Promise.reject(error);

/** For each command, the least permission that allows it and a call that root could make. */
const CALLS = {
  getStats: ['readServers', (client) => client.getStats()],
  getClient: ['readServers', (client) => client.getClient(1)],
  getClients: ['readServers', (client) => client.getClients()],
  getSnapshot: ['manageServers', (client) => client.getSnapshot()],
  inspect: ['readServers', (client) => client.inspect('system.operations')],
  manage: ['manageServers', (client) => client.manage('system.reloadCertificates')],
  getUser: ['readUsers', (client) => client.getUser(0)],
  getUsers: ['readUsers', (client) => client.getUsers()],
  createUser: ['manageUsers', (client) => client.createUser({ username: 'other', password: 'secret' })],
  updateUser: ['manageUsers', (client) => client.updateUser('other', { status: 'inactive' })],
  updatePermissions: ['manageUsers', (client) => client.updatePermissions('other', everywhere())],
  changePassword: ['manageUsers', (client) => client.changePassword('other', 'secret', 'changed')],
  resetPassword: [
    'manageUsers',
    (client) => client.run(declaredCall('resetPassword', { user: 'other', newPassword: 'reset' })),
  ],
  deleteUser: ['manageUsers', (client) => client.deleteUser('other')],
  getStreams: ['readStreams', (client) => client.getStreams()],
  getStream: ['readStreams', (client) => client.getStream('s')],
  createStream: ['manageStreams', (client) => client.createStream('new')],
  updateStream: ['manageStreams', (client) => client.updateStream('s', { name: 's' })],
  purgeStream: ['manageStreams', (client) => client.purgeStream('s')],
  getTopics: ['readTopics', (client) => client.getTopics('s')],
  getTopic: ['readTopics', (client) => client.getTopic('s', 't')],
  createTopic: ['manageTopics', (client) => client.createTopic('s', 'new')],
  updateTopic: ['manageTopics', (client) => client.updateTopic('s', 't', { name: 't' })],
  purgeTopic: ['manageTopics', (client) => client.purgeTopic('s', 't')],
  createPartitions: ['manageTopics', (client) => client.createPartitions('s', 't', 1)],
  deletePartitions: ['manageTopics', (client) => client.deletePartitions('s', 't', 1)],
  deleteSegments: ['manageTopics', (client) => client.deleteSegments(at(0), 1)],
  getPartitionRoute: [['pollMessages', 'sendMessages'], (client) => client.getPartitionRoute(at(0))],
  getLeaders: [
    ['pollMessages', 'sendMessages'],
    (client) => declared('getLeaders')(client).catch(unlessAlone),
  ],
  send: ['sendMessages', (client) => client.send(at(0), ['a'])],
  flush: ['sendMessages', (client) => client.flush(at(0))],
  poll: ['pollMessages', (client) => client.poll(at(0))],
  fetch: ['pollMessages', (client) => client.fetch({ ...inTopic, partitions: [{ partitionId: 0 }] })],
  storeOffset: ['pollMessages', (client) => client.storeOffset(at(0), 0)],
  getPositions: ['pollMessages', declared('getPositions', { ...CONSUMER, partitions: [] })],
  countMessages: ['pollMessages', declared('countMessages', { ...at(0), fromOffset: 0 })],
  commit: [
    'pollMessages',
    declared('commit', {
      ...CONSUMER,
      partitionId: 0,
      context: NO_CONTEXT,
      nextOffset: 0,
      epoch: 0,
      consumer: 1,
    }),
  ],
  getOffset: ['pollMessages', (client) => client.getOffset(at(0))],
  deleteOffset: ['pollMessages', (client) => client.deleteOffset(at(0))],
  createGroup: ['readTopics', (client) => client.createGroup('s', 't', 'g')],
  getGroup: ['readTopics', (client) => client.getGroup('s', 't', 'g')],
  getGroups: ['readTopics', (client) => client.getGroups('s', 't')],
  joinGroup: ['readTopics', (client) => client.joinGroup('s', 't', 'g')],
  syncGroup: ['readTopics', (client) => client.syncGroup('s', 't', 'g')],
  watchGroup: ['readTopics', declared('watchGroup', { group: 'g', generation: 0 })],
  leaveGroup: ['readTopics', (client) => client.leaveGroup('s', 't', 'g')],
  deleteGroup: ['readTopics', (client) => client.deleteGroup('s', 't', 'g')],
  request: ['sendMessages', (client) => declared('request', PARCEL)(client).catch(unlessNoReplier)],
  // It needs to both poll and send, which the first of these allows.
  openReplier: [['manageTopics', 'sendMessages'], declared('openReplier')],
  deleteTopic: ['manageTopics', (client) => client.deleteTopic('s', 't')],
  deleteStream: ['manageStreams', (client) => client.deleteStream('s')],
};

/** These tell a user only about itself and how to talk to the broker. */
const FOR_ANY_USER = {
  getCluster: (client) => client.getCluster(),
  watchCluster: (client) => declared('watchCluster', { version: 0 })(client).catch(unlessAlone),
  attachSession: (client) => declared('attachSession', { session: 1 })(client).catch(unlessAlone),
  describeOptions: (client) => client.describeOptions('topic'),
  identify: declared('identify', { what: 'stream', within: [], text: '0' }),
  getMe: (client) => client.getMe(),
  createToken: (client) => client.createToken('mine'),
  getTokens: (client) => client.getTokens(),
  deleteToken: (client) => client.deleteToken('mine'),
  logout: (client) => client.logout(),
};

/** These reach only a replier that the same connection opened. */
const FOR_A_REPLIER = ['takeRequests', 'reply', 'closeReplier'];
const OF_REPLIER = { replierId: 1, count: 1, requestId: 1, failed: false, ...PARCEL };

/** Only Iggy 0.9's dialect can ask for a consumer's route. */
const GUARDED = Object.keys(commandTable({})).filter(
  (kind) => !['ping', 'login', 'loginWithToken', 'getConsumerRoute'].includes(kind),
);
const NEEDING_RIGHTS = GUARDED.filter((kind) => !(kind in FOR_ANY_USER || FOR_A_REPLIER.includes(kind)));
const callOf = (kind) => FOR_ANY_USER[kind] ?? CALLS[kind]?.[1] ?? declared(kind, OF_REPLIER);

async function outcomes(kinds, run) {
  const found = {};
  for (const kind of kinds) found[kind] = await outcome(run(kind));
  return found;
}

const each = (kinds, code) => Object.fromEntries(kinds.map((kind) => [kind, code]));

async function withNobody(way = WAYS[0]) {
  const context = await brokerOver(way);
  await context.root.createUser(NOBODY);
  return { ...context, user: await context.broker.connect(NOBODY) };
}

test.each(WAYS)(
  'over $name, a stranger is refused every command in the table but ping and login',
  async (way) => {
    const { broker } = await brokerOver(way);
    const loggedOut = await broker.connect();
    await loggedOut.logout();
    for (const client of [await broker.connect({}), loggedOut]) {
      expect(await outcomes(GUARDED, (kind) => callOf(kind)(client))).toEqual(
        each(GUARDED, 'unauthenticated'),
      );
    }
  },
);

test('a user without rights is refused every command that is not about itself', async () => {
  const { root, user } = await withNobody();
  const run = (kind) => callOf(kind)(user);
  await callOf('openReplier')(root);
  expect(await outcomes(FOR_A_REPLIER, run)).toEqual(each(FOR_A_REPLIER, 'resourceNotFound'));
  expect(await outcomes(NEEDING_RIGHTS, run)).toEqual(each(NEEDING_RIGHTS, 'unauthorized'));
  expect(await outcome(user.getUser('nobody'))).toBe('done');
  const own = Object.keys(FOR_ANY_USER);
  expect(await outcomes(own, run)).toEqual(each(own, 'done'));
  expect(await outcome(user.getMe())).toBe('unauthenticated');
});

test("both are refused alike in Iggy 0.8's dialect", async () => {
  const { broker } = await withNobody();
  const fields = {
    ...at(0),
    ...NOBODY,
    ...{ user: 0, group: 0, clientId: 1, name: 'name', status: 'active', options: new Map(), expiry: 0 },
    ...{ currentPassword: 'iggy', newPassword: 'changed', compression: 1, types: [100], fsync: true },
    ...{ consumerKind: 'consumer', consumer: 0, strategy: 'first', value: 0, offset: 0 },
    ...{ count: 1, partitionCount: 1 },
  };
  for (const [credentials, kinds, code] of [
    [undefined, GUARDED, 'unauthenticated'],
    [NOBODY, NEEDING_RIGHTS, 'unauthorized'],
  ]) {
    const client = await classicClient(broker.port, credentials);
    const known = kinds.filter(client.knows);
    expect(known.length).toBeGreaterThan(35);
    expect(await outcomes(known, (kind) => client.run(kind, fields))).toEqual(each(known, code));
  }
});

test.each(WAYS)(
  'over $name, each command needs its own permission, which takes effect on an open connection',
  async (way) => {
    const { root, user } = await withNobody(way);
    const INCLUDED_IN = {
      readServers: ['manageServers'],
      readUsers: ['manageUsers'],
      readStreams: ['manageStreams'],
      manageTopics: ['manageStreams'],
      readTopics: ['manageTopics', 'readStreams', 'manageStreams'],
      pollMessages: ['readTopics', 'manageTopics', 'readStreams', 'manageStreams'],
      sendMessages: ['manageTopics', 'manageStreams'],
    };
    for (const [kind, [needs, call]] of Object.entries(CALLS)) {
      const enough = [needs].flat().flatMap((flag) => [flag, ...(INCLUDED_IN[flag] ?? [])]);
      await root.updatePermissions(
        'nobody',
        everywhere(...FLAGS.global.filter((flag) => !enough.includes(flag))),
      );
      expect([kind, await outcome(call(user))]).toEqual([kind, 'unauthorized']);
      await root.updatePermissions('nobody', everywhere(enough[0]));
      // The change before took away the right to be a member.
      if (kind === 'leaveGroup') await user.joinGroup('s', 't', 'g');
      expect([kind, await outcome(call(user))]).toEqual([kind, 'done']);
    }
  },
);

test('a right on one stream or topic reaches no other, and hides what exists', async () => {
  const { root, user } = await withNobody();
  await root.createTopic('s', 'next');
  await root.createStream('other');
  await root.createTopic('other', 't');
  const places = [
    ['s', 't'],
    ['s', 'next'],
    ['s', 'missing'],
    ['other', 't'],
    ['missing', 't'],
  ];
  const sends = () =>
    Promise.all(places.map(([stream, topic]) => outcome(user.send({ stream, topic }, ['a']))));

  await root.updatePermissions('nobody', onTopic(0, 0, 'manageTopic'));
  expect(await sends()).toEqual(['done', ...Array(4).fill('unauthorized')]);
  expect(await outcome(user.createTopic('s', 'mine'))).toBe('unauthorized');
  await root.updatePermissions('nobody', onStream(0, 'manageStream'));
  expect(await sends()).toEqual(['done', 'done', 'topicIdNotFound', 'unauthorized', 'unauthorized']);
  expect(await outcome(user.createStream('mine'))).toBe('unauthorized');
});

test("a new topic does not inherit the rights on a deleted one's name", async () => {
  const { root, user } = await withNobody();
  await root.updatePermissions('nobody', onTopic(0, 0, 'pollMessages'));
  expect(await outcome(user.poll(at(0)))).toBe('done');
  await root.deleteTopic('s', 't');
  await root.createTopic('s', 't');
  expect(await outcome(user.poll(at(0)))).toBe('unauthorized');
});

test('root cannot be deleted, disabled or stripped, not even by itself', async () => {
  const { root, user, broker } = await withNobody();
  await root.updatePermissions('nobody', everywhere(...FLAGS.global));
  for (const client of [user, root]) {
    expect(await outcome(client.deleteUser(0))).toBe('cannotDeleteUser');
    expect(await outcome(client.updatePermissions(0, undefined))).toBe('cannotChangePermissions');
    expect(await outcome(client.updateUser(0, { status: 'inactive' }))).toBe('cannotModifyRootUser');
  }
  expect(await outcome(user.updateUser(0, { username: 'taken' }))).toBe('cannotModifyRootUser');
  expect(await outcome(user.changePassword(0, 'guess', 'mine'))).toBe('invalidCredentials');
  expect((await (await broker.connect(ROOT)).getUser(0)).permissions).toEqual(everywhere(...FLAGS.global));
});
