/** Every time here is simulated. */
import { expect, test } from 'vitest';
import { afterLostLog, drainNode, removeNode } from '../../../dist/cluster/state/membership.js';
import { Scene } from './scene.js';

const nodesOf = (layout) => layout.copies.map(({ node }) => node);

test.each([
  ['is killed', 1000, (_, leader) => leader.kill()],
  ['freezes', 4000, (_, leader) => leader.setPaused(true)],
  ['is cut off', 4000, (scene, leader) => scene.isolate(leader)],
  ['can no longer be heard', 4000, (scene, leader) => scene.block(leader, ...scene.nodes)],
  ['can no longer hear', 4000, (scene, leader) => scene.nodes.map((node) => scene.block(node, leader))],
])('sends resume without waiting for the lease of a leader that %s', async (_, limitMs, harm) => {
  const scene = await Scene.start();
  const [a] = scene.nodes;
  harm(scene, a);
  const resume = () => scene.newLeader(a).then(() => scene.produce());
  expect(await scene.time(resume)).toBeLessThan(limitMs);
  await scene.check();
});

test.each([
  ['the leader and one follower', (scene, [a, b]) => [scene.block(a, b), scene.block(b, a)]],
  ['the leader and one follower, one way', (scene, [a, b]) => scene.block(b, a)],
  ['a follower and all others', (scene, [, b]) => scene.isolate(b)],
  ['the followers', (scene, [, b, c]) => scene.block(b, c)],
])('a cut between %s starts no election', async (_, cut) => {
  const scene = await Scene.start();
  const { epoch } = scene.layoutOf();
  cut(scene, scene.nodes);
  await scene.produce();
  const { entry } = scene.etcd.state;
  await scene.site.runFor(60_000);
  expect(scene.layoutOf().epoch).toBe(epoch);
  expect(scene.etcd.state.entry).toBe(entry);
});

test('two copies that each hear late that the other is cut off do not depose one another over and over', async () => {
  const scene = await Scene.start();
  const [a, b, c] = scene.nodes;
  await scene.leaveBehind(c);
  const { epoch } = scene.layoutOf();
  scene.block(a, b);
  a.life.links.ends.get(b.id).close();
  b.life.links.ends.get(a.id).close();
  scene.setWays(c, [a, b], { isBlocked: false, delayMs: 1500 });
  scene.setWays(a, [c], { isBlocked: false });
  scene.setWays(b, [c], { isBlocked: false });
  await scene.until('it has both links', () => c.life.links.ends.size === 2);
  a.life.links.hear('leaders.links', [a.id], c.id);
  b.life.links.hear('leaders.links', [b.id], c.id);
  await scene.site.runFor(500);
  expect(scene.layoutOf().epoch - epoch).toBe(2);
  await scene.check();
});

test('without etcd, sends go on, also over a link that ends and returns', async () => {
  const scene = await Scene.start();
  const [a, b] = scene.nodes;
  scene.etcd.isDown = true;
  await scene.site.runFor(30_000);
  a.life.links.ends.get(b.id).close();
  await scene.produce();
  await scene.check();
});

test('a leader that cannot reach etcd does not hold sends up by trying to give its place back', async () => {
  const scene = await Scene.start();
  const [a] = scene.nodes;
  a.kill();
  const leader = await scene.newLeader(a);
  a.boot();
  await scene.until('it is back in sync', () => scene.isInSync(a));
  await scene.site.runFor(100);
  scene.etcd.isDown = true;
  expect(await scene.site.runUntil(() => leader.life.roles[0].isResigning, 30_000)).toBe(false);
  await scene.heal();
  expect(scene.layoutOf().leader).toBe(a.id);
});

test('when all lose power at once, the one that kept the most leads, whichever returns first', async () => {
  const scene = await Scene.start();
  const [a, b, c] = scene.nodes;
  for (let left = 3; left > 0; left--) await scene.produce();
  const { length } = scene.history.messages;
  for (const node of [a, b, c]) node.cutPower(node === c ? 1 : 0);
  for (const node of [a, b, c]) {
    node.boot();
    await scene.site.runFor(3000);
  }
  expect((await scene.newLeader()).id).toBe(c.id);
  expect(await scene.finish('it is read', scene.client.poll(c.life, 0))).toHaveLength(length);
  await scene.check();
});

test('a purge that only the followers kept through a power cut is undone on each of them in turn', async () => {
  const scene = await Scene.start({ persistMessages: true });
  const [a] = scene.nodes;
  const kept = scene.history.messages.length;
  a.cutPower(1);
  const leader = await scene.newLeader(a);
  await scene.site.runFor(100);
  await scene.finish('it is purged', leader.life.process.partitions[0].purge());
  for (const node of scene.nodes) node.cutPower(1);
  scene.etcd.state.restore(afterLostLog(scene.etcd.state.snapshot()));
  await scene.heal();
  await scene.site.runFor(100);
  expect(await scene.finish('it is read', scene.client.poll(a.life, 0))).toHaveLength(kept);
  await scene.check();
});

test('restarting each node in turn, without a pause, leaves no send in doubt and a majority in sync', async () => {
  const scene = await Scene.start({ persistMessages: true });
  const outcomes = [];
  for (const node of scene.nodes) {
    node.stop().then(() => node.boot());
    for (const { life } = node; node.life === life; await scene.site.runFor(1))
      outcomes.push(scene.client.send(scene.leaderOf().life));
    await scene.until('it has joined', () => node.life?.agent !== undefined);
  }
  const refusals = (await scene.finish('all are answered', Promise.all(outcomes))).filter(
    (one) => typeof one === 'string',
  );
  expect(new Set(refusals)).toEqual(new Set(['notLeader']));
  await scene.check();
});

test('copies follow a raised and a lowered count, a new node, a drain and a removal', async () => {
  const scene = await Scene.start({}, { partitions: [{}, {}, {}, {}], copyCount: 1 });
  const { state } = scene.etcd;
  const copiesByNode = async () => {
    await scene.heal();
    const held = scene.histories.flatMap(({ index }) => nodesOf(scene.layoutOf(index)));
    return scene.members.map(({ id }) => held.filter((node) => node === id).length);
  };
  await scene.site.runFor(1000);
  scene.setCopyCount(3);
  expect(await copiesByNode()).toEqual([4, 4, 4]);
  scene.addNode();
  expect(await copiesByNode()).toEqual([3, 3, 3, 3]);
  scene.etcd.append(drainNode(state, 1, true));
  expect(await copiesByNode()).toEqual([0, 4, 4, 4]);
  await scene.site.runFor(100);
  expect([...scene.nodes[0].medium.filePaths()].filter((path) => path.endsWith('.log'))).toEqual([]);
  scene.etcd.append(removeNode(state, 1, false));
  scene.nodes[0].kill();
  scene.setCopyCount(2);
  expect((await copiesByNode()).sort()).toEqual([2, 3, 3]);
  await scene.check();
});
