import { parseArgs } from 'node:util';
import { CUTS_FOR_EACH_SEED, World } from './world.js';

const USAGE = 'Usage: npm run simulate -- [--cuts 10000] [--seed <first seed>] [--trace]';

const { values } = parseArgs({
  options: {
    cuts: { type: 'string', default: '10000' },
    seed: { type: 'string', default: String(Math.floor(Math.random() * 1e9)) },
    trace: { type: 'boolean' },
  },
});
if (![values.cuts, values.seed].every((value) => /^\d+$/.test(value))) {
  console.error(USAGE);
  process.exit(2);
}

// Most errors are the simulated disk's own, and their stacks would take much of the time.
if (!values.trace) Error.stackTraceLimit = 0;

const firstSeed = Number(values.seed);
const totals = { cuts: 0, kills: 0, faults: 0, messages: 0 };
let seed = firstSeed;
try {
  for (; totals.cuts < Number(values.cuts); seed++) {
    const counts = await new World(seed, { trace: values.trace ? console.log : undefined }).run();
    for (const name of Object.keys(totals)) totals[name] += counts[name];
  }
  console.log(
    `Seeds ${firstSeed} to ${seed - 1} kept every promise: ${totals.cuts} power cuts, ${totals.kills} other restarts, ${totals.faults} failed calls, ${totals.messages} messages.`,
  );
} catch (error) {
  console.error(error);
  console.error(`Seed ${seed} failed. See each step with:`);
  console.error(`  npm run simulate -- --seed ${seed} --cuts ${CUTS_FOR_EACH_SEED} --trace`);
  process.exitCode = 1;
}
