import { expect, test } from 'vitest';
import { Interval, shardAdvice } from '../../web/src/pages/overview/rates.js';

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

test.each([
  [0.3, [0.2, 0.5], 4, 'time to spare'],
  [0.9, [0.9, 0.9], 4, 'network thread'],
  [0.3, [0.9, 0.1], 1, 'Add partitions'],
  [0.3, [0.9, 0.1], 4, 'uneven'],
  [0.3, [0.9, 0.7], 4, 'raise shards.count'],
])(
  'with the acceptor at %d and shards at %j of %d partitions, the advice says "%s"',
  (acceptor, loads, partitionCount, text) => {
    expect(
      shardAdvice(
        acceptor,
        loads.map((busy) => ({ busy, partitionCount })),
      ).text,
    ).toContain(text);
  },
);
