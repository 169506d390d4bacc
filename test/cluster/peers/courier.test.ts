import { expect, test } from 'vitest';
import { Courier, Errand } from '../../../dist/cluster/peers/courier.js';
import { PolledRoom } from '../../../dist/cluster/peers/polled-room.js';
import { BrokerError } from '../../../dist/protocol/errors.js';

/** Leaders that take their calls in order, when the test says so. */
function createWorld() {
  const world = { log: [], outcomes: new Map(), leader: undefined, holdMs: 60_000, sentCount: 0 };
  const courier = new Courier({
    get leader() {
      return world.leader;
    },
    holdMs: world.holdMs,
    doubt(leader) {
      if (world.leader === leader) world.leader = undefined;
    },
    seek() {},
    leaderless: () => new BrokerError('notLeader', 'No leader.'),
  });
  class Write extends Errand {
    writer = 1;
    isLong = false;
    number = world.sentCount++;
    send(leader) {
      leader.queue.push(this);
    }
    prepareRepeat() {
      return this.isRepeatable;
    }
    reject({ code }) {
      world.outcomes.set(this.number, code);
    }
  }
  return Object.assign(world, {
    courier,
    write: (isRepeatable = false) => courier.submit(Object.assign(new Write(), { isRepeatable })),
    find(leader) {
      world.leader ??= leader;
      courier.advance();
    },
    /** Without a code, the write is stored. */
    answer(leader, code) {
      const write = leader.queue.shift();
      if (write === undefined) return;
      if (code) return courier.failed(write, new BrokerError(code, code));
      world.log.push(write.number);
      world.outcomes.set(write.number, 'stored');
      courier.succeeded(write);
    },
  });
}

test('through any hand-overs, every write is stored once and in order', () => {
  for (let seed = 1; seed <= 200; seed++) {
    let state = seed;
    const random = (range) => {
      state = (Math.imul(state, 1_103_515_245) + 12_345) >>> 0;
      return (state >>> 8) % range;
    };
    const world = createWorld();
    const leaders = [{ queue: [] }];
    const step = (leader) => world.answer(leader, leader === leaders.at(-1) ? undefined : 'notLeader');
    for (let left = 200; left > 0; left--) {
      const choice = random(20);
      if (choice < 7) world.write();
      else if (choice < 15) step(leaders.at(-1 - random(Math.min(3, leaders.length))));
      else if (choice < 18) world.find(leaders.at(-1 - random(Math.min(2, leaders.length))));
      else if (choice < 19) world.leader = undefined;
      else leaders.push({ queue: [] });
    }
    for (let left = 1000; left > 0 && world.outcomes.size < world.sentCount; left--) {
      world.find(leaders.at(-1));
      leaders.forEach(step);
    }
    expect(world.log, `seed ${seed}`).toEqual(Array.from({ length: world.sentCount }, (_, number) => number));
  }
});

test('a write that a later one has passed fails, and is not stored out of order', () => {
  const world = createWorld();
  const leader = { queue: [] };
  world.find(leader);
  world.write();
  world.write();
  world.answer(leader, 'notLeader');
  world.answer(leader);
  world.find(leader);
  expect([...world.outcomes].sort()).toEqual([
    [0, 'notLeader'],
    [1, 'stored'],
  ]);
  expect(leader.queue).toEqual([]);
});

test('a write that may have been stored is never said to have done nothing', () => {
  const world = createWorld();
  const leader = { queue: [] };
  world.find(leader);
  world.write(false);
  world.write(true);
  world.answer(leader, 'outcomeUnknown');
  world.answer(leader, 'outcomeUnknown');
  world.write();
  world.find(leader);
  expect(leader.queue.map(({ number }) => number)).toEqual([1]);
  world.answer(leader, 'notLeader');
  world.courier.expire(Infinity);
  expect([...world.outcomes.values()]).toEqual(['outcomeUnknown', 'outcomeUnknown', 'notLeader']);
});

test.each(['tooFewCopies', 'cannotWriteToFile', 'unknownProducer'])(
  'nor when its repeat meets %s',
  (code) => {
    const world = createWorld();
    const leader = { queue: [] };
    world.write(true);
    for (const answer of ['outcomeUnknown', code]) {
      world.find(leader);
      world.answer(leader, answer);
    }
    expect([...world.outcomes.values()]).toEqual(['outcomeUnknown']);
  },
);

test('waiting for the calls so far does not wait for later ones', async () => {
  const world = createWorld();
  const leader = { queue: [] };
  world.find(leader);
  world.write();
  const settled = world.courier.settled();
  world.write();
  world.answer(leader);
  await settled;
  expect(leader.queue).toHaveLength(1);
});

test('polled messages wait for room in turn, and one larger than the room goes alone', () => {
  const room = new PolledRoom(1000);
  const granted = [];
  for (const bytes of [300, 5000, 100]) room.claim(bytes, () => granted.push(bytes));
  expect([granted, room.isShort, room.promise(100, false)]).toEqual([[300], true, 0]);
  room.release(300);
  expect(granted).toEqual([300, 5000]);
  room.release(5000);
  expect([granted, room.isShort, room.promise(100, false)]).toEqual([[300, 5000, 100], false, 100]);
});
