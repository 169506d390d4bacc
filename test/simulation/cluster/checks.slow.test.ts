import { expect, test } from 'vitest';
import { PrivateKernel } from '../../../dist/kernel/private-kernel.js';
import { decodeBody, encodeBody, FrameKind } from '../../../dist/shards/worker/replication/frames.js';
import { ShardReplication } from '../../../dist/shards/worker/replication/shard-replication.js';
import { complaintOf } from '../complaints.js';
import { ClusterWorld } from './cluster-world.js';

const BROKEN = /lost|two values|stored twice|differ/;

test.each([
  ['plain', false],
  ['compressed and encrypted', true],
])('a cluster keeps every promise through 500 faults, %s', async (_, packs) => {
  let elections = 0;
  for (let seed = 0; seed < 5; seed++) {
    const run = new ClusterWorld(seed, { packs }).run();
    elections += (await run.catch((error) => Promise.reject(new Error(`Seed ${seed}: ${error.message}`))))
      .elections;
  }
  expect(elections).toBeGreaterThan(25);
});

test('a seed gives the same run each time', async () => {
  const traceOf = async () => {
    const lines = [];
    await new ClusterWorld(7, { trace: (line) => lines.push(line) }).run();
    return lines;
  };
  const first = await traceOf();
  expect(first.length).toBeGreaterThan(1000);
  expect(await traceOf()).toEqual(first);
});

/** Each copy hears what `change(frame, replica)` returns in place of a frame. */
const hearing = (change) => ({
  Replication: class extends ShardReplication {
    add(...given) {
      const replica = super.add(...given);
      const hear = replica.hear.bind(replica);
      replica.hear = (frame) => hear(change(frame, replica));
      return replica;
    }
  },
});

/** A hello is changed so, as its leader hears it. */
const greeting = (change) => (frame, replica) => {
  if (frame.kind !== FrameKind.hello || !replica.leader) return frame;
  const bytes = encodeBody({ ...decodeBody(frame), ...change(replica.leader) });
  replica.hub.release(frame);
  const kernel = new PrivateKernel();
  const bodyAt = kernel.reserve(bytes.length);
  kernel.bytes.set(bytes, bodyAt);
  return { ...frame, kernel, bodyAt, bodyBytes: bytes.length };
};

function followOldEpochs(frame, replica) {
  const isOfNewerLeader = frame.epoch > replica.leader?.epoch;
  if (frame.kind === FrameKind.invite && !isOfNewerLeader)
    replica.assign({ kind: 'follower', epoch: frame.epoch, leader: frame.link.node });
  return greeting(() => ({ committed: 0 }))(frame, replica);
}

const leading = (change) => ({
  assign: (changes) =>
    changes.map(({ partition, role }) => ({ partition, role: role.kind === 'leader' ? change(role) : role })),
});
const waitingForNobody = ({ followers, ...role }) => ({
  ...role,
  followers: followers.map((one) => (one.standing === 'inSync' ? { ...one, standing: 'outOfSync' } : one)),
  minCopies: 1,
});

test.each([
  ['fencing is removed, so that a copy follows a leader of an old epoch', hearing(followOldEpochs)],
  [
    'truncation by epochs is removed',
    hearing(greeting(({ open }) => ({ epochs: open.stored.log.epochs.all }))),
  ],
  ['a leader waits for no copy in sync', leading(waitingForNobody)],
  ['a node that lost its disk says that it stopped cleanly', { startOf: () => 'clean' }],
])('the checks fail when %s', async (_, hooks) => {
  expect(await complaintOf((seed) => new ClusterWorld(seed, { hooks, maxActs: 10 }), BROKEN)).toMatch(BROKEN);
});
