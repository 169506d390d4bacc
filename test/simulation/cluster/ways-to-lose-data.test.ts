/** Ways in which other replicated logs have lost or doubled messages. `check` heals the cluster and reads every copy. */
import { basename, dirname } from 'node:path/posix';
import { expect, test } from 'vitest';
import { Scene } from './scene.js';

const FIVE = { nodeCount: 5, copyCount: 5 };
const segmentsOf = (node) => [...node.medium.filePaths()].filter((path) => path.endsWith('.log')).sort();

/** The leader has a batch that nobody else has. */
async function writeAlone(scene, leader) {
  scene.isolate(leader);
  scene.cutFromEtcd(leader);
  expect(await scene.after(20, scene.client.send(leader.life))).toBe('waiting');
}

/** Leaves the follower's admission on its way to etcd, for three seconds. */
async function admitSlowly(scene, leader, follower) {
  await scene.leaveBehind(follower);
  leader.writeDelayMs = 3000;
  scene.isolate(follower, false);
  const isJoining = () => leader.life.roles[0].followers.some(({ standing }) => standing === 'joining');
  await scene.until('the follower has caught up', isJoining);
  await scene.site.runFor(50);
}

test('1. followers that restart before they hear of a commit keep the batch, and one leads with it', async () => {
  const scene = await Scene.start();
  const [a, b, c] = scene.nodes;
  await scene.finish('it is acknowledged', scene.client.send(a.life));
  scene.isolate(a);
  for (const node of [a, b, c]) node.kill();
  for (const node of [b, c]) node.boot();
  const leader = await scene.newLeader(a);
  const [last] = await scene.finish('it is read', scene.client.poll(leader.life));
  expect(last.offset).toBe(scene.history.messages.length - 1);
  await scene.check();
});

test('2. when a shorter log has led after a power cut, a longer one of an older epoch gives way', async () => {
  const scene = await Scene.start();
  const [a, b, c] = scene.nodes;
  for (let left = 5; left > 0; left--) await scene.produce();
  const { length } = scene.history.messages;
  a.kill();
  for (const node of [b, c]) node.cutPower(0);
  for (const node of [b, c]) node.boot();
  const leader = await scene.newLeader(a);
  await scene.site.runFor(100);
  expect(await scene.finish('it is acknowledged', scene.client.send(leader.life))).toBeLessThan(length);
  await scene.check();
});

test('3. copies that hold epochs which the leader never saw step back to one that they share', async () => {
  const scene = await Scene.start({}, FIVE);
  const [a] = scene.nodes;
  await writeAlone(scene, a);
  const b = await scene.newLeader(a);
  await scene.site.runFor(100);
  await writeAlone(scene, b);
  await scene.newLeader(a, b);
  await scene.produce();
  await scene.check();
});

test('4. a follower that slept through an election drops what only it had before it rejoins', async () => {
  const scene = await Scene.start({}, FIVE);
  const [a, b, c, d, sleeper] = scene.nodes;
  scene.block(a, b, c, d);
  expect(await scene.after(20, scene.client.send(a.life))).toBe('waiting');
  sleeper.setPaused(true);
  a.cutPower();
  await scene.produce();
  expect(scene.isInSync(sleeper)).toBe(false);
  await scene.check();
});

test('5. a leader that lost its page cache waits for the other copy in sync, however long', async () => {
  const scene = await Scene.start();
  const [a, b, c] = scene.nodes;
  await scene.leaveBehind(c);
  b.setPaused(true);
  a.cutPower(0);
  a.boot();
  scene.isolate(c, false);
  await scene.site.runFor(60_000);
  expect(scene.leaderOf()?.id).toBeUndefined();
  b.setPaused(false);
  expect((await scene.newLeader()).id).toBe(b.id);
  await scene.check();
});

test('6. an isolated leader acknowledges nothing, and a stale copy is never elected', async () => {
  const scene = await Scene.start();
  const [a, b, c] = scene.nodes;
  await scene.leaveBehind(c);
  scene.isolate(a);
  b.kill();
  expect(await scene.after(30_000, scene.client.send(a.life))).toBe('outcomeUnknown');
  expect(await scene.after(30_000, scene.client.send(a.life))).toBe('tooFewCopies');
  a.kill();
  await scene.site.runFor(60_000);
  expect(scene.layoutOf().leader).not.toBe(c.id);
  await scene.check();
});

