import { ArchiveWorld } from '../archive/archive-world.js';
import { simulateClusters } from './cluster/simulate-clusters.js';
import { wholeNumberOptions } from './options.js';
import { CompactionWorld } from './shards/compaction-world.js';
import { ShardWorld } from './shards/shard-world.js';
import { CUTS_FOR_EACH_SEED, World } from './world.js';

const usage =
  'npm run simulate -- [--cuts 10000] [--seed <first seed>] [--storage | [--compact] [--archive]] [--ports <count>] [--kafka] [--packed] [--trace]\n       npm run simulate -- --cluster [--faults 10000] [--acts <most calls between two faults>] [--seed <first seed>] [--packed] [--trace]';
const {
  cuts,
  faults,
  acts,
  cluster,
  seed: firstSeed,
  ports,
  trace,
  packed,
  storage,
  archive,
  compact,
  kafka,
} = wholeNumberOptions(usage, { cuts: 10_000, faults: 10_000, acts: 0, ports: 0 }, [
  'trace',
  'packed',
  'storage',
  'kafka',
  'archive',
  'compact',
  'cluster',
]);

// Most errors are the simulated disk's own, and their stacks would take much of the time.
if (!trace) Error.stackTraceLimit = 0;

if (cluster) process.exit((await simulateClusters({ firstSeed, faults, acts, packed, trace })) ? 0 : 1);

const Shards = compact ? CompactionWorld : ShardWorld;
const Simulation = storage ? World : archive ? ArchiveWorld : Shards;
const totals = { cuts: 0, kills: 0, faults: 0, messages: 0 };
let seed = firstSeed;
try {
  for (; totals.cuts < cuts; seed++) {
    const counts = await new Simulation(seed, {
      Shards,
      packs: packed,
      kafka,
      portCount: ports,
      trace: trace ? console.log : undefined,
    }).run();
    for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
  }
  console.log(
    `Seeds ${firstSeed} to ${seed - 1} kept every promise: ${totals.cuts} power cuts, ${totals.kills} other restarts, ${totals.faults} failed calls, ${totals.messages} messages.`,
  );
  if (compact && !storage) {
    console.log(
      `${totals.cutsInUpgrade} cuts fell inside an upgrade and ${totals.cutsInCompaction} inside a compaction, ${totals.cutsInRewrite} of those while a segment was being rewritten or swapped. ${totals.tables} tables were checked.`,
    );
  }
} catch (error) {
  console.error(error);
  console.error(`Seed ${seed} failed. See each step with:`);
  console.error(
    `  npm run simulate -- --seed ${seed} --cuts ${CUTS_FOR_EACH_SEED}${storage ? ' --storage' : ''}${compact ? ' --compact' : ''}${archive ? ' --archive' : ''}${ports ? ` --ports ${ports}` : ''}${kafka ? ' --kafka' : ''}${packed ? ' --packed' : ''} --trace`,
  );
  process.exitCode = 1;
}
