/** Settings for the whole process, so only for one that does nothing but serve. */
import { setFlagsFromString } from 'node:v8';

/**
 * Node 20's V8 has no tier between its baseline code and its slow optimiser. By default it optimises a function after
 * thousands of calls and then inlines the whole path of a request, in jobs of up to 40 ms that a new kind of request
 * undoes. These make it start sooner, on smaller pieces. Later versions have a middle tier, and other flags.
 *
 * The optimiser may be at work as they change, so each must be one that it merely weighs. It reads
 * `--max-inlined-bytecode-size` twice for one call, and aborts the process if that has fallen in between.
 */
const NODE_20_FLAGS = ['--interrupt-budget=4000', '--max-inlined-bytecode-size-cumulative=150'];

/** Call it once the broker has started, or the code that starts it would be optimised too. */
export function tuneProcess(): void {
  if (!process.versions.node.startsWith('20.')) return;
  for (const flag of NODE_20_FLAGS) setFlagsFromString(flag);
}
