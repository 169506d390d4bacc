import { expect, onTestFinished, test } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { Random } from '../simulation/random.js';
import { at, inTopic, outcome, ROOT, read, withTopic } from './harness.js';
import { everywhere } from './permissions.js';

const GROUP = ['s', 't', 'g'];
const USER = { username: 'worker', password: 'secret' };
const SOON = { timeout: 20_000 };
const asGroup = (partitionId) => ({ ...at(partitionId), group: 'g' });
const hand = async (member) => (await member.syncGroup(...GROUP))?.partitionIds;

/** Three acceptors, and a way to get a connection on each. */
async function spread({ settings, ...options } = {}) {
  const context = await withTopic({
    ...options,
    settings: { acceptors: { count: 3 }, shards: { count: 2 }, ...settings },
  });
  const onEach = async (credentials) => {
    const byAcceptor = new Map();
    for (let left = 12; left > 0 && byAcceptor.size < 3; left--) {
      const client = await context.broker.connect(credentials);
      // The coordinator and the acceptors take client ids in turn.
      byAcceptor.set((await client.getMe()).id % 4, client);
    }
    expect([...byAcceptor.keys()].sort()).toEqual([1, 2, 3]);
    return [...byAcceptor.values()];
  };
  return { ...context, onEach };
}

const outcomes = (clients, call) => Promise.all(clients.map((client) => outcome(call(client))));
const thrice = (value) => [value, value, value];

test('no acceptor honours rights whose withdrawal was acknowledged', async () => {
  const { root, onEach } = await spread();
  const all = everywhere('sendMessages', 'pollMessages');
  await root.createUser({ ...USER, permissions: all });
  const clients = await onEach(USER);
  const send = (client) => client.send(at(0), ['a']);
  for (let round = 0; round < 30; round++) {
    await root.updatePermissions(USER.username, everywhere());
    expect(await outcomes(clients, send)).toEqual(thrice('unauthorized'));
    await root.updatePermissions(USER.username, all);
    expect(await outcomes(clients, send)).toEqual(thrice('done'));
  }
  const held = clients.map((client) => read(client, { ...at(0), from: { offset: 90 }, waitMs: 50_000 }));
  await Promise.all(clients.map((client) => client.ping()));
  await root.updateUser(USER.username, { status: 'inactive' });
  await root.send(at(0), ['too late']);
  expect(await Promise.all(held)).toEqual(thrice([]));
  expect(await outcomes(clients, send)).toEqual(thrice('unauthenticated'));
});

test("a topic serves every acceptor once it is created, and a deleted one's sends reach no other", async () => {
  const { root, onEach } = await spread();
  const clients = await onEach();
  for (let round = 0; round < 15; round++) {
    const [doomed, next] = [`topic-${round}`, `topic-${round + 1}`].map((topic) => ({
      stream: 's',
      topic,
      partitionId: 0,
    }));
    if (round === 0) await root.createTopic('s', doomed.topic);
    const late = [1, 2, 3, 4].map(async (count) => {
      for (let left = count * 3; left > 0; left--)
        await outcomes(clients, (client) => client.send(doomed, ['late']));
    });
    await root.deleteTopic('s', doomed.topic);
    await root.createTopic('s', next.topic);
    expect(await outcomes(clients, (client) => client.send(next, ['new']))).toEqual(thrice('done'));
    await Promise.all(late);
    expect(await read(root, next)).toEqual(['0 new', '1 new', '2 new']);
  }
});

test('a purge does not overtake the sends that its client made before it', async () => {
  const { root } = await spread();
  for (let round = 0; round < 20; round++) {
    await Promise.all([
      ...Array.from({ length: 20 }, () => root.send(at(0), ['a'])),
      root.purgeTopic('s', 't'),
    ]);
    expect(await read(root, at(0))).toEqual([]);
  }
});

