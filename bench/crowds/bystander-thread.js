/** Times the well-behaved client on a thread of its own, where the crowd's work cannot hold it up. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort, workerData } from 'node:worker_threads';
import { openBystander } from './crowds.js';

const GAP_MS = 20;
const WARM_UP_COUNT = 20;

let isDone = false;
void once(parentPort, 'message').then(() => {
  isDone = true;
});
const { roundTrip, close } = await openBystander(workerData);
for (let count = 0; count < WARM_UP_COUNT; count++) await roundTrip();
parentPort.postMessage('ready');

// A trip is timed from when it was due, so that one long stall counts for all the trips that it delayed.
const timesMs = [];
let dueMs = performance.now();
for (; !isDone; dueMs += GAP_MS) {
  if (dueMs > performance.now()) await sleep(dueMs - performance.now());
  if ((await roundTrip()) !== 1) throw new Error('A poll came back empty.');
  timesMs.push(performance.now() - dueMs);
}
for (const endMs = performance.now(); dueMs < endMs; dueMs += GAP_MS) timesMs.push(endMs - dueMs);
await close();
parentPort.postMessage(timesMs);
