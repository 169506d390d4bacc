import { pack, unpack } from 'msgpackr';
import { expect, test } from 'vitest';
import { Agent } from '../../dist/cluster/state/agent.js';
import { Assignments } from '../../dist/cluster/state/assignments.js';
import { ClusterState } from '../../dist/cluster/state/cluster-state.js';
import { isJoining, preferredLeaderOf, Standing, withoutCopy } from '../../dist/cluster/state/layout.js';
import {
  afterLostLog,
  drainNode,
  joinNode,
  removeNode,
  setNodeStatus,
  spreadOwners,
} from '../../dist/cluster/state/membership.js';
import { planMoves } from '../../dist/cluster/state/moves.js';
import { placeTopic } from '../../dist/cluster/state/placement.js';
import { Random } from '../simulation/random.js';

const TOPIC = { streamId: 1, topicId: 2 };
const KEYS = Array.from({ length: 600 }, (_, index) => `group/${index}`);

/** Through MessagePack, as the log carries them. */
function write(state, changes) {
  expect(state.apply(unpack(pack(changes)), state.entry + 1)).toBe(true);
}

function join(state, rack, id, start = 'clean') {
  write(state, joinNode(state, id, { name: `node-${id ?? state.nextNodeId}`, rack }, start).changes);
}

function clusterOf(racks, partitionCount = 0, copyCount = 3) {
  const state = new ClusterState();
  for (const rack of racks) join(state, rack);
  write(state, placeTopic(state, TOPIC, partitionCount, copyCount));
  return state;
}

const noRacks = (count) => new Array(count).fill(undefined);
const layoutsOf = (state) => Array.from(state.partitions(), ({ layout }) => layout);
const byNode = (state, has) =>
  [...state.nodes.keys()].map((id) => layoutsOf(state).filter((layout) => has(layout, id)).length);
const copyCounts = (state) => byNode(state, (layout, id) => layout.copies.some(({ node }) => node === id));
const leadCounts = (state) => byNode(state, (layout, id) => preferredLeaderOf(layout) === id);
const rackCount = (state, layout) =>
  new Set(layout.copies.map(({ node }) => state.nodes.get(node).rack)).size;

/** Plays the leaders' part at once. Returns how many copies were made. */
function finishMoves(state, maxMoves = 8) {
  let copiedCount = 0;
  for (let rounds = 0; ; rounds++) {
    const changes = planMoves(state, maxMoves);
    if (changes.length === 0) return copiedCount;
    expect(rounds).toBeLessThan(200);
    write(state, changes);
    expect(layoutsOf(state).filter(({ copies }) => copies.some(isJoining)).length).toBeLessThanOrEqual(
      maxMoves,
    );
    const done = new Assignments();
    for (const partition of state.partitions()) {
      const layout = withoutCopy(partition.layout, partition.layout.leaving);
      copiedCount += layout.copies.filter(isJoining).length;
      const copies = layout.copies.map(({ node }) => ({ node, standing: Standing.trusted }));
      done.add(partition, { ...layout, copies, leader: copies[0].node });
    }
    write(state, done.changes());
  }
}

test('copies and leaders spread evenly over nodes, and each partition over racks', () => {
  const state = clusterOf(['a', 'a', 'b', 'b', 'c', 'c'], 600);
  expect(copyCounts(state)).toEqual(new Array(6).fill(300));
  expect(leadCounts(state)).toEqual(new Array(6).fill(100));
  expect(layoutsOf(state).every((layout) => rackCount(state, layout) === 3)).toBe(true);
});

test('so do those of many topics of one partition', () => {
  const state = clusterOf(noRacks(5));
  for (let topicId = 10; topicId < 60; topicId++)
    write(state, placeTopic(state, { ...TOPIC, topicId }, 1, 3));
  finishMoves(state);
  expect([copyCounts(state), leadCounts(state)]).toEqual([new Array(5).fill(30), new Array(5).fill(10)]);
});

test('a new node gets its share, a few copies at a time, and no more are copied than that', () => {
  const state = clusterOf(noRacks(3), 120);
  join(state);
  expect(finishMoves(state)).toBe(90);
  expect([copyCounts(state), leadCounts(state)]).toEqual([new Array(4).fill(90), new Array(4).fill(30)]);
});

test('whatever an operator does, the moves end with the wanted copies on as many racks as there are', () => {
  for (let seed = 0; seed < 15; seed++) {
    const random = new Random(seed);
    const someRack = () => random.pick(['a', 'b', 'c']);
    const state = clusterOf(
      Array.from({ length: 1 + random.below(4) }, someRack),
      1 + random.below(20),
      1 + random.below(4),
    );
    for (let left = 1 + random.below(3); left > 0; left--) join(state, someRack());
    const copyCount = 1 + random.below(4);
    write(state, placeTopic(state, TOPIC, 20, copyCount));
    const isDrained = state.nodes.size > copyCount;
    write(state, drainNode(state, 1, isDrained));
    finishMoves(state);
    const racks = new Set([...state.nodes.values()].slice(Number(isDrained)).map(({ rack }) => rack));
    for (const layout of layoutsOf(state)) {
      expect(layout.copies, `seed ${seed}`).toHaveLength(Math.min(copyCount, state.nodes.size));
      expect(rackCount(state, layout), `seed ${seed}`).toBe(Math.min(copyCount, racks.size));
    }
    if (isDrained) expect(copyCounts(state)[0]).toBe(0);
  }
});