test('7. a leader that wakes after it was replaced is refused by its followers', async () => {
  const scene = await Scene.start();
  const [a] = scene.nodes;
  scene.cutFromEtcd(a);
  a.setPaused(true);
  await scene.newLeader(a);
  await scene.produce();
  a.setPaused(false);
  for (const waitMs of [0, 1000]) {
    await scene.site.runFor(waitMs);
    expect(a.life.roles[0].kind).toBe('leader');
    expect(await scene.finish('it is answered', scene.client.send(a.life))).toBeTypeOf('string');
  }
  await scene.check();
});

test('8. nothing is acknowledged without a copy whose admission may still land', async () => {
  const scene = await Scene.start();
  const [a, , c] = scene.nodes;
  await admitSlowly(scene, a, c);
  scene.isolate(c);
  a.life.links.ends.get(c.id).close();
  expect(await scene.after(2500, scene.client.send(a.life))).toBe('waiting');
  await scene.until('the admission lands', () => scene.isInSync(c));
  await scene.check();
});

test('9. a late admission does not admit a copy that has been wiped since', async () => {
  const scene = await Scene.start();
  const [a, , c] = scene.nodes;
  await admitSlowly(scene, a, c);
  scene.isolate(c);
  c.wipe();
  c.boot();
  expect(await scene.site.runUntil(() => scene.isInSync(c), 20_000)).toBe(false);
  await scene.check();
});

test('10. a node that has lost its lease is not admitted, though it has caught up', async () => {
  const scene = await Scene.start();
  const [, , c] = scene.nodes;
  scene.cutFromEtcd(c);
  await scene.until('it is dropped', () => !scene.isInSync(c));
  await scene.produce();
  expect(await scene.site.runUntil(() => scene.isInSync(c), 20_000)).toBe(false);
  await scene.check();
});

test('11. a new leader shows no latest message until it knows that it has committed all that the old one had', async () => {
  const scene = await Scene.start();
  const [a, b, c] = scene.nodes;
  await scene.finish('it is acknowledged', scene.client.send(a.life));
  scene.isolate(a);
  a.cutPower();
  const leader = await scene.newLeader(a);
  const follower = leader === b ? c : b;
  scene.block(follower, leader);
  const reading = scene.client.poll(leader.life);
  expect(await scene.after(500, reading)).toBe('waiting');
  scene.setWays(follower, [leader], { isBlocked: false });
  expect((await scene.finish('it is read', reading))[0].offset).toBe(scene.history.messages.length - 1);
  await scene.check();
});

test('12. a persisted batch is synced on the copies before it is acknowledged, and outlives a cut of them all', async () => {
  const scene = await Scene.start({ persistMessages: true });
  const [a, b, c] = scene.nodes;
  const releases = [b, c].map(({ life }) => life.disk.holdUp('fdatasync'));
  const sending = scene.client.send(a.life);
  expect(await scene.after(500, sending)).toBe('waiting');
  for (const release of releases) release();
  expect(await scene.finish('it is acknowledged', sending)).toBeTypeOf('number');
  for (const node of [b, c]) node.cutPower(0);
  a.wipe();
  await scene.check();
});

test.each([
  ['a rotten record in a sealed segment', (node) => node.medium.read(segmentsOf(node)[0]).fill(7, 130, 135)],
  ['a rotten last record', (node) => node.medium.read(segmentsOf(node).at(-1)).subarray(-3).fill(7)],
  ['no directory for the partition', (node) => node.medium.entries.delete('streams')],
])(
  '13. a node that starts first with %s deletes nothing from the others, and is mended',
  async (_, damage) => {
    const scene = await Scene.start({ segmentBytes: 500, persistMessages: true });
    const [a] = scene.nodes;
    for (let left = 8; left > 0; left--) await scene.produce();
    await scene.finish('all have stopped', Promise.all(scene.nodes.map((node) => node.stop())));
    damage(a);
    a.isDamaged = true;
    a.boot();
    await scene.site.runFor(1000);
    await scene.heal();
    await scene.until('it leads again', () => scene.leaderOf() === a);
    // Damage is mended once a reader has met it.
    for (const offset of [0, scene.history.messages.length - 1])
      await scene.after(3000, scene.client.poll(a.life, offset));
    a.isDamaged = false;
    await scene.check();
  },
);

const entryAt = (node, path) =>
  path
    .split('/')
    .filter(Boolean)
    .reduce((folder, name) => folder.entries.get(name), node.medium);

