import { expect, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';
import { PartitionHistory } from './history.js';
import { torture } from './run.js';

test('producers and groups lose nothing while the broker is killed, paused and resharded', async () => {
  const counts = await torture({ path: scratchDirectory(), kills: 4, seed: 2 });
  expect(counts.pauses).toBeGreaterThan(0);
  expect(counts.acknowledged).toBeGreaterThan(0);
}, 180_000);

test.each([
  ['abcd', undefined],
  ['ab', 'c is lost or torn'],
  ['abcde', undefined],
  ['abcdf', 'f was refused and is stored'],
  ['abcdd', 'stored twice'],
  ['abcdx', 'x is stored without its send'],
  ['eabcd', 'a is lost or torn'],
])('the checker judges a log that ends as %s', (stored, complaint) => {
  const history = new PartitionHistory();
  history.sends = [
    { values: ['a', 'b'], outcome: 'acknowledged', firstOffset: 0 },
    { values: ['c', 'd'], outcome: 'acknowledged', firstOffset: 2 },
    { values: ['e'], outcome: 'unknown' },
    { values: ['f'], outcome: 'refused' },
  ];
  history.polled(
    [...stored].map((value, offset) => ({ offset, value })),
    -1,
  );
  const faults = history.check([...stored]);
  expect(faults).toEqual(complaint ? expect.arrayContaining([expect.stringContaining(complaint)]) : []);
});

test('the checker notices a lost commit, a reused offset, a reordering and a skipped message', () => {
  const history = new PartitionHistory();
  history.sends = ['b', 'a'].map((value) => ({ values: [value], outcome: 'unknown' }));
  history.polled([{ offset: 0, value: 'b' }], -1);
  history.polled([{ offset: 0, value: 'a' }], 0);
  expect(history.check(['a', 'b'])).toEqual([
    'offset 0 came again after its commit',
    'offset 0 held both b and a',
    'a is out of order',
    'the group never got offset 1',
  ]);
});