test('a key moves only when its owner goes, a node is added, or that is asked for', () => {
  const state = clusterOf(noRacks(3));
  const owners = () => KEYS.map((key) => state.ownerOf(key));
  const shareOf = (id) => owners().filter((owner) => owner === id).length / KEYS.length;
  const first = owners();
  for (const id of [1, 2, 3]) expect(shareOf(id)).toBeCloseTo(1 / 3, 0.8);

  write(state, setNodeStatus(state, 2, 1, 'down'));
  expect(state.term).toBe(state.entry);
  const second = owners();
  expect(second.filter((owner, index) => owner !== first[index])).toHaveLength(
    first.filter((id) => id === 2).length,
  );
  join(state, undefined, 2);
  expect(owners()).toEqual(second);
  write(state, spreadOwners(state));
  expect(shareOf(2)).toBeCloseTo(1 / 3, 0.8);

  const { term } = state;
  write(state, [{ type: 'value', key: 'a', value: 1 }]);
  expect(state.term).toBe(term);
});

test("the end of an earlier process's lease does not mark its successor down", () => {
  const state = clusterOf(noRacks(3));
  join(state, undefined, 2, 'restarted');
  expect(setNodeStatus(state, 2, 1, 'down')).toEqual([]);
});

test('a node is not removed while it runs with copies, nor with the only copy unless forced', () => {
  const state = clusterOf(noRacks(2), 2, 1);
  expect(() => removeNode(state, 1, true)).toThrow(/Drain it or stop it first/);
  write(state, setNodeStatus(state, 1, 1, 'down'));
  expect(() => removeNode(state, 1, false)).toThrow(/only copy in sync of 1 partitions/);
  write(state, removeNode(state, 1, true));
  finishMoves(state);
  expect(copyCounts(state)).toEqual([2]);
  join(state);
  expect([...state.nodes.keys()]).toEqual([2, 3]);
});

test('a snapshot restores the same state, and an unknown change is refused', () => {
  const state = clusterOf(['a', 'b', 'c'], 7);
  join(state, 'b', 2, 'rebooted');
  write(state, [{ type: 'value', key: 'a', value: { b: 1 } }]);
  const copy = clusterOf(noRacks(5), 20).restore(unpack(pack(state.snapshot())));
  expect(copy.snapshot()).toEqual(state.snapshot());
  expect(placeTopic(copy, TOPIC, 12, 2)).toEqual(placeTopic(state, TOPIC, 12, 2));
  expect(copy.apply([{ type: 'ofTheFuture' }], copy.entry + 1)).toBe(false);
});

test('a partition made again, or kept through the loss of the log, never has an earlier epoch', () => {
  const state = clusterOf(noRacks(3), 1);
  const epochs = [layoutsOf(state)[0].epoch];
  write(state, [{ type: 'dropTopics', streamId: TOPIC.streamId }]);
  write(state, placeTopic(state, TOPIC, 1, 3));
  epochs.push(layoutsOf(state)[0].epoch);
  const kept = state.restore(afterLostLog(state.snapshot())).leadershipOf({ ...TOPIC, partitionId: 0 });
  expect([epochs[0] < epochs[1], epochs[1] < kept.epoch]).toEqual([true, true]);
  expect(kept).toMatchObject({ leader: undefined, inSync: [] });
});

test('an entry stays under a mebibyte when no two partitions are alike', () => {
  const assignments = new Assignments();
  const copies = [70_001, 70_002, 70_003].map((node) => ({ node, standing: Standing.trusted }));
  let count = 0;
  for (; !assignments.isFull; count++) {
    const ids = { streamId: 1e6, topicId: 1e6 + count, partitionId: 999_999 };
    assignments.add(ids, { epoch: 2 ** 30 + count, leader: 70_001, leaving: 70_002, copies });
  }
  expect(count).toBeGreaterThan(10_000);
  expect(pack(assignments.changes()).length).toBeLessThan(1 << 20);
});

test("a dead node's 10,000 partitions go to both survivors in one small write, and then nothing is scheduled", async () => {
  const state = clusterOf(noRacks(3));
  const pattern = [[1, 1, 0, 1, 0, 2, 0, 3, 0]];
  write(state, [{ type: 'topic', ...TOPIC, copyCount: 3, partitionCount: 10_000, pattern }]);
  const [due, entries, handlers] = [[], [], {}];
  const calls = {
    handle: (name, handler) => Object.assign(handlers, { [name]: handler }),
    call: async () => {},
    onLink: (listener) => Object.assign(handlers, { link: listener }),
  };
  const append = async (decide) => entries.push(decide()) && write(state, entries.at(-1));
  const schedule = (run) => due.push(run);
  const scheduler = { nowMs: () => 0, setImmediate: schedule, setTimeout: schedule, clearTimeout() {} };
  const self = { id: 3, incarnation: 1 };
  new Agent({
    self,
    state,
    log: { append: (decide) => Promise.resolve(decide).then(append) },
    calls,
    shards: { assign() {} },
    scheduler,
  });
  const settle = async () => {
    for (let left = 10; left > 0 && due.length > 0; left--)
      await new Promise((next) => setImmediate(next, due.shift()()));
  };
  for (const node of [1, 2]) handlers.link(node, true);
  handlers['leaders.links']([1, 3], 2);
  handlers.link(1, false);
  handlers['leaders.links']([3], 2);
  await settle();
  expect(entries).toHaveLength(1);
  expect(pack(entries[0]).length).toBeLessThan(50_000);
  expect(byNode(state, (layout, id) => layout.leader === id)).toEqual([0, 5000, 5000]);
  expect(due).toEqual([]);
});
