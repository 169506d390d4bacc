import { expect, onTestFinished, test } from 'vitest';
import { NO_DEAL } from '../../dist/core/groups/deal.js';
import { Dealer } from '../../dist/core/groups/dealer.js';

/** Three nodes that answer from plain objects, and a clock that the test moves. */
function world() {
  const nodes = new Map([1, 2, 3].map((id) => [id, { sessions: [], deal: NO_DEAL, progress: () => [] }]));
  const clock = { nowMs: 0 };
  const dealerFor = (term, nodeIds = [1, 2, 3]) => {
    const dealer = new Dealer({
      term,
      nodeIds,
      moveTimeoutMs: 1000,
      memberTimeoutMs: 2000,
      nowMs: () => clock.nowMs,
      partitionCount: () => 2,
      async exchange(nodeId, deal) {
        const node = nodes.get(nodeId);
        if (node.isCut) throw new Error('no link');
        if (deal && deal.generation > node.deal.generation) node.deal = deal;
        return {
          joiners: node.sessions.map((session) => ({ session, userId: 0 })),
          progress: node.deal.claims.flatMap(([, , revokedAt], partitionId) =>
            revokedAt ? node.progress().map((each) => ({ partitionId, revokedAt, ...each })) : [],
          ),
          generation: node.deal.generation,
          deal: deal ? undefined : node.deal,
        };
      },
    });
    onTestFinished(() => dealer.end());
    return dealer;
  };
  const join = (dealer, nodeId, session) => {
    nodes.get(nodeId).sessions.push(session);
    return dealer.hear(nodeId);
  };
  /** Each partition's reader, as node 2 has heard. */
  const readers = () => {
    const { members, claims } = nodes.get(2).deal;
    return claims.map(([memberId, , revokedAt]) =>
      revokedAt ? 'moving' : members.find(({ id }) => id === memberId).session,
    );
  };
  return { nodes, clock, dealerFor, join, readers };
}

const at = (polledOffset, committedOffset) => () => [{ pollsInFlight: 0, polledOffset, committedOffset }];

test('a move waits until what a member polled on one node is committed on any', async () => {
  const { nodes, dealerFor, join, readers } = world();
  const dealer = dealerFor(1);
  await join(dealer, 1, 10);
  nodes.get(3).progress = at(7, -1);
  await join(dealer, 2, 20);
  expect(readers()).toEqual([10, 'moving']);
  nodes.get(1).progress = at(-1, 6);
  await dealer.hear(1);
  expect(readers()).toEqual([10, 'moving']);
  nodes.get(1).progress = at(-1, 7);
  await dealer.hear(1);
  expect(readers()).toEqual([10, 20]);
});

test('the next dealer keeps the claims of those who are left, under a fence above all that the last could deal', async () => {
  const { nodes, dealerFor, join, readers } = world();
  const first = dealerFor(1);
  await join(first, 2, 20);
  await join(first, 1, 10);
  const before = nodes.get(2).deal;
  nodes.get(2).isCut = nodes.get(3).isCut = true;
  await join(first, 1, 11);
  first.end();
  nodes.get(2).isCut = nodes.get(3).isCut = false;

  await dealerFor(2, [2, 3]).hear(2);
  const after = nodes.get(2).deal;
  expect(readers()).toEqual([20, 20]);
  expect(after.claims[0]).toEqual(before.claims[0]);
  expect(after.fence).toBeGreaterThan(nodes.get(1).deal.generation);
});

test('generations rise past a deal that only a node out of reach had heard', async () => {
  const { nodes, dealerFor, join } = world();
  Object.assign(nodes.get(3), { isCut: true, deal: { ...NO_DEAL, generation: 2 ** 40 } });
  const dealer = dealerFor(1);
  await join(dealer, 2, 20);
  nodes.get(3).isCut = false;
  await dealer.hear(3);
  for (const { deal } of nodes.values()) expect(deal.members).toMatchObject([{ session: 20 }]);
  expect(nodes.get(2).deal.fence).toBeGreaterThan(2 ** 40);
});

test('the members of a node that is up but does not answer stay for the member timeout', async () => {
  const { nodes, clock, dealerFor, join, readers } = world();
  const dealer = dealerFor(1);
  await join(dealer, 3, 30);
  nodes.get(3).isCut = true;
  await join(dealer, 2, 20);
  expect(readers()).toEqual([30, 'moving']);
  await expect(dealer.hear(3)).rejects.toMatchObject({ code: 'notLeader' });
  clock.nowMs = 2000;
  await dealer.hear(2);
  expect(readers()).toEqual([20, 20]);
});
