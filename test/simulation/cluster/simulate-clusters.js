import { setImmediate as nextTurn } from 'node:timers/promises';
import { ClusterWorld, FAULTS_FOR_EACH_SEED } from './cluster-world.js';

const PROGRESS_FAULTS = 5000;

/** Runs seeds until they have met `faults`, and says how it went. False if one broke a promise. */
export async function simulateClusters({ firstSeed, faults, acts, packed, trace }) {
  const totals = { faults: 0 };
  let seed = firstSeed;
  try {
    for (; totals.faults < faults; seed++) {
      const counts = await new ClusterWorld(seed, {
        packs: packed,
        maxActs: acts || undefined,
        trace: trace ? console.log : undefined,
      }).run();
      // A rejection that nobody handles ends the process only once the event loop turns.
      await nextTurn();
      for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
      if (totals.faults % PROGRESS_FAULTS === 0) console.log(`${totals.faults} faults, up to seed ${seed}`);
    }
  } catch (error) {
    console.error(error);
    console.error(`Seed ${seed} failed. See each step with:`);
    console.error(
      `  npm run simulate -- --cluster --seed ${seed} --faults ${FAULTS_FOR_EACH_SEED}${acts ? ` --acts ${acts}` : ''}${packed ? ' --packed' : ''} --trace`,
    );
    return false;
  }
  const {
    links = 0,
    etcd = 0,
    pauses = 0,
    disks = 0,
    kills = 0,
    stops = 0,
    cuts = 0,
    blackouts = 0,
    wipes = 0,
  } = totals;
  console.log(
    `Seeds ${firstSeed} to ${seed - 1} kept every promise through ${totals.faults} faults: ${links} of links, ${etcd} of etcd, ${pauses} pauses, ${disks} stalled, failing or full disks, ${kills} kills, ${stops} clean stops, ${cuts} power cuts of one node and ${blackouts} of all, and ${wipes} wiped disks.`,
  );
  console.log(
    `There were ${totals.elections} elections, and ${totals.acknowledged} messages were acknowledged.`,
  );
  return true;
}
