import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { appendEntries, readEntries } from '../../dist/log/entries.js';
import { LogStore } from '../../dist/log/log-store.js';
import { StoredPartition } from '../../dist/log/stored-partition.js';
import { scratchDirectory } from '../support/scratch.js';
import { range, unsyncedDisk } from './support.js';

test('300 partitions work on 16 file handles, and closing gives every one back', async () => {
  const root = scratchDirectory();
  const kernel = new PrivateKernel();
  let [openCount, mostOpen] = [0, 0];
  const open = (path, mode) => {
    const file = unsyncedDisk.open(path, mode);
    const close = file.close.bind(file);
    mostOpen = Math.max(mostOpen, ++openCount);
    return Object.assign(file, { close: () => [close(), openCount--] });
  };
  for (let run = 1; run <= 3; run++) {
    const limits = { maxOpenFiles: 16, indexCacheBytes: 0, maxStoredOffsets: 1 };
    const store = new LogStore({ disk: { ...unsyncedDisk, open }, report() {}, now: Date.now, ...limits });
    const work = range(0, 300).map(async (id) => {
      const partition = await StoredPartition.open(store, join(root, `${id}`), 1, { segmentBytes: 9999 });
      appendEntries(partition.log, kernel, [[Buffer.from(`${id}`)]]);
      partition.offsets.set(0, run - 1);
      await partition.log.sync();
      const entries = readEntries(partition.log, kernel, 0, { count: 9, maxBytes: 9999 });
      expect(entries.map(({ payload }) => `${payload}`)).toEqual(Array(run).fill(`${id}`));
      await partition.close();
    });
    await Promise.all(work);
    expect(openCount).toBe(0);
  }
  expect(mostOpen).toBeLessThanOrEqual(16);
});
