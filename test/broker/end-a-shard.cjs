// Preloaded into a broker: SIGUSR2 ends its newest worker thread.
if (require('node:worker_threads').isMainThread) {
  let newest;
  process.on('worker', (worker) => {
    newest = worker;
  });
  process.on('SIGUSR2', () => newest.terminate());
}
