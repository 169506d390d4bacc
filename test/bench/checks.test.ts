import { expect, test } from 'vitest';
import { LOADS, messageCount } from '../../bench/peers/loads.js';
import { summarisePass } from '../../bench/peers/summary.js';
import { sharesOf, widened } from '../../bench/threads/shares.js';
import { BatchSource, PayloadChecker } from '../../dist/bench/payloads.js';
import { makePlan } from '../../dist/bench/plan.js';
import { verify } from '../../dist/bench/run.js';
import { countsToTry, recommendCounts } from '../../dist/bench/sweep.js';

function written(producer = 0) {
  const source = new BatchSource(producer, 64, 3);
  source.stamp(0, 1);
  return source;
}

function readBack(source, payloads) {
  const checker = new PayloadChecker(64, 3);
  for (const payload of payloads) expect(checker.check(0, payload)).toBeUndefined();
  return verify([
    { actor: { role: 'producer', id: 0, stream: 0 }, written: source.tally },
    { actor: { role: 'consumer', reader: 0, stream: 0 }, read: checker.tally },
  ]);
}

test('a lost message and a foreign one each fail the run', () => {
  const source = written();
  expect(readBack(source, source.payloads)).toBe(3);
  expect(() => readBack(source, source.payloads.slice(1))).toThrow('was sent 3 messages, but 2 were read');
  expect(() => readBack(source, written(1).payloads)).toThrow('not those that were sent');
});

test('a changed byte, a repeat and a change of order are each noticed', () => {
  const [first, second, third] = written().payloads;
  const checker = new PayloadChecker(64, 3);
  expect(checker.check(0, second)).toBeUndefined();
  expect(checker.check(0, second)).toMatch(/repeated/);
  expect(checker.check(0, first)).toMatch(/out of order/);
  third[63] ^= 1;
  expect(checker.check(0, third)).toMatch(/differs/);
});

test('the total is shared among the producers, and only one limit may be given', () => {
  expect(makePlan('pinned-producer', { producers: 4, totalData: 100e6 })).toMatchObject({
    streams: 4,
    batches: 25,
  });
  expect(() => makePlan('pinned-producer', { totalData: 1, duration: 1 })).toThrow('only one');
});

test('--enforce-fsync overrides --durability', () => {
  const plan = makePlan('pinned-producer', { enforceFsync: true, durability: 'replicated' });
  expect(plan.durability).toBe('persisted');
});

test('the fewest shards that come near the best rate are recommended', () => {
  const reports = [
    [1, 500],
    [2, 970],
    [4, 1000],
  ].map(([shards, megabytesPerSecond]) => ({ shards, roles: [{ megabytesPerSecond }] }));
  expect(recommendCounts(reports)).toEqual({ shards: 2, acceptors: 1 });
});

test.for([
  [[700, 990, 1000], { shards: 2, acceptors: 2 }],
  [[995, 990, 1000], { shards: 4, acceptors: 1 }],
  [[700, 900, 1000], { shards: 4, acceptors: 2 }],
])('at rates of %j, the fewest threads are recommended, and of equals the faster', ([rates, counts]) => {
  const reports = [
    [4, 1],
    [2, 2],
    [4, 2],
  ].map(([shards, acceptors], at) => ({ shards, acceptors, roles: [{ megabytesPerSecond: rates[at] }] }));
  expect(recommendCounts(reports)).toEqual(counts);
});

test('a sweep tries the acceptors that it is given, or else those that have CPUs and shards to feed', () => {
  const pairs = (...args) =>
    countsToTry(...args)
      .map(({ shards, acceptors }) => `${shards}+${acceptors}`)
      .join(' ');
  expect(pairs([1, 2], undefined, 2)).toBe('1+1 2+1');
  expect(pairs([1, 2, 4, 8], undefined, 8)).toBe('1+1 2+1 2+2 4+1 4+2 4+4 8+1');
  expect(pairs([1, 2], [3], 2)).toBe('1+3 2+3');
});

test("the cores that a broker can use are its CPU time over its busiest thread's, a helper's too", () => {
  const threads = [
    ['main', 1],
    ['acceptor', 2],
    ['shard', 3],
    ['runtime', 4],
    ['runtime', 4],
  ].map(([kind, seconds]) => ({ kind, seconds }));
  expect(sharesOf(threads, 16)).toEqual({
    main: 1 / 16,
    acceptors: [2 / 16],
    shards: [3 / 16],
    others: 10 / 16,
    busiest: { kind: 'runtime', share: 0.25 },
    cores: 4,
  });
});

test('a load is widened to reach every thread with the same messages, but a lone client stays alone', () => {
  const group = widened(LOADS.group, 8);
  expect([group.clients, group.partitions, messageCount(group)]).toEqual([16, 32, messageCount(LOADS.group)]);
  expect(widened(LOADS.single, 3).clients).toBe(18);
  expect(widened(LOADS.lone, 8)).toEqual(LOADS.lone);
});

test("a peer's rate is over its slowest client's time, and its CPU leaves out logging in", () => {
  const clients = [1, 4].map((seconds) => ({
    messages: 1000,
    seconds,
    p99Ms: 1,
    startMs: seconds === 1 ? 0 : 1000,
  }));
  const pass = (cpuSeconds) => ({
    clients,
    cpuSeconds,
    toolCpuSeconds: 0,
    threadCpuSeconds: new Map([['1', cpuSeconds]]),
  });
  expect(summarisePass(pass(3), pass(1), 2000)).toMatchObject({
    messagesPerSecond: 500,
    wallMessagesPerSecond: 400,
    cpuMicrosPerMessage: 1000,
    threadMicrosPerMessage: [1000],
  });
  expect(() => summarisePass(pass(3), pass(1), 2001)).toThrow('Only 2000');
});
