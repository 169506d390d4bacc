import { expect, test } from 'vitest';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { readEntries } from '../../dist/log/entries.js';
import { Rig, unsyncedDisk } from './support.js';

const SECOND = 1e6;
const YEAR = 365 * 86_400 * SECOND;
const RETENTION = { expiryMs: 30_000, maxBytes: Infinity };
const kernel = new PrivateKernel();

/** A message and a look at retention each second. Returns the age of the oldest message that was ever left. */
async function steadyTraffic(rig, seconds, restartEvery = Infinity) {
  let oldestSeconds = 0;
  for (let second = 1; second <= seconds; second++) {
    rig.write(1);
    rig.clock += SECOND;
    await rig.log.enforceRetention(RETENTION);
    oldestSeconds = Math.max(oldestSeconds, rig.log.nextOffset - rig.log.firstOffset);
    if (second % restartEvery === 0) await rig.restart();
  }
  return oldestSeconds;
}

test.each([Infinity, 7])(
  'under steady traffic a message goes within a tenth of its expiry (a restart every %d s)',
  async (restartEvery) => {
    const rig = await Rig.open({ disk: unsyncedDisk });
    expect(await steadyTraffic(rig, 100, restartEvery)).toBeLessThanOrEqual(33);
    expect(rig.log.nextOffset - rig.log.firstOffset).toBeGreaterThanOrEqual(29);
  },
);

test.each([Infinity, 7])(
  'expiry goes on after one send a year ahead, with a warning (a restart every %d s)',
  async (restartEvery) => {
    const rig = await Rig.open({ disk: unsyncedDisk });
    rig.clockError = YEAR;
    rig.write(1);
    rig.clockError = 0;
    // Messages with a false time count as new at the first start that finds them.
    expect(await steadyTraffic(rig, 100, restartEvery)).toBeLessThanOrEqual(restartEvery === 7 ? 41 : 34);
    expect(rig.log.nextOffset - rig.log.firstOffset).toBeGreaterThanOrEqual(29);
    expect(rig.reports[0]).toMatch(/^warn: .* are stamped 2028-.* ahead of the clock/);
  },
);

test.each([YEAR, -YEAR])(
  'a clock that is wrong by %d µs for a while takes no message early',
  async (error) => {
    const rig = await Rig.open({ disk: unsyncedDisk });
    rig.clockError = error;
    await steadyTraffic(rig, 10);
    rig.clockError = 0;
    await steadyTraffic(rig, 10);
    expect(rig.log.firstOffset).toBe(0);
  },
);

test('a start under a clock that is behind does not age the messages', async () => {
  const rig = await Rig.open();
  rig.write(3);
  for (const error of [-YEAR, 0]) {
    rig.clockError = error;
    await rig.restart();
    await rig.log.enforceRetention(RETENTION);
  }
  expect(rig.read(0)).toEqual([0, 1, 2]);
});

test('a partition that has been emptied gives up its false time, also past a restart', async () => {
  const rig = await Rig.open();
  rig.clockError = YEAR;
  rig.write(1);
  rig.clockError = 0;
  await rig.partition.purge();
  rig.log.dropFalseTime();
  await rig.restart();
  rig.write(1);
  expect(readEntries(rig.log, kernel, 1, { count: 1, maxBytes: Infinity })[0].timestamp).toBe(rig.clock);
});