test('what has nothing to commit moves to a member on another acceptor at once, and the rest after its commit', async () => {
  const { root, onEach } = await spread({ partitionCount: 3 });
  await root.createGroup(...GROUP);
  for (const id of [0, 1, 2]) await root.send(at(id), ['a', 'b']);
  const [first, second, third] = await onEach();
  await first.joinGroup(...GROUP);
  for (const id of [1, 2]) await first.poll(asGroup(id));

  await second.joinGroup(...GROUP);
  expect(await read(second, asGroup(0))).toEqual(['0 a', '1 b']);
  await third.joinGroup(...GROUP);
  expect(await Promise.all([first, second, third].map(hand))).toEqual([[1], [0], []]);
  expect(await outcome(root.storeOffset(asGroup(2), 0))).toBe('partitionNotOwned');

  await first.storeOffset(asGroup(2), 1);
  expect(await read(third, asGroup(2))).toEqual([]);
  expect(await outcome(first.storeOffset(asGroup(2), 0))).toBe('partitionNotOwned');
});

test('a member that only polls is not taken for silent, and a silent one is evicted', async () => {
  const { root, onEach } = await spread({
    partitionCount: 2,
    settings: { groups: { member_timeout: '1500ms' } },
  });
  await root.createGroup(...GROUP);
  const [polling, silent] = await onEach({ ...ROOT, heartbeatMs: 600_000 });
  for (const member of [polling, silent]) await member.joinGroup(...GROUP);
  const pollBoth = () => outcomes([0, 1], (id) => polling.poll(asGroup(id)));
  await expect.poll(pollBoth, { ...SOON, interval: 20 }).toEqual(['done', 'done']);
  expect(await hand(polling)).toEqual([0, 1]);
});

test('members that come and go on all acceptors handle each message once', async () => {
  const { broker, root } = await spread({ partitionCount: 6 });
  const random = new Random(1);
  const handled = [];
  const members = [];
  const join = async () => {
    const client = await connect({ port: broker.port, ...ROOT });
    onTestFinished(() => client.close());
    const consumer = await client.consumer({ ...inTopic, group: 'g', codec: codecs.string });
    members.push({ consumer, running: consumer.run(({ value }) => void handled.push(Number(value))) });
  };
  for (let number = 0; number < 600; number++) {
    await root.send(at(random.below(6)), [String(number)]);
    if (number % 50 !== 0) continue;
    if (members.length < 3 || random.chance(0.5)) await join();
    else await members.splice(random.below(members.length), 1)[0].consumer.close();
  }
  await expect.poll(() => handled.length, SOON).toBeGreaterThanOrEqual(600);
  expect(handled.toSorted((left, right) => left - right)).toEqual(
    Array.from({ length: 600 }, (_, number) => number),
  );
});

test('a request reaches a replier on another acceptor, and hears when that one is gone', async () => {
  const { broker } = await spread();
  const [server, caller] = [
    await connect({ port: broker.port, ...ROOT }),
    await connect({ port: broker.port, ...ROOT }),
  ];
  onTestFinished(() => Promise.all([server.close(), caller.close()]));
  expect((await server.getMe()).id % 4).not.toBe((await caller.getMe()).id % 4);
  const json = { requestCodec: codecs.json(), replyCodec: codecs.json() };
  const replier = await server.replier('/rpc/double', json, (value) => value * 2);
  const requestor = await caller.requestor('/rpc/double', json);

  expect(await Promise.all([1, 2, 3].map((value) => requestor.request(value)))).toEqual([2, 4, 6]);
  await replier.close();
  expect(await outcome(requestor.request(4))).toBe('noReplier');
});

test("the list of clients has every acceptor's, and loses those that leave", async () => {
  const { root, onEach } = await spread();
  const clients = await onEach();
  const ids = await Promise.all(clients.map(async (client) => (await client.getMe()).id));
  const listed = async () => (await root.getClients()).map(({ id }) => id).filter((id) => ids.includes(id));
  expect(await listed()).toHaveLength(3);
  await Promise.all(clients.slice(1).map((client) => client.close()));
  await expect.poll(listed, SOON).toEqual([ids[0]]);
});
