import { expect, test } from 'vitest';
import { ClassicGroup, MAX_GROUP_BYTES } from '../../dist/kafka/groups/group.js';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import { Random } from '../simulation/random.js';

const SESSION_MS = 1000;
const REBALANCE_MS = 3000;

function setUp({ roomBytes = Infinity, initialDelayMs = 0 } = {}) {
  let lastId = 0;
  const host = {
    initialDelayMs,
    usedBytes: 0,
    newMemberId: (prefix) => `${prefix}-${++lastId}`,
    tryCharge(bytes) {
      if (host.usedBytes + bytes > roomBytes) return false;
      host.usedBytes += bytes;
      return true;
    },
    settled() {},
  };
  const site = { host, group: new ClassicGroup('g', host), member: (options) => new Consumer(site, options) };
  return site;
}

/** It keeps its last answers in `joined` and `synced`, which are undefined while it waits. */
class Consumer {
  memberId = '';
  generation = -1;
  waitCount = 0;

  constructor(
    site,
    { instanceId = null, protocols = ['range'], topics = ['t'], metadata = 'm', ...flags } = {},
  ) {
    Object.assign(this, { site, instanceId, protocols, topics, metadata, flags });
  }

  #waitFor(name, heard = () => {}) {
    this[name] = undefined;
    this.waitCount += 1;
    this.reply = (answer) => {
      this.waitCount -= 1;
      this[name] = answer;
      heard(answer);
    };
    return this.reply;
  }

  join() {
    const { memberId, instanceId, topics, flags } = this;
    const protocols = this.protocols.map((name) => ({ name, metadata: Buffer.from(this.metadata) }));
    const timeouts = { sessionTimeoutMs: SESSION_MS, rebalanceTimeoutMs: REBALANCE_MS };
    const profile = { instanceId, clientId: 'c', protocols, topics, ...timeouts };
    const heard = ({ memberId, generation = this.generation, errorCode }) =>
      Object.assign(this, { memberId: errorCode === ErrorCode.unknownMemberId ? '' : memberId, generation });
    this.site.group.join(
      { memberId, protocolType: 'consumer', profile, ...flags },
      this.#waitFor('joined', heard),
    );
    return this;
  }

  /** A leader gives each member its own id and the generation. */
  sync() {
    const assignments = (this.joined?.members ?? []).map(({ memberId }) => ({
      memberId,
      assignment: Buffer.from(`${memberId}@${this.generation}`),
    }));
    this.site.group.sync(
      { ...this, protocolType: null, protocolName: null, assignments },
      this.#waitFor('synced'),
    );
    return this;
  }

  heartbeat = () => this.site.group.heartbeat(this);
  commit = () => this.site.group.admitCommit(this);
  leave = () => this.site.group.leave(this);
}

/** The first is the leader. */
function stable(site, ...options) {
  const members = options.map((each) => site.member(each).join());
  if (members.length > 1) members[0].join();
  for (const member of members) member.sync();
  expect(site.group.state).toBe('Stable');
  return members;
}

test('a newcomer makes the others join again, and they may commit until the new generation is dealt', () => {
  const site = setUp();
  const [first] = stable(site, {});
  const second = site.member().join();
  expect([second.joined, first.heartbeat(), first.commit()]).toEqual([
    undefined,
    ErrorCode.rebalanceInProgress,
    0,
  ]);
  const old = { ...first };
  first.join();
  expect([first.joined.members.length, second.joined.members.length]).toEqual([2, 0]);
  expect([first.commit(), site.group.admitCommit(old)]).toEqual([
    ErrorCode.rebalanceInProgress,
    ErrorCode.illegalGeneration,
  ]);
  expect(second.sync().synced).toBeUndefined();
  first.sync();
  expect(`${second.synced.assignment}`).toBe(`${second.memberId}@2`);
  expect(site.member().commit()).toBe(ErrorCode.unknownMemberId);
});

test('a rebalance within a rebalance keeps every member, and one that is dealt nothing gets empty bytes', () => {
  const site = setUp();
  const [first, second] = stable(site, {}, {});
  first.join();
  second.join().sync();
  const third = site.member().join();
  expect(second.synced.errorCode).toBe(ErrorCode.rebalanceInProgress);
  for (const member of [first, second]) member.join();
  expect(first.joined.members).toHaveLength(3);
  first.joined.members.pop();
  first.sync();
  expect(third.sync().synced).toMatchObject({ errorCode: 0, assignment: new Uint8Array(0) });
});

test('a silent member goes after its session, and one that beats but does not join after the rebalance timeout', () => {
  const site = setUp();
  const [first, silent, slow] = stable(site, {}, {}, {});
  first.join();
  for (let ms = 0; ms < REBALANCE_MS; ms += 500) {
    slow.heartbeat();
    site.group.elapse(500);
  }
  expect([first.joined, silent.heartbeat(), slow.heartbeat()]).toEqual([
    undefined,
    ErrorCode.unknownMemberId,
    ErrorCode.rebalanceInProgress,
  ]);
  site.group.elapse(1);
  expect(first.joined.members).toHaveLength(1);
});

