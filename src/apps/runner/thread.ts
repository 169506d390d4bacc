/** A guest's thread: it runs one entrypoint, once. */

import { parentPort, workerData } from 'node:worker_threads';
import { messageOf } from '../../base/errors.js';
import { lowerThreadPriority } from '../../base/thread-priority.js';
import { formatSize } from '../../config/quantities.js';
import { ABI_MODULE, PAGE_BYTES } from '../abi.js';
import type { ArgumentValue } from '../arguments.js';
import { type GuestExports, GuestMemory } from './guest-memory.js';
import { Host } from './host.js';
import type { GuestEvent, GuestSetup } from './messages.js';

const NICER_BY = 5;

const setup: GuestSetup = workerData;
const tell = (event: GuestEvent) => parentPort?.postMessage(event);
const host = new Host(setup, tell);

/** All texts and bytes go in one allocation, so that the guest has one thing to keep alive. */
function wordsOf(args: readonly ArgumentValue[], memory: GuestMemory): (number | bigint)[] {
  const buffers = args.filter((value) => value instanceof Uint8Array);
  let at = buffers.length === 0 ? 0 : memory.give(buffers).at;
  return args.flatMap<number | bigint>((value) => {
    if (!(value instanceof Uint8Array)) return value;
    at += value.length;
    return [at - value.length, value.length];
  });
}

function run(): number {
  const module = new WebAssembly.Module(setup.bytes);
  host.control.set('parked', 0);
  const { exports } = new WebAssembly.Instance(module, { [ABI_MODULE]: host.imports() });
  const own = exports as unknown as GuestExports;
  host.memory = new GuestMemory(own);
  host.control.set('memoryPages', host.memory.sizeBytes / PAGE_BYTES);
  own._initialize?.();
  const entrypoint = exports[setup.entrypoint] as (...words: unknown[]) => number | undefined;
  return entrypoint(...wordsOf(setup.args, host.memory)) ?? 0;
}

/** A refused `memory.grow` usually ends in a bare trap, so the memory's size is part of the story. */
function explain(error: unknown): string {
  const lastWords = host.memory?.lastWords();
  if (lastWords) return `It aborted: ${lastWords}`;
  const used = `${formatSize(host.memory?.sizeBytes ?? 0)} of memory, of at most ${formatSize(setup.maxMemoryBytes)}`;
  return `It trapped: ${messageOf(error)}. It had ${used}.`;
}

lowerThreadPriority(NICER_BY);
try {
  tell({ exitCode: run() });
} catch (error) {
  tell({ failure: explain(error) });
}
