import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { GALGO_BIN } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';

/** Whatever its exit status: a load this small may miss a target. */
async function savedBy(script, line, file) {
  const directory = scratchDirectory();
  const path = fileURLToPath(new URL(`../../bench/${script}`, import.meta.url));
  const args = [path, ...line, '--scale', '0.01', '--directory', directory, '--output-dir', directory];
  const errors = await new Promise((resolve) =>
    execFile(process.execPath, args, (_error, _output, text) => resolve(text)),
  );
  expect(errors).not.toMatch(/error|FAILED/i);
  return readFileSync(join(directory, file), 'utf8');
}

test('two builds are compared with no other tool', async () => {
  const line = '--contenders galgo-sdk,galgo-other-sdk --loads group --laps 1 --settle-ms 0';
  const { rows } = JSON.parse(
    await savedBy('peers/compare.js', [...line.split(' '), '--galgo-other', GALGO_BIN], 'peers.json'),
  );
  expect(rows.map(({ direction, contender }) => `${direction} ${contender}`)).toEqual([
    'write galgo-sdk',
    'write galgo-other-sdk',
    'read galgo-sdk',
    'read galgo-other-sdk',
  ]);
  for (const row of rows) expect(row.cpuMicrosPerMessage.median).toBeGreaterThan(0);
});

test('tailing, fan-out and an application are measured, and so are the first passes', async () => {
  const line = '--contenders galgo-sdk --loads tailing,fan-out,application-compressed --laps 1 --settle-ms 0';
  const { rows, firstRows } = JSON.parse(await savedBy('peers/compare.js', line.split(' '), 'peers.json'));
  for (const table of [rows, firstRows]) {
    expect(table.map(({ load, direction }) => `${load} ${direction}`)).toEqual([
      'tailing tail',
      'fan-out write',
      'fan-out read',
      'application-compressed write',
      'application-compressed read',
    ]);
  }
});

test("a broker's acceptors and shards are told apart, and all threads' shares make the whole", async () => {
  const line = '--checks shares --acceptors 2 --shards 3 --loads single';
  const table = await savedBy('threads.js', line.split(' '), 'threads.md');
  const row = table.split('\n').find((each) => each.startsWith('| single write'));
  const shares = row
    .split('|')
    .slice(3, 7)
    .map((cell) => cell.trim().split(' ').map(Number));
  expect(shares.map((each) => each.length)).toEqual([1, 2, 3, 1]);
  expect(shares.flat().reduce((sum, share) => sum + share)).toBeCloseTo(100, 0);
});
