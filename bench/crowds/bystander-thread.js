/** Times the well-behaved client on a thread of its own, where the crowd's work cannot hold it up. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort, workerData } from 'node:worker_threads';
import { openBystander } from './crowds.js';

const GAP_MS = 20;
const MAX_UNDER_WAY = 8;
const WARM_UP_COUNT = 20;

let isDone = false;
void once(parentPort, 'message').then(() => {
  isDone = true;
});
const { roundTrip, close } = await openBystander(workerData);
for (let count = 0; count < WARM_UP_COUNT; count++) await roundTrip();
parentPort.postMessage('ready');

// Trips start on a timetable and are timed from when they were due, so a stall counts for all that it delayed.
const timesMs = [];
const startMs = performance.now();
const stepMs = GAP_MS * MAX_UNDER_WAY;
async function keepTimetable(lane) {
  let dueMs = startMs + lane * GAP_MS;
  for (; !isDone; dueMs += stepMs) {
    while (dueMs > performance.now()) await sleep(dueMs - performance.now());
    if ((await roundTrip()) !== 1) throw new Error('A poll came back empty.');
    timesMs.push(performance.now() - dueMs);
  }
  for (const endMs = performance.now(); dueMs < endMs; dueMs += stepMs) timesMs.push(endMs - dueMs);
}
await Promise.all(Array.from({ length: MAX_UNDER_WAY }, (_, lane) => keepTimetable(lane)));
await close();
parentPort.postMessage(timesMs);
