import { expect, test } from 'vitest';
import { readBackwards } from '../../web/src/pages/messages/backwards.js';

/** A partition whose replies hold at most `replyCount` messages, each of one byte. */
function partitionOf(offsets, replyCount) {
  const reader = {
    readCount: 0,
    oldestOffset: async () => offsets[0] ?? Infinity,
    async readFrom(from, count) {
      reader.readCount += 1;
      const found = offsets.filter((offset) => offset >= from).slice(0, Math.min(count, replyCount));
      return found.map((offset) => ({ offset, sizeBytes: 1 }));
    },
  };
  return reader;
}

const run = (from, count, step = 1) => Array.from({ length: count }, (_, index) => from + index * step);
const SHAPES = {
  'no gaps': run(100, 400),
  'even gaps': run(3, 400, 1001),
  'dense runs far apart': [...run(0, 5000), ...run(1e9, 30), ...run(1e12, 7, 3)],
  'no messages': [],
};

test.each(Object.entries(SHAPES))('paging back through %s misses and repeats nothing', async (_, offsets) => {
  for (const [replyCount, bytes] of [
    [50, Infinity],
    [7, 20],
  ]) {
    const partition = partitionOf(offsets, replyCount);
    let left = offsets;
    for (let end = (offsets.at(-1) ?? 0) + 9, page = 0; page < 10; page++) {
      partition.readCount = 0;
      const found = (await readBackwards(end, { messages: 50, bytes }, partition)).map(
        ({ offset }) => offset,
      );
      expect(found).toEqual(left.slice(-Math.min(50, bytes)));
      expect(partition.readCount).toBeLessThan(100);
      left = left.slice(0, left.length - found.length);
      end = found[0] ?? end;
    }
  }
});

test('a page without gaps takes one read', async () => {
  const partition = partitionOf(run(0, 400), 50);
  await readBackwards(300, { messages: 50, bytes: Infinity }, partition);
  expect(partition.readCount).toBe(1);
});
