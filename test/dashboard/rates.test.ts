import { expect, test } from 'vitest';
import { acceptorAdvice, shardAdvice } from '../../web/src/pages/overview/advice.js';
import { Interval } from '../../web/src/pages/overview/rates.js';

test('rates and percentiles come from what happened between two snapshots', () => {
  const snapshot = (uptimeSeconds, ...shards) => ({
    uptimeSeconds,
    bucketBoundsSeconds: [1, 2],
    shards: shards.map(([appendedMessages, counts], shard) => ({
      shard,
      appendedMessages,
      sendLatency: { counts },
    })),
  });
  const before = snapshot(10, [100, [500, 0, 0]], [0, [0, 0, 0]]);
  const interval = new Interval(before, snapshot(12, [140, [500, 40, 0]], [60, [25, 10, 25]]));
  expect([interval.rate('appendedMessages'), interval.rate('appendedMessages', 1)]).toEqual([50, 30]);
  expect([0.5, 0.99].map((share) => interval.percentile('sendLatency', share))).toEqual([1.5, 2]);
  expect(new Interval(before, before).percentile('sendLatency', 0.5)).toBeNull();
});

test("each thread's load is its own busy time between two snapshots", () => {
  const snapshot = (uptimeSeconds, main, ...others) => ({
    uptimeSeconds,
    coordinator: { thread: 'main', busySeconds: main },
    acceptors: others.map((busySeconds, at) => ({ thread: `acceptor-${at + 1}`, busySeconds })),
  });
  const interval = new Interval(snapshot(10, 5, 1, 2), snapshot(14, 6, 4, 2));
  expect(['main', 'acceptor-1', 'acceptor-2'].map((thread) => interval.busy(thread))).toEqual([
    0.25, 0.75, 0,
  ]);
});

const loads = (shares, rest = {}) => shares.map((busy) => ({ busy, ...rest }));

test.each([
  [[0.3], [0.2, 0.5], 4, 'time to spare'],
  [[0.9], [0.9, 0.9], 4, 'acceptors are the limit'],
  [[0.3], [0.9, 0.1], 1, 'Add partitions'],
  [[0.3], [0.9, 0.1], 4, 'uneven'],
  [[0.3], [0.9, 0.7], 4, 'raise shards.count'],
  [[0.9, 0.3], [0.9, 0.7], 4, 'raise shards.count'],
])(
  'with acceptors at %j and shards at %j of %d partitions, the advice says "%s"',
  (acceptors, shards, partitionCount, text) => {
    expect(shardAdvice(loads(shards, { partitionCount }), loads(acceptors)).text).toContain(text);
  },
);

test.each([
  [[0.7], 9, undefined, 'time to spare'],
  [[0.9], 9, undefined, 'raise acceptors.count'],
  [[0.9], 1, undefined, 'One connection fills'],
  [[0.9], 0, undefined, 'larger batches or, if'],
  [[0.9, 0.1], 1, { busy: 0 }, 'One connection fills'],
  [[0.9, 0.1], 2, { busy: 0 }, 'uneven'],
  [[0.9, 0.7], 2, { busy: 0 }, 'raise acceptors.count'],
  [[0.1, 0.1], 2, { busy: 0.9 }, 'coordinator is the limit'],
])(
  'with acceptors at %j of %d connections and the coordinator at %j, the advice says "%s"',
  (acceptors, connectionCount, coordinator, text) => {
    expect(acceptorAdvice(loads(acceptors, { connectionCount }), coordinator).text).toContain(text);
  },
);
