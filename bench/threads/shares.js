/** Each thread's share of a broker's CPU time, and what follows from the shares. */
import { readFileSync } from 'node:fs';

export const RUNTIME = 'runtime';

/** `main`, a worker's name from name-threads.cjs, or `runtime` for V8's compilers and collectors and libuv's pool. */
export function kindOfThread(pid, id) {
  if (Number(id) === pid) return 'main';
  return /^w:(.+)/.exec(readFileSync(`/proc/${pid}/task/${id}/comm`, 'utf8'))?.[1] ?? RUNTIME;
}

/** `threads` are `{ kind, seconds }`. `cpuSeconds` may be more than their sum, by threads that have ended. */
export function sharesOf(threads, cpuSeconds) {
  const of = (kind) =>
    threads.filter((thread) => thread.kind === kind).map(({ seconds }) => seconds / cpuSeconds);
  const [[main], acceptors, shards] = ['main', 'acceptor', 'shard'].map(of);
  const busiest = threads.reduce((most, thread) => (thread.seconds > most.seconds ? thread : most));
  return {
    main,
    acceptors,
    shards,
    others: Math.max(
      0,
      [main, ...acceptors, ...shards].reduce((rest, share) => rest - share, 1),
    ),
    busiest: { kind: busiest.kind, share: busiest.seconds / cpuSeconds },
    // On this many cores the busiest thread fills one, so more would add nothing.
    cores: cpuSeconds / busiest.seconds,
  };
}

/** The same messages from enough clients and partitions to give each of `threadCount` threads two. */
export function widened(load, threadCount) {
  if (load.clients === 1) return load;
  const clients = Math.ceil(Math.max(load.clients, 2 * threadCount) / threadCount) * threadCount;
  return {
    ...load,
    clients,
    batches: (load.batches * load.clients) / clients,
    partitions: load.partitions && (load.partitions * clients) / load.clients,
  };
}
