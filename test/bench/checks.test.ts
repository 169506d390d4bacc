import { expect, test } from 'vitest';
import { summarisePass } from '../../bench/peers/summary.js';
import { BatchSource, PayloadChecker } from '../../dist/bench/payloads.js';
import { makePlan } from '../../dist/bench/plan.js';
import { verify } from '../../dist/bench/run.js';
import { recommendShards } from '../../dist/bench/summary.js';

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
  expect(recommendShards(reports)).toBe(2);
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
