/** V8 reserves a vast range of addresses for each WebAssembly memory, however small, to spare bounds checks. */
import { messageOf } from '../base/errors.js';
import type { Config } from '../config/config.js';
import { acceptorThreadCount } from './budget.js';

/** Node 20 reserves this much. Later versions take a little less. */
const GIB_PER_MEMORY = 10;
const GIB_PER_THREAD = 1;
/** Memories for its cache and for reading files, and three while it compacts. Threads compress and compact for it. */
const GIB_PER_SHARD = 5 * GIB_PER_MEMORY + 3 * GIB_PER_THREAD;
/** A memory each for requests, for REST's batches on two threads, and for the archive. */
const SHARED_GIB = 4 * (GIB_PER_MEMORY + GIB_PER_THREAD);

function neededGib(shardCount: number, workerCount: number): number {
  return shardCount * GIB_PER_SHARD + workerCount * GIB_PER_THREAD + SHARED_GIB;
}

/** Returns any other error as it is. */
export function explainAddressSpace<Failure>(error: Failure, config: Config): Failure | Error {
  if (!/WebAssembly.*(could not allocate memory|out of memory)/i.test(messageOf(error))) return error;
  const { shards, acceptors } = config;
  const gib = neededGib(shards.count, acceptorThreadCount(config));
  const others = acceptors.count > 1 ? ` and acceptors.count = ${acceptors.count}` : '';
  return new Error(
    `There is too little address space. With shards.count = ${shards.count}${others}, Galgo reserves up to ${gib} GiB, though it uses only its memory budget. ` +
      `Allow that (ulimit -v ${gib * 1024 * 1024}, or LimitAS under systemd), run fewer shards, or set NODE_OPTIONS=--disable-wasm-trap-handler.`,
    { cause: error },
  );
}
