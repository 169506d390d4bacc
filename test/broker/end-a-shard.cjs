// Preloaded into a broker: SIGUSR2 ends its second shard. The shards are the first threads to start.
if (require('node:worker_threads').isMainThread) {
  const workers = [];
  process.on('worker', (worker) => workers.push(worker));
  process.on('SIGUSR2', () => workers[1].terminate());
}
