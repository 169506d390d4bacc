import { expect, test } from 'vitest';
import { ignore } from '../../../dist/base/errors.js';
import { inlineCompactor } from '../../../dist/log/compaction/compactor.js';
import { LogStore } from '../../../dist/log/log-store.js';
import { ArchiveWorld } from '../../archive/archive-world.js';
import { complaintOf } from '../complaints.js';
import { CompactionWorld } from './compaction-world.js';

const alone = (options) => (seed) => new CompactionWorld(seed, options);
const archived = (options) => (seed) => new ArchiveWorld(seed, { Shards: CompactionWorld, ...options });

test.each([
  ['plain', alone({}), []],
  ['compressed and encrypted', alone({ packs: true }), []],
  ['archived', archived({}), ['archiveCompactions', 'fetches']],
])('tables stay right through 60 power cuts in upgrades and compactions, %s', async (_, worldOf, counted) => {
  const runs = [];
  for (let seed = 0; seed < 6; seed++)
    runs.push(
      await worldOf(seed)
        .run()
        .catch((error) => Promise.reject(new Error(`Seed ${seed}: ${error.message}`))),
    );
  const total = (name) => runs.reduce((sum, counts) => sum + counts[name], 0);
  for (const name of ['cutsInUpgrade', 'cutsInRewrite', 'tables', ...counted])
    expect(total(name), name).toBeGreaterThan(0);
  expect(total('cutsInUpgrade') + total('cutsInCompaction')).toBeGreaterThan(total('cuts') / 2);
});

const withoutSyncOf = (path) =>
  alone({ hooks: { started: ({ disk }) => (disk.skipsSync = (synced) => path.test(synced)) } });

/** The real compactor, whose rewrites follow `change(task)` in place of their own rule. */
const ruledBy = (change) => {
  const life = {};
  const system = (scheduler) => ({
    async loadCompactor() {
      const limits = { maxOpenFiles: 4, indexCacheBytes: 0, maxStoredOffsets: 0 };
      const store = new LogStore({ disk: life.disk, report: ignore, now: () => 0, ...limits });
      const { run, release } = inlineCompactor(store, (step) => scheduler.setImmediate(step));
      return {
        run: (task, signal) => run({ ...task, rule: { ...task.rule, ...change(task) } }, signal),
        release,
      };
    },
  });
  return alone({
    hooks: { options: () => ({ system }), started: ({ disk }) => Object.assign(life, { disk }) },
  });
};

/** It would otherwise first complain of the values that were kept, and never meet the missing tombstone. */
const lenient = (worldOf) => (seed) => {
  const world = worldOf(seed);
  for (const ledger of world.ledgers)
    Object.defineProperty(ledger, 'compactedEnd', { get: () => 0, set: ignore });
  return world;
};

test.each([
  ['the sync of a rewritten segment is removed', withoutSyncOf(/\.log\.tmp$/), /lost|damaged/],
  ['the sync of the messages that supersede is removed', withoutSyncOf(/\.log$/), /lost|damaged/],
  ["the syncs of the partition's directory are removed", withoutSyncOf(/partitions\/\d+$/), /lost|came back/],
  ["the sync of the format's number is removed", withoutSyncOf(/galgo-format/), /in a directory of format 1/],
  [
    'a tombstone goes while an older segment keeps its value',
    lenient(
      ruledBy(
        ({ kind, segments }) => kind === 'rewrite' && segments[0].firstOffset === 0 && { removableUpTo: 0 },
      ),
    ),
    /the deleted key \S+ came back/,
  ],
  ['a tombstone goes before its time', ruledBy(() => ({ dropsTombstonesBelow: Infinity })), /went too young/],
  [
    'a tombstone goes while the archive keeps its value',
    lenient(
      archived({
        breaks: {
          asked: (request) => (request.kind === 'compact' ? { ...request, removableUpTo: 0 } : request),
        },
      }),
    ),
    /the deleted key \S+ (came|comes) back/,
  ],
])('the checker fails when %s', async (_, worldOf, complaint) => {
  expect(await complaintOf(worldOf, complaint)).toMatch(complaint);
});
