import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { wholeNumberOptions } from '../simulation/options.js';
import { TEST_ACCEPTORS } from '../support/acceptors.js';
import { tortureCluster } from './cluster-run.js';
import { buildWithout, DEPOSING_FAULTS } from './flawed-build.js';
import { torture } from './run.js';

const { kills, faults, timeout, seed, acceptors, cluster, kafka, ...flaws } = wholeNumberOptions(
  'npm run torture -- [--kills 50 | --cluster [--faults 50] [--timeout 600] [--no-fencing | --no-truncation]] [--kafka] [--acceptors 1] [--seed <number>]',
  { kills: 50, faults: 50, timeout: 600, acceptors: TEST_ACCEPTORS },
  ['cluster', 'kafka', 'no-fencing', 'no-truncation'],
);

async function onOneNode() {
  const path = mkdtempSync(join(tmpdir(), 'galgo-torture-'));
  const onKill = (count) => count % 10 === 0 && console.log(`${count} of ${kills} kills`);
  const counts = await torture({ path, kills, seed, acceptors, kafka, onKill }).catch((error) => {
    throw Object.assign(error, { directory: path });
  });
  rmSync(path, { recursive: true });
  const suffered = `${counts.kills} kills, ${counts.cuts} power cuts, ${counts.restores} restores, ${counts.clockJumps} clock jumps, ${counts.pauses} pauses, ${counts.stops} clean stops`;
  return { ...counts, suffered };
}

async function onThreeNodes() {
  const onFault = (count, kind, node) =>
    console.log(`${new Date().toISOString().slice(11, 23)} fault ${count} of ${faults}: ${node}, ${kind}`);
  const onSlow = (what, tookMs) => console.log(`  waited ${(tookMs / 1000).toFixed(1)} s for ${what}`);
  const safeguard = ['fencing', 'truncation'].find((name) => flaws[`no-${name}`]);
  const folder = mkdtempSync(join(tmpdir(), 'galgo-build-'));
  process.on('exit', () => rmSync(folder, { recursive: true }));
  const bin = safeguard && buildWithout(safeguard, folder);
  const counts = await tortureCluster({
    ...(safeguard && DEPOSING_FAULTS),
    faults,
    seed,
    acceptors,
    kafka,
    bin,
    timeoutMs: timeout,
    onFault,
    onSlow,
  });
  const kinds = Object.entries(counts.byKind).map(([kind, count]) => `${kind} ${count}`);
  return { ...counts, suffered: `${counts.faults} faults (${kinds.join(', ')})` };
}

for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));
try {
  const counts = await (cluster ? onThreeNodes() : onOneNode());
  console.log(
    `Seed ${seed} lost and skipped nothing: ${counts.suffered}; ${counts.acknowledged} messages acknowledged, ${counts.unknown} of unknown outcome, ${counts.delivered} deliveries to the SDK's readers, ${counts.rewinds} rewinds; ${counts.keyedWrites} keyed writes, ${counts.compactions} compactions, ${counts.tables} tables checked.`,
  );
  if (kafka)
    console.log(
      `Kafka's clients: ${counts.kafkaAcknowledged} messages acknowledged, ${counts.kafkaUnknown} of unknown outcome, ${counts.kafkaDelivered} deliveries.`,
    );
} catch (error) {
  console.error(error);
  console.error(`Seed ${seed} failed.${error.directory ? ` The files are kept in ${error.directory}.` : ''}`);
  process.exitCode = 1;
}
