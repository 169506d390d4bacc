import { ArchiveWorld } from '../archive/archive-world.js';
import { wholeNumberOptions } from './options.js';
import { ShardWorld } from './shards/shard-world.js';
import { CUTS_FOR_EACH_SEED, World } from './world.js';

const usage =
  'npm run simulate -- [--cuts 10000] [--seed <first seed>] [--storage | --archive] [--ports <count>] [--packed] [--trace]';
const {
  cuts,
  seed: firstSeed,
  ports,
  trace,
  packed,
  storage,
  archive,
} = wholeNumberOptions(usage, { cuts: 10_000, ports: 0 }, ['trace', 'packed', 'storage', 'archive']);

// Most errors are the simulated disk's own, and their stacks would take much of the time.
if (!trace) Error.stackTraceLimit = 0;

const Simulation = storage ? World : archive ? ArchiveWorld : ShardWorld;
const totals = { cuts: 0, kills: 0, faults: 0, messages: 0 };
let seed = firstSeed;
try {
  for (; totals.cuts < cuts; seed++) {
    const counts = await new Simulation(seed, {
      packs: packed,
      portCount: ports,
      trace: trace ? console.log : undefined,
    }).run();
    for (const name of Object.keys(totals)) totals[name] += counts[name];
  }
  console.log(
    `Seeds ${firstSeed} to ${seed - 1} kept every promise: ${totals.cuts} power cuts, ${totals.kills} other restarts, ${totals.faults} failed calls, ${totals.messages} messages.`,
  );
} catch (error) {
  console.error(error);
  console.error(`Seed ${seed} failed. See each step with:`);
  console.error(
    `  npm run simulate -- --seed ${seed} --cuts ${CUTS_FOR_EACH_SEED}${storage ? ' --storage' : ''}${archive ? ' --archive' : ''}${ports ? ` --ports ${ports}` : ''}${packed ? ' --packed' : ''} --trace`,
  );
  process.exitCode = 1;
}
