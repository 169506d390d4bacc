import { time_now, time_sleep } from './galgo_v1';
import { arrived, must, result } from './runtime';

/** Microseconds since the Unix epoch. */
export function now(): u64 {
  must(time_now());
  return load<u64>(result().dataStart);
}

/** It never goes back, and its start means nothing. */
export function monotonicNanoseconds(): u64 {
  must(time_now());
  return load<u64>(result().dataStart, 8);
}

/** False if the application is stopping. */
export function sleep(ms: i32): bool {
  return arrived(time_sleep(ms));
}