/** Removes the files of the node's partition that `choose` picks from those whose names match. */
function lose(node, pattern, choose = (paths) => paths) {
  const paths = choose([...node.medium.filePaths()].filter((path) => pattern.test(path)).sort());
  expect(paths).not.toEqual([]);
  for (const path of paths) entryAt(node, dirname(path)).entries.delete(basename(path));
}

const LOSSES = [
  ['its oldest segment', (node) => lose(node, /0{20}\./)],
  ['its last segments', (node) => lose(node, /\.(log|index)$/, (paths) => paths.slice(2))],
  ['its offsets', (node) => lose(node, /offsets\./)],
  ['its epochs', (node) => lose(node, /epochs\./)],
  ['the whole partition', (node) => lose(node, /partitions/)],
];

async function startWithSegments(options) {
  const scene = await Scene.start({ segmentBytes: 500, persistMessages: true }, options);
  for (let left = 8; left > 0; left--) await scene.produce();
  await scene.finish('it is acknowledged', scene.client.commit(scene.nodes[0].life));
  return scene;
}

test.each(LOSSES)(
  '13. the only node that kept its power has lost %s, and the others keep theirs',
  async (_, loss) => {
    const scene = await startWithSegments();
    const [a, b, c] = scene.nodes;
    a.kill();
    for (const node of [b, c]) node.cutPower(0);
    loss(a);
    const files = segmentsOf(b)
      .slice(0, -1)
      .map((path) => [path, entryAt(b, path)]);
    await scene.heal();
    for (const [path, file] of files) expect(entryAt(b, path) === file, path).toBe(true);
    await scene.check();
  },
);

test('13. a node that has lost a partition does not lead it with a stale copy, but waits for the good one', async () => {
  const scene = await startWithSegments();
  const [a, b, c] = scene.nodes;
  await scene.leaveBehind(c);
  await scene.finish('all have stopped', Promise.all(scene.nodes.map((node) => node.stop())));
  lose(a, /partitions/);
  scene.isolate(c, false);
  for (const node of [a, c]) node.boot();
  await scene.site.runFor(30_000);
  expect(scene.leaderOf()?.life).toBe(b.life);
  await scene.check();
});

test('13. of two copies, one that has lost its oldest segment is not given the lead', async () => {
  const scene = await startWithSegments({ nodeCount: 2, copyCount: 2 });
  const [a, b] = scene.nodes;
  a.kill();
  lose(a, /0{20}\./);
  a.boot();
  await scene.newLeader(a);
  await scene.produce();
  const { epoch } = scene.layoutOf();
  await scene.site.runFor(30_000);
  expect([scene.layoutOf().epoch, scene.isInSync(a)]).toEqual([epoch, true]);
  expect((await scene.finish('it is read', scene.client.poll(b.life, 0)))[0].offset).toBe(0);
});

test.each([
  ['reached the followers', (scene, [a, b, c]) => [b, c].map((node) => scene.block(node, a))],
  ['reached nobody, and was cut off later', (scene, [a, b, c]) => scene.block(a, b, c)],
])('14. a batch is stored once when it is sent again after its leader died and it %s', async (_, hinder) => {
  const scene = await Scene.start();
  const [a] = scene.nodes;
  hinder(scene, scene.nodes);
  expect(await scene.after(20, scene.client.produce(a.life))).toBe('waiting');
  a.kill();
  await scene.produce();
  await scene.heal();
  expect(scene.layoutOf().leader).toBe(a.id);
  await scene.check();
  expect(scene.history.messages).toHaveLength(scene.counts.messages);
});

test("15. a commit is on the copies before it is acknowledged, and an old leader's late one changes nothing", async () => {
  const scene = await Scene.start();
  const [a, b, c] = scene.nodes;
  scene.block(a, b, c);
  const committing = scene.client.commit(a.life);
  expect(await scene.after(500, committing)).toBe('waiting');
  scene.setWays(a, [b, c], { isBlocked: false });
  await scene.finish('it is acknowledged', committing);
  const committed = scene.history.messages.length - 1;

  scene.cutFromEtcd(a);
  const leader = await scene.newLeader(a);
  expect(await scene.finish('it is read', scene.client.storedOffset(leader.life))).toBe(committed);
  const late = a.life.process.partitions[0].deleteOffset(1).catch(({ code }) => code);
  expect(await scene.finish('it is answered', late)).toBeTypeOf('string');
  await scene.check();
});
