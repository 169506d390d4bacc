import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { expect, test } from 'vitest';
import { Arena } from '../../dist/ring/arena.js';
import { createPageTable, PAGE_BYTES, SharedPages } from '../../dist/ring/shared-pages.js';

const MODULE = new URL('../../dist/ring/shared-pages.js', import.meta.url).href;

/** Counts itself in on each page that it holds, and reports how often it was not alone there. */
const RACER = `
  const { parentPort, workerData: { table, holders, module } } = require('node:worker_threads');
  import(module).then(({ SharedPages, PAGE_BYTES }) => {
    const pages = new SharedPages(table, 0);
    let clashCount = 0;
    for (let round = 0; round < 300_000; round++) {
      const count = 1 + (round % 5);
      const at = pages.allocate(count * PAGE_BYTES - 1);
      if (at < 0) continue;
      for (let page = 0; page < count; page++) clashCount += Atomics.add(holders, at / PAGE_BYTES + page, 1);
      for (let page = 0; page < count; page++) Atomics.sub(holders, at / PAGE_BYTES + page, 1);
      pages.free(at, count * PAGE_BYTES - 1);
    }
    parentPort.postMessage(clashCount);
  });`;

test('threads that race for pages never hold the same one, and leave all free', async () => {
  const table = createPageTable(8);
  const workerData = { table, holders: new Int32Array(new SharedArrayBuffer(32)), module: MODULE };
  const racers = [1, 2, 3].map(() => new Worker(RACER, { eval: true, workerData }));
  expect(await Promise.all(racers.map((racer) => once(racer, 'message')))).toEqual([[0], [0], [0]]);
  expect(new SharedPages(table, 0).allocate(8 * PAGE_BYTES)).toBe(0);
});

test("an arena that waits is seen by the others, takes small frames meanwhile, and wakes at another's free", async () => {
  const table = createPageTable(4);
  const [first, second] = [0, 4096].map((at) => new Arena(at, 4096, new SharedPages(table, 8192)));
  const at = first.allocate(4 * PAGE_BYTES);
  expect([at, second.allocate(PAGE_BYTES), second.allocate(100)]).toEqual([8192, -1, 4096]);

  const woken = new Promise((resolve) => second.whenFreed(resolve));
  expect(first.hasWaiters).toBe(true);
  first.free(at, 4 * PAGE_BYTES);
  await woken;
  expect([second.allocate(PAGE_BYTES), first.hasWaiters]).toEqual([8192, false]);
});
