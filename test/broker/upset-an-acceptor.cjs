// Preloaded into a broker: SIGUSR2 does to its second acceptor what UPSET says.
const { BroadcastChannel, isMainThread, workerData } = require('node:worker_threads');

const UPSETS = {
  stall: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3000),
  exit: () => process.exit(7),
  throw() {
    throw new Error('a fault');
  },
};

const channel = new BroadcastChannel('upset');
if (isMainThread) process.on('SIGUSR2', () => channel.postMessage('now'));
else if (workerData?.view?.index === 2) channel.onmessage = () => setImmediate(UPSETS[process.env.UPSET]);
channel.unref();
