/** Preloaded into a broker: each worker names its system thread for the file that it runs, which Node 20 does not. */
const { writeFileSync } = require('node:fs');
const { basename } = require('node:path');
const { isMainThread } = require('node:worker_threads');

// A worker's `argv` has its file only once the preloads have run.
if (!isMainThread) {
  process.nextTick(() => {
    writeFileSync('/proc/thread-self/comm', `w:${basename(process.argv[1]).replace(/(-thread)?\.js$/, '')}`);
  });
}
