/** V8 reserves a vast range of addresses for each WebAssembly memory, however small, to spare bounds checks. */
import { messageOf } from '../base/errors.js';
import type { Config } from '../config/config.js';
import { acceptorThreadCount } from './budget.js';

/** Node 20 reserves this much. Later versions take a little less. */
const GIB_PER_MEMORY = 10;
const GIB_PER_THREAD = 1;

/** Each shard has one memory for its cache and one for reading files; so has this thread. */
function neededGib(shardCount: number, workerCount: number): number {
  return (2 * shardCount + 2) * GIB_PER_MEMORY + (shardCount + workerCount + 2) * GIB_PER_THREAD;
}

/** Returns any other error as it is. */
export function explainAddressSpace<Failure>(error: Failure, config: Config): Failure | Error {
  if (!/WebAssembly.*(could not allocate memory|out of memory)/i.test(messageOf(error))) return error;
  const { shards, acceptors } = config;
  const gib = neededGib(shards.count, acceptorThreadCount(config));
  const others = acceptors.count > 1 ? ` and acceptors.count = ${acceptors.count}` : '';
  return new Error(
    `There is too little address space. With shards.count = ${shards.count}${others}, Galgo reserves about ${gib} GiB, though it uses only its memory budget. ` +
      `Allow that (ulimit -v ${gib * 1024 * 1024}, or LimitAS under systemd), run fewer shards, or set NODE_OPTIONS=--disable-wasm-trap-handler.`,
    { cause: error },
  );
}
