import assert from 'node:assert';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Group } from '../../dist/core/groups/group.js';

const TIMEOUT_MS = 1000;

function newGroup(partitionCount) {
  const world = { nowMs: 0, generation: 0, revoked: [] };
  const group = new Group(partitionCount, TIMEOUT_MS, {
    nowMs: () => world.nowMs,
    nextGeneration: () => ++world.generation,
    revoked: (member, partitionId) => world.revoked.push([member.client, partitionId]),
  });
  const hands = () =>
    Object.fromEntries([...group.members].map(([name, member]) => [name, member.partitionIds]));
  const poll = (partitionId, lastOffset) => {
    const claim = group.claimOn(partitionId);
    group.pollStarted(claim);
    group.pollEnded(claim, lastOffset, false);
    return claim;
  };
  const passTime = (ms) => {
    world.nowMs += ms;
    group.expireMoves();
  };
  return { group, world, hands, poll, passTime };
}

/** Member `a` has polled both partitions up to offset 9 and committed nothing, and `b` has joined. */
function midMove() {
  const context = newGroup(2);
  context.group.join('a');
  const [, claim] = [context.poll(0, 9), context.poll(1, 9)];
  context.group.join('b');
  return { ...context, claim };
}

test('a partition moves when its owner has committed all that it polled', () => {
  const { group, world, hands, claim } = midMove();
  expect(world.revoked).toEqual([['a', 1]]);
  group.committed(claim, 8);
  expect(hands()).toEqual({ a: [0], b: [] });
  group.committed(claim, 9);
  expect(hands()).toEqual({ a: [0], b: [1] });
});

test('a move ends at its deadline, which later joins do not push back', () => {
  const { group, hands, passTime } = midMove();
  passTime(TIMEOUT_MS - 1);
  group.join('c');
  expect(hands()).toEqual({ a: [0], b: [], c: [] });
  passTime(1);
  expect(hands()).toEqual({ a: [0], b: [1], c: [] });
});

test.each([
  ['its owner leaves', (group) => group.leave(['a']), { b: [0, 1] }],
  ['its successor leaves', (group) => group.leave(['b']), { a: [0, 1] }],
  ['the topic is purged', (group) => group.forgetProgress(), { a: [0], b: [1] }],
])('a move ends at once when %s', (_, act, expected) => {
  const { group, hands } = midMove();
  act(group);
  expect(hands()).toEqual(expected);
});

test('a newcomer gets the partitions that can move without waiting', () => {
  const { group, hands, poll } = newGroup(4);
  group.join('a');
  poll(1, 0);
  poll(3, 0);
  group.join('b');
  expect(hands()).toEqual({ a: [1, 3], b: [0, 2] });
});

test('a join moves only what the newcomer needs, over 1 to 16 partitions', () => {
  for (let partitionCount = 1; partitionCount <= 16; partitionCount++) {
    const { group, hands } = newGroup(partitionCount);
    for (let name = 0; name < 18; name++) {
      const before = hands();
      expect(group.join(name).partitionIds).toHaveLength(Math.floor(partitionCount / (name + 1)));
      for (const [other, hand] of Object.entries(before)) {
        expect(hand).toEqual(expect.arrayContaining(hands()[other]));
      }
    }
  }
});

/** Drives a group as connections would, and keeps its own account of who owes a commit. */
class Model {
  /** By partition: the owner last seen, what it has not committed, and since when it may not poll. */
  accounts = new Map();
  polls = [];
  lastOffset = 0;

  constructor(partitionCount) {
    Object.assign(this, newGroup(partitionCount), { partitionCount });
  }

  step([action, pick]) {
    const { group } = this;
    const partitionId = pick % Math.max(1, this.partitionCount);
    const account = this.accounts.get(partitionId);
    const claim = group.claimOn(partitionId);
    if (action === 'join') group.join(pick % 6);
    else if (action === 'leave') group.leave([pick % 6]);
    else if (action === 'wait') this.passTime(pick * 10);
    else if (action === 'resize') {
      this.partitionCount = pick % 17;
      group.resize(this.partitionCount);
    } else if (action === 'startPoll' && account?.owner.partitionIds.includes(partitionId)) {
      account.pollCount += 1;
      group.pollStarted(claim);
      this.polls.push({ account, claim });
    } else if (action === 'endPoll' && this.polls.length > 0) {
      const [poll] = this.polls.splice(pick % this.polls.length, 1);
      const autoCommitted = pick % 3 === 0;
      poll.account.pollCount -= 1;
      poll.account.owed = autoCommitted ? undefined : this.lastOffset + 1;
      group.pollEnded(poll.claim, ++this.lastOffset, autoCommitted);
    } else if (action === 'commit' && account?.owed !== undefined) {
      group.committed(claim, account.owed);
      account.owed = undefined;
    }
    this.check();
  }

  check() {
    const { group, world } = this;
    const members = [...group.members.values()];
    const count = members.length === 0 ? 0 : this.partitionCount;
    const accounts = new Map();
    for (let id = 0; id < count; id++) {
      const { owner } = group.claimOn(id);
      const readers = members.filter((member) => member.partitionIds.includes(id));
      assert(members.includes(owner), `partition ${id} belongs to no member`);
      assert(
        readers.every((reader) => reader === owner),
        `partition ${id} has a reader that is not its owner`,
      );
      let account = this.accounts.get(id);
      const owes = account !== undefined && (account.pollCount > 0 || account.owed !== undefined);
      const isOverdue = world.nowMs - account?.pausedAtMs >= TIMEOUT_MS;
      if (account?.owner !== owner) {
        assert(!owes || isOverdue || !members.includes(account.owner), `partition ${id} moved too early`);
        account = { owner, pollCount: 0 };
      }
      if (readers.length === 0) assert(owes && !isOverdue, `partition ${id} is paused without reason`);
      account.pausedAtMs = readers.length === 0 ? (account.pausedAtMs ?? world.nowMs) : undefined;
      accounts.set(id, account);
    }
    this.accounts = accounts;

    const sizes = members.map((member) => member.partitionIds.length);
    if (sizes.reduce((sum, size) => sum + size, 0) === count && members.length > 0) {
      assert(Math.max(...sizes) - Math.min(...sizes) <= 1, `uneven deal: ${sizes}`);
    }
    const hands = JSON.stringify(this.hands());
    assert(hands === (this.lastHands ?? hands) || group.generation > this.lastGeneration, 'stale generation');
    this.lastHands = hands;
    this.lastGeneration = group.generation;
  }
}

test('any history keeps one owner, an even deal, and moves that wait for a commit or the timeout', () => {
  const actions = ['join', 'join', 'leave', 'resize', 'wait', 'commit'];
  const action = fc.constantFrom(...actions, 'startPoll', 'startPoll', 'startPoll', 'endPoll', 'endPoll');
  const steps = fc.array(fc.tuple(action, fc.nat(99)), { maxLength: 150, size: 'max' });
  const property = fc.property(fc.integer({ min: 1, max: 16 }), steps, (partitionCount, history) => {
    const model = new Model(partitionCount);
    for (const step of [...history, ['wait', TIMEOUT_MS]]) model.step(step);
  });
  fc.assert(property, { numRuns: 300 });
});
