import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { wholeNumberOptions } from '../simulation/options.js';
import { TEST_ACCEPTORS } from '../support/acceptors.js';
import { torture } from './run.js';

const { kills, seed, acceptors } = wholeNumberOptions(
  'npm run torture -- [--kills 50] [--acceptors 1] [--seed <number>]',
  {
    kills: 50,
    acceptors: TEST_ACCEPTORS,
  },
);
const path = mkdtempSync(join(tmpdir(), 'galgo-torture-'));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));
try {
  const onKill = (count) => count % 10 === 0 && console.log(`${count} of ${kills} kills`);
  const counts = await torture({ path, kills, seed, acceptors, onKill });
  console.log(
    `Seed ${seed} lost and skipped nothing: ${counts.kills} kills, ${counts.cuts} power cuts, ${counts.restores} restores, ${counts.clockJumps} clock jumps, ${counts.pauses} pauses, ${counts.stops} clean stops; ${counts.acknowledged} messages acknowledged, ${counts.unknown} of unknown outcome, ${counts.delivered} deliveries to the SDK's readers, ${counts.rewinds} rewinds; ${counts.keyedWrites} keyed writes, ${counts.compactions} compactions, ${counts.tables} tables checked.`,
  );
  rmSync(path, { recursive: true });
} catch (error) {
  console.error(error);
  console.error(`Seed ${seed} failed. The broker's files are kept in ${path}.`);
  process.exitCode = 1;
}
