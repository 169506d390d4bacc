import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MessageLog } from '../../dist/log/message-log/index.js';
import { scratchDirectory } from '../support/scratch.js';
import { flipBit, range } from './support.js';

async function open(options = {}, directory = scratchDirectory()) {
  const log = await MessageLog.open(directory, options);
  onTestFinished(() => log.close());
  const names = () => fs.readdirSync(join(directory, 'entries')).filter((name) => name.endsWith('.log'));
  return { log, directory, segments: () => names().map((name) => join(directory, 'entries', name)) };
}

const textsOf = async (log, ...slice) => (await log.readSlice(...slice)).map(({ payload }) => `${payload}`);

test('entries come back in the order of the calls, also after reopening', async () => {
  const { log, directory } = await open();
  const reused = Buffer.from('a');
  const writes = [log.write(reused), log.write([reused.fill('b'), '', 'é']), log.write([]), log.write('z')];
  expect(await Promise.all(writes)).toEqual([0, 1, 4, 4]);
  await log.close();
  const { log: again } = await open({}, directory);
  expect(again.entryCount).toBe(5);
  expect(await textsOf(again, 0)).toEqual(['a', 'b', '', 'é', 'z']);
  expect(await textsOf(again, 1, { count: 2 })).toEqual(['b', '']);
  expect(await textsOf(again, 3, { maxBytes: 1 })).toEqual(['é']);
  expect(await textsOf(again, 99)).toEqual([]);
});

test.each([{ segmentEntries: 3 }, { segmentBytes: 300 }])('segments roll by %o', async (options) => {
  const { log, segments } = await open(options);
  for (const number of range(0, 9)) await log.write(`${number}`);
  expect(segments()).toHaveLength(3);
  expect((await textsOf(log, 2)).join('')).toBe('2345678');
});

test('every third write waits for the disk, when asked to', async () => {
  const { log } = await open({ flushEveryWrites: 3, flushIntervalMs: Infinity });
  const flushed = [];
  for (const _ of range(0, 6)) flushed.push(await log.write('x').then(() => log.flushedOffset));
  expect(flushed).toEqual([0, 0, 3, 3, 3, 6]);
});

test('flushing and retention go on in the background', async () => {
  const { log } = await open({
    flushIntervalMs: 1,
    segmentEntries: 2,
    retentionBytes: 300,
    retentionIntervalMs: 1,
  });
  for (const number of range(0, 6)) await log.write(`${number}`);
  await vi.waitFor(() => expect([log.flushedOffset, log.entryCount]).toEqual([6, 2]), 30_000);
  expect(await textsOf(log, 0)).toEqual(['4', '5']);
});

test('expired entries go, and their offsets are not used again', async () => {
  const { log, directory } = await open({ retentionMs: 1, retentionIntervalMs: 1 });
  await log.write(['a', 'b']);
  await vi.waitFor(() => expect(log.entryCount).toBe(0), 30_000);
  await log.close();
  expect(await (await open({}, directory)).log.write('c')).toBe(2);
});

test('a slice stops before damage, and the next read says where to go on', async () => {
  const warnings = [];
  const { log, segments } = await open({ onWarning: (message) => warnings.push(message) });
  for (const text of 'abc') await log.write(text);
  flipBit(segments()[0], 2 * 129 - 1);
  expect(await textsOf(log, 0)).toEqual(['a']);
  await expect(log.readSlice(1)).rejects.toMatchObject({ code: 'DAMAGED', details: { nextGoodOffset: 2 } });
  expect(await textsOf(log, 2)).toEqual(['c']);
  expect(warnings).toEqual([expect.stringContaining('offsets 1 to 1')]);
});

test('mistakes are refused by name, and write nothing', async () => {
  const { log, directory } = await open();
  await expect(log.write(['fine', 7])).rejects.toThrow('a Uint8Array or a string');
  await expect(log.write(Buffer.allocUnsafe(64_000_001))).rejects.toMatchObject({ code: 'TOO_LARGE' });
  await expect(log.readSlice(-1)).rejects.toThrow('whole number');
  await expect(log.readSlice(0, 5)).rejects.toThrow('{ count, maxBytes }');
  await expect(open({ retention: 5 })).rejects.toThrow('no option retention');
  await expect(open({ segmentEntries: 0 })).rejects.toThrow('segmentEntries must be');
  await expect(open({}, directory)).rejects.toMatchObject({ code: 'LOCKED' });
  expect(log.entryCount).toBe(0);
  await log.close();
  for (const call of [() => log.write('x'), () => log.readSlice(0), () => log.flush()]) {
    await expect(call()).rejects.toMatchObject({ code: 'CLOSED' });
  }
  fs.mkdirSync(join(directory, 'catalog'));
  await expect(open({}, directory)).rejects.toThrow("a broker's data directory");
});

test.each(['', "process.kill(process.pid, 'SIGKILL')"])(
  'a program that never closes its log (%s) ends and loses nothing',
  async (ending) => {
    const directory = scratchDirectory();
    const program = `import { MessageLog } from 'galgo/log';
    const log = await MessageLog.open(process.argv[1], { retentionBytes: 1e9 });
    await log.write('kept');
    ${ending}`;
    const run = spawnSync(process.execPath, ['--input-type=module', '-e', program, directory], {
      timeout: 30_000,
    });
    expect(run.error).toBeUndefined();
    expect(await textsOf((await open({}, directory)).log, 0)).toEqual(['kept']);
  },
);
