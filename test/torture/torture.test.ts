import { expect, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';
import { PartitionHistory } from './history.js';
import { KeyHistory } from './key-history.js';
import { torture } from './run.js';
import { Witness } from './witness.js';

test('nothing is lost or skipped while the broker is killed, paused and resharded, and its tails are cut', async () => {
  const odds = { cut: 1, restore: 0, backup: 0, clockJump: 0.5 };
  const counts = await torture({ path: scratchDirectory(), kills: 4, seed: 2, odds });
  for (const key of ['pauses', 'cuts', 'clockJumps', 'acknowledged', 'rewinds', 'keyedWrites', 'compactions'])
    expect(counts[key], key).toBeGreaterThan(0);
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

/** `a` and `b` were acknowledged and read, a cut took `b`, and then `c` and `d` were acknowledged. */
function afterACut() {
  const witness = new Witness(['the reader']);
  for (const [value, offset, run] of [
    ['a', 0, 1],
    ['b', 1, 1],
    ['c', 1, 2],
    ['d', 2, 2],
  ]) {
    witness.sends.set(value, { outcome: 'acknowledged', offset, run, mayBeLost: value === 'b' });
  }
  const reader = witness.follow('the reader', false);
  reader.delivered(0, 'a');
  reader.delivered(1, 'b');
  return { witness, reader };
}

test.each([
  ['goes back and is told', 1, 'cd', []],
  ['trusts its own position', undefined, 'd', ['the reader never got c at offset 1']],
  [
    'goes back untold',
    undefined,
    'cd',
    ['the reader was not told that offset 1 changed hands', 'the reader got offset 1 in place of 2'],
  ],
])('the witness judges a reader that %s', (_, rewoundTo, values, faults) => {
  const { witness, reader } = afterACut();
  if (rewoundTo !== undefined) reader.rewound(rewoundTo);
  for (const value of values) reader.delivered('acd'.indexOf(value), value);
  expect(witness.check([...'acd'])).toEqual(faults);
});

test('the witness notices that a reader saw what was later undone', () => {
  const { witness } = afterACut();
  expect(witness.undone([...'abd'])).toEqual([]);
  expect(witness.undone([...'acd'])).toEqual(['the reader read 1 b, which was undone']);
});

test.each([
  ['c is not at its offset, 1', 'ad', {}],
  ['c is stored twice', 'acdc', {}],
  ['c is out of order', 'adc', {}],
  ['x was never sent and is stored', 'acdx', {}],
  ['c was refused and is stored', 'acd', { outcome: 'refused' }],
  ['one process gave offset 1 to both b and c', 'acd', { run: 1 }],
])('the witness notices that %s', (fault, stored, changeToC) => {
  const { witness } = afterACut();
  Object.assign(witness.sends.get('c'), changeToC);
  expect(witness.check([...stored])).toContain(fault);
});

test.each([
  [['a', 'b'], 'b', undefined],
  [['a', 'b'], 'a', 'went back from b to a'],
  [['a', 'b'], undefined, 'lost its value b'],
  [['a', undefined], 'a', 'came back as a'],
])('a key that was set to %j and is read as %s', (states, found, fault) => {
  const history = new KeyHistory();
  for (const state of states) history.writing(state)();
  expect(history.reading()(found)).toBe(fault);
});
