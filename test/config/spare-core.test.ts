import { expect, test } from 'vitest';
import { resolveConfig } from '../../dist/config/index.js';
import { divideBudget } from '../../dist/server/budget.js';

test.each([
  [1, false],
  [2, true],
])('with a quota of %i CPUs, whether shards may spin is %s', (cpuCount, hasSpareCore) => {
  const machine = { cpuCount, memoryBytes: 2 ** 32, openFileLimit: 1024 };
  expect(divideBudget(resolveConfig({}, { machine }), [], machine).shard).toMatchObject({ hasSpareCore });
});
