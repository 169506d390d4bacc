import { expect, test } from 'vitest';
import { World } from './world.js';

async function runSeeds(count, options) {
  let faults = 0;
  for (let seed = 0; seed < count; seed++) {
    const counts = await new World(seed, options).run().catch((error) => {
      throw new Error(`Seed ${seed}: ${error.message}`, { cause: error });
    });
    faults += counts.faults;
  }
  return faults;
}

test('300 power cuts, among kills and failing calls, break no promise', async () => {
  expect(await runSeeds(30)).toBeGreaterThan(50);
});

test('nor do 200 with compression, encryption and rotations of the key', async () => {
  expect(await runSeeds(20, { packs: true })).toBeGreaterThan(30);
});

test.each([
  ['segments', /\.log$/, /lost|damaged/],
  ["a partition's directory", /partitions\/\d+$/, /lost|damaged|are back|consumer|left behind/],
  ['consumer offsets', /offsets\.\d+\.journal$/, /consumer \d is at/],
  ['the epochs', /epochs\.\d+\.journal$/, /skipped: a reader/],
  ['the catalog', /catalog\/journal$/, /the catalog holds|journal is damaged/],
])('the checker fails when the sync of %s is removed', async (_, path, complaint) => {
  await expect(runSeeds(60, { skipsSync: (synced) => path.test(synced) })).rejects.toThrow(complaint);
});
