import { expect, test } from 'vitest';
import { resolveConfig } from '../../dist/config/index.js';

const resolveOn = (cpuCount, settings) =>
  resolveConfig(settings, { machine: { cpuCount, memoryBytes: 2 ** 36, openFileLimit: 1024 } });

test.each([
  [4, {}, 1, 3],
  [5, {}, 2, 3],
  [8, {}, 3, 5],
  [16, {}, 6, 10],
  [64, {}, 16, 16],
  [16, { shards: { count: 2 } }, 2, 2],
  [16, { shards: { count: 15 } }, 1, 15],
  [8, { acceptors: { count: 2 } }, 2, 6],
  [8, { acceptors: { count: 12 } }, 12, 4],
  [16, { system: { memory_budget: '64 MiB' } }, 1, 4],
])('%i CPUs and %j make %i acceptors and %i shards', (cpuCount, settings, acceptorCount, shardCount) => {
  const { acceptors, shards } = resolveOn(cpuCount, settings);
  expect([acceptors.count, shards.count]).toEqual([acceptorCount, shardCount]);
});

test('more acceptors than the budget affords are refused, with the reason', () => {
  expect(() => resolveOn(2, { acceptors: { count: 5 }, system: { memory_budget: '32 MiB' } })).toThrow(
    /acceptors\.count.*at most 4, because each acceptor needs 8 MiB of system\.memory_budget \(32 MiB\)/,
  );
});