test('a leader that beats but never assigns is put out', () => {
  const site = setUp();
  const [leader, follower] = stable(site, {}, {});
  leader.join();
  follower.join().sync();
  for (let ms = 0; ms <= REBALANCE_MS; ms += 500) {
    leader.heartbeat();
    site.group.elapse(500);
  }
  expect(follower.synced.errorCode).toBe(ErrorCode.rebalanceInProgress);
  expect(follower.join().joined.leaderId).toBe(follower.memberId);
});

test('the protocol is one that all have, and a member with none of them is refused', () => {
  const site = setUp();
  stable(
    site,
    { protocols: ['own', 'range', 'sticky'] },
    { protocols: ['sticky', 'range'] },
    { protocols: ['sticky', 'range'] },
  );
  expect(site.member({ protocols: ['own'] }).join().joined.errorCode).toBe(
    ErrorCode.inconsistentGroupProtocol,
  );
  expect(site.group).toMatchObject({ protocolName: 'sticky', state: 'Stable' });
});

test.each([true, false])(
  'a static leader starts again with no rebalance, and fences its old self (can skip: %s)',
  (canSkipAssignment) => {
    const site = setUp();
    const [old, other] = stable(site, { instanceId: 'i' }, {});
    const again = site.member({ instanceId: 'i', metadata: 'owns nothing', canSkipAssignment }).join();
    expect(again.joined.leaderId === again.memberId).toBe(canSkipAssignment);
    expect(again.sync().synced.assignment).toEqual(old.synced.assignment);
    expect([other.heartbeat(), old.heartbeat(), old.commit()]).toEqual([
      0,
      ErrorCode.fencedInstanceId,
      ErrorCode.fencedInstanceId,
    ]);
    site.member({ instanceId: 'i', topics: ['t', 'u'] }).join();
    expect(other.heartbeat()).toBe(ErrorCode.rebalanceInProgress);
    expect(site.group.leave({ memberId: '', instanceId: 'i' })).toBe(0);
  },
);

test('a new group waits its delay, and for a newcomer that was only told its id', () => {
  const site = setUp({ initialDelayMs: 300 });
  const first = site.member().join();
  const told = site.member({ takesIdFirst: true }).join();
  expect(told.joined.errorCode).toBe(ErrorCode.memberIdRequired);
  site.group.elapse(300);
  expect(first.joined).toBeUndefined();
  expect(told.join().joined.generation).toBe(1);
});

test('a group carries on from its snapshot', () => {
  const site = setUp();
  const [first, second] = stable(site, {}, { instanceId: 'i' });
  const snapshot = site.group.snapshot();
  site.group.dissolve();
  site.group = new ClassicGroup('g', site.host);
  site.group.restore(snapshot);
  expect([first.heartbeat(), second.commit(), `${second.sync().synced.assignment}`]).toEqual([
    0,
    0,
    `${second.memberId}@2`,
  ]);
});

test("a member past the group's bound is refused for good, and one past the broker's for now", () => {
  const join = (roomBytes, bytes) =>
    setUp({ roomBytes })
      .member({ metadata: Buffer.alloc(bytes) })
      .join().joined.errorCode;
  expect([join(Infinity, MAX_GROUP_BYTES), join(9000, 9000), join(9000, 1)]).toEqual([
    ErrorCode.groupMaxSizeReached,
    ErrorCode.coordinatorNotAvailable,
    0,
  ]);
});

test.each([1, 2, 3, 4, 5])(
  'in any order of events, each request gets one answer, and no byte is left (seed %i)',
  (seed) => {
    const random = new Random(seed);
    const site = setUp({ roomBytes: 12_000 });
    const fresh = () =>
      site.member({
        instanceId: random.pick([null, null, 'i', 'j']),
        takesIdFirst: random.chance(0.5),
        canSkipAssignment: random.chance(0.5),
      });
    const all = Array.from({ length: 3 }, fresh);
    let assignedCount = 0;
    for (let step = 0; step < 2000; step++) {
      const at = random.below(3);
      const member = all[at];
      const roll = random.below(50);
      if (roll === 0) member.leave();
      else if (roll === 1) all.push(...all.splice(at, 1, fresh()));
      else if (roll === 2) site.group.abandon(member.reply);
      else if (roll < 8) site.group.elapse(random.below(500));
      else if (member.waitCount > 0) continue;
      else if (member.joined?.errorCode !== 0 || member.heartbeat() !== 0) member.join();
      else if (member.sync().synced?.errorCode === 0) {
        assignedCount += 1;
        // A static member's assignment may name its former id.
        expect(`${member.synced.assignment}`).toMatch(
          new RegExp(
            `^${member.instanceId ? `${member.instanceId}-\\d+` : member.memberId}@${member.generation}$`,
          ),
        );
      }
    }
    for (let round = 0; round < 4; round++) site.group.elapse(REBALANCE_MS + 1);
    expect(assignedCount).toBeGreaterThan(50);
    expect([
      site.group.isUnused,
      site.host.usedBytes,
      all.filter(({ waitCount }) => waitCount !== 0),
    ]).toEqual([true, 0, []]);
  },
);
