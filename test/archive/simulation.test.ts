import { expect, test } from 'vitest';
import { complaintOf } from '../simulation/complaints.js';
import { ArchiveWorld } from './archive-world.js';

async function runSeeds(count) {
  const totals = { confirmations: 0, fetches: 0, storeFaults: 0 };
  for (let seed = 0; seed < count; seed++) {
    const run = new ArchiveWorld(seed, { packs: seed % 4 === 3 }).run();
    const counts = await run.catch((error) => Promise.reject(new Error(`Seed ${seed}: ${error.message}`)));
    for (const name of Object.keys(totals)) totals[name] += counts[name];
  }
  return totals;
}

test('every message stays readable and unchanged through 80 power cuts and a store that fails', async () => {
  for (const count of Object.values(await runSeeds(8))) expect(count).toBeGreaterThan(10);
});

test.each([
  [
    'a segment is deleted before the ledger that names its copy is on disk',
    { started: ({ disk }) => (disk.skipsSync = (path) => path.includes('archived')) },
    /lost: offset \d+ was skipped/,
  ],
  [
    'the store loses what it had acknowledged',
    { ended: ({ objects }) => objects.delete([...objects.keys()].find((key) => /[\da-f]{64}$/.test(key))) },
    /is missing/,
  ],
])('the checker fails when %s', async (_, breaks, complaint) => {
  expect(await complaintOf((seed) => new ArchiveWorld(seed, { breaks }), complaint)).toMatch(complaint);
});
