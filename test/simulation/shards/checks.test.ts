import { expect, test } from 'vitest';
import { complaintOf } from '../complaints.js';
import { ShardWorld } from './shard-world.js';

async function runSeeds(count, options) {
  const counts = [];
  for (let seed = 0; seed < count; seed++) {
    const run = new ShardWorld(seed, options).run();
    counts.push(await run.catch((error) => Promise.reject(new Error(`Seed ${seed}: ${error.message}`))));
  }
  return counts;
}

test.each([
  ['plain', false],
  ['compressed and encrypted', true],
])('the real shards keep every promise through 100 power cuts, %s', async (_, packs) => {
  const counts = await runSeeds(10, { packs });
  expect(counts.reduce((sum, { faults }) => sum + faults, 0)).toBeGreaterThan(10);
});

test('ids are not saved without those of messages that a failed purge leaves on disk', async () => {
  expect((await new ShardWorld(3057).run()).cuts).toBe(10);
});

test.each([
  ["a power cut after a kill keeps the producers' first checkpoint", 91],
  ['a poll whose inflated windows leave no room for its reply is answered', 103],
])('%s', async (_, seed) => {
  expect((await new ShardWorld(seed, { packs: true }).run()).cuts).toBe(10);
});

test('a seed gives the same run each time', async () => {
  const traceOf = async () => {
    const lines = [];
    await new ShardWorld(7, { trace: (line) => lines.push(line) }).run();
    return lines;
  };
  const first = await traceOf();
  expect(first.length).toBeGreaterThan(1000);
  expect(await traceOf()).toEqual(first);
});

/** Puts `change(real, ...arguments)` in place of one method of each partition. */
const changing = (method, change) => ({
  opened(partition) {
    const real = partition[method].bind(partition);
    partition[method] = (...given) => change(real, ...given);
  },
});
const hearing = (listener, succeed) => ({ succeed, fail: listener.fail });
const opening = (settings) => ({
  started({ pool }) {
    const open = pool.open.bind(pool);
    pool.open = (spec) => open({ ...spec, settings: { ...spec.settings, ...settings } });
  },
});

test.each([
  [
    "a fetch's later parts wait for memory, and so deadlock",
    changing('poll', (poll, query, bounds, listener) => poll(query, bounds, listener, true)),
    /never answered: client \d+: fetch/,
  ],
  [
    'a held poll sleeps beside its messages',
    changing('poll', (poll, query, bounds, ...rest) => poll(query, { ...bounds, minCount: 1000 }, ...rest)),
    /never answered: .* poll/,
  ],
  [
    'a call is answered twice',
    changing('poll', (poll, query, bounds, listener, mayExceed) => {
      const twice = (reply) => {
        listener.succeed(reply);
        if (reply.count === 0) listener.succeed(reply);
      };
      return poll(query, bounds, hearing(listener, twice), mayExceed);
    }),
    /answered twice/,
  ],
  [
    'the slab of one reply in each process is kept',
    {
      started({
        pool: {
          port: {
            links: [link],
          },
        },
      }) {
        link.release = () => delete link.release;
      },
    },
    /a slab never comes back/,
  ],
  [
    'a slab is released before its reply is read',
    changing('poll', (poll, query, bounds, listener, mayExceed) => {
      const early = (reply) => {
        listener.succeed(reply);
        reply.release();
      };
      return poll(query, bounds, hearing(listener, early), mayExceed);
    }),
    /garbled/,
  ],
  [
    'a persisted send is acknowledged before its sync',
    opening({ persistMessages: false }),
    /lost: the log ends/,
  ],
  [
    'a persisted commit is acknowledged before its sync',
    opening({ persistOffsets: false }),
    /the consumer is at/,
  ],
  [
    'a replicated send is acknowledged before the system has it',
    { ended: (world) => world.cutPower() },
    /lost: the log ends|the consumer is at/,
  ],
  [
    'a former owner may still commit',
    changing('storeOffset', (storeOffset, key, offset, checkRange) => storeOffset(key, offset, checkRange)),
    /a former owner got past the fence/,
  ],
  ['repeats are stored', opening({ deduplicate: false }), /receipt names another|stored twice/],
  [
    'a receipt leaves out the duplicates',
    changing('append', (append, messages, clientId, listener) => {
      const plain = (receipt) => listener.succeed(receipt.firstOffset ?? receipt);
      append(messages, clientId, hearing(listener, plain));
    }),
    /a receipt names another message/,
  ],
  [
    "a reader gets another partition's messages",
    {
      opened(partition, { partitions: [first] }) {
        if (partition !== first) partition.poll = (...given) => first.poll(...given);
      },
    },
    /which nobody sent here|got none/,
  ],
  [
    'a reader is not told that history went back',
    changing('position', async (position, ...given) => ({
      ...(await position(...given)),
      agreedEnd: Infinity,
    })),
    /follower \d skipped/,
  ],
])('the checker fails when %s', async (_, hooks, complaint) => {
  expect(await complaintOf((seed) => new ShardWorld(seed, { hooks }), complaint)).toMatch(complaint);
});
