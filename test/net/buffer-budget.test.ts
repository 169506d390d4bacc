import { expect, test } from 'vitest';
import { BufferBudget, SMALL_SHARE_BYTES } from '../../dist/net/buffer-budget.js';
import { Pace } from '../../dist/net/watchdog.js';

const MIB = 1 << 20;

function clientsOf(budget, count) {
  return Array.from({ length: count }, () => {
    const connection = new AbortController();
    return Object.assign(budget.share(connection.signal), {
      leave: () => connection.abort(new Error('left')),
    });
  });
}

test('one share may overdraw, the next waits, and one that leaves gives its bytes back', async () => {
  const budget = new BufferBudget(10 * MIB);
  const [first, second, leaving, staying, small] = clientsOf(budget, 5);
  await first.grow(8 * MIB);
  await second.grow(8 * MIB);
  const [left, stayed] = [leaving.grow(MIB), staying.grow(MIB)];
  expect([leaving.bytes, staying.bytes, budget.isShort]).toEqual([0, 0, true]);
  expect([SMALL_SHARE_BYTES + 1, SMALL_SHARE_BYTES].map(small.tryResize)).toEqual([false, true]);

  leaving.leave();
  await expect(left).rejects.toThrow('left');
  first.leave();
  await stayed;
  expect([staying.bytes, budget.isShort]).toEqual([MIB, false]);
});

test('shares that each hold part of what they need all finish, within the budget and one of them', async () => {
  const clients = clientsOf(new BufferBudget(4 * MIB), 16);
  let peakBytes = 0;
  const uploads = clients.map(async (client) => {
    for (const mebibytes of [1, 2, 4, 8]) {
      await client.grow(mebibytes * MIB);
      peakBytes = Math.max(
        peakBytes,
        clients.reduce((sum, { bytes }) => sum + bytes, 0),
      );
    }
    client.leave();
  });
  await Promise.all(uploads);
  expect(peakBytes).toBeLessThanOrEqual(12 * MIB);
});

test('leases take half at most', () => {
  const budget = new BufferBudget(10 * MIB);
  expect([4, 2, 1].map((mebibytes) => budget.tryLease(mebibytes * MIB))).toEqual([true, false, true]);
  budget.endLease(4 * MIB);
  expect(budget.tryLease(2 * MIB)).toBe(true);
});

test.each([
  [1, true],
  [MIB, false],
])('a client that holds 30 MiB and brings %d bytes a sweep has stalled: %s', (bytes, hasStalled) => {
  const pace = new Pace({ frameTimeoutMs: 30_000 });
  for (let sweep = 1; sweep <= 9; sweep++) pace.note(true, sweep * bytes, 30 * MIB, 500);
  expect(pace.hasStalled).toBe(hasStalled);
});
