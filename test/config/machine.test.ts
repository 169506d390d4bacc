import { availableParallelism, totalmem } from 'node:os';
import { expect, test } from 'vitest';
import { resolveConfig } from '../../dist/config/index.js';
import { inspectMachine } from '../../dist/config/machine.js';

const MiB = 2 ** 20;
const UNIFIED = '30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n';
const inspect = (files) => inspectMachine((path) => files[path] ?? '');

test('the tightest limit of a control group and its ancestors binds', () => {
  expect(
    inspect({
      '/proc/self/cgroup': '0::/system.slice/galgo.service\n',
      '/proc/self/mountinfo': UNIFIED,
      '/proc/self/limits': 'Max open files            1024                 4096                 files\n',
      '/sys/fs/cgroup/system.slice/cpu.max': '50000 100000\n',
      '/sys/fs/cgroup/system.slice/memory.max': `${512 * MiB}\n`,
      '/sys/fs/cgroup/system.slice/galgo.service/cpu.max': 'max 100000\n',
      '/sys/fs/cgroup/system.slice/galgo.service/memory.max': 'max\n',
      '/sys/fs/cgroup/system.slice/galgo.service/memory.high': `${256 * MiB}\n`,
    }),
  ).toEqual({ cpuCount: 1, memoryBytes: 256 * MiB, openFileLimit: 1024 });
});

test('version 1 limits are found in a container whose mount starts at its own group', () => {
  expect(
    inspect({
      '/proc/self/cgroup': '4:cpu,cpuacct:/docker/abc\n3:memory:/docker/abc\n',
      '/proc/self/mountinfo':
        '1 0 0:1 /docker/abc /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu,cpuacct\n' +
        '2 0 0:2 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n',
      '/sys/fs/cgroup/cpu/cpu.cfs_quota_us': '100000\n',
      '/sys/fs/cgroup/cpu/cpu.cfs_period_us': '100000\n',
      '/sys/fs/cgroup/memory/memory.limit_in_bytes': `${128 * MiB}\n`,
    }),
  ).toMatchObject({ cpuCount: 1, memoryBytes: 128 * MiB });
});

test('without control groups the whole machine is usable', () => {
  expect(inspect({})).toMatchObject({ cpuCount: availableParallelism(), memoryBytes: totalmem() });
});

test.each([
  [1, 64, { count: 1, cacheBytes: 4 * MiB }, 32],
  [2, 16_384, { count: 2, cacheBytes: 64 * MiB }, 1152],
  [3, 16_384, { count: 2, cacheBytes: 64 * MiB }, 1152],
  [4, 16_384, { count: 3, cacheBytes: 64_312_661 }, 1472],
  [64, 256, { count: 4, cacheBytes: 2 * MiB }, 64],
  [64, 262_144, { count: 16, cacheBytes: 44 * MiB }, 5632],
])('"auto" on %i CPUs and %i MiB', (cpuCount, memoryMiB, shards, budgetMiB) => {
  const config = resolveConfig(
    {},
    { machine: { cpuCount, memoryBytes: memoryMiB * MiB, openFileLimit: 1024 } },
  );
  expect(config.shards).toEqual({ ...shards, stallTimeoutMs: 30_000 });
  expect(config.system.memoryBudgetBytes).toBe(budgetMiB * MiB);
  expect(config.storage.maxOpenFiles).toBe(512);
});
