// On Node 20 the global of this name is a getter that loads the module anew each time.
import { performance } from 'node:perf_hooks';

let originMs = performance.timeOrigin;

/** Microseconds since the Unix epoch. The wall clock gives the milliseconds, the monotonic one the rest. */
export function nowMicroseconds(): number {
  const elapsedMs = performance.now();
  const wallMs = Date.now();
  if (originMs + elapsedMs < wallMs) originMs = wallMs - elapsedMs;
  else if (originMs + elapsedMs >= wallMs + 1) originMs = wallMs + 0.999 - elapsedMs;
  return Math.floor((originMs + elapsedMs) * 1000);
}
