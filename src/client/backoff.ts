import { setTimeout as sleep } from 'node:timers/promises';
import { abortedBy, MAX_TIMER_MS } from './errors.js';

/** The pause after the `attempt`th failure in a row. Jitter keeps clients from returning all at once. */
export function backoffMs(attempt: number, delayMs: number, maxDelayMs: number): number {
  const fullMs = Math.min(delayMs * 2 ** Math.min(attempt - 1, 40), maxDelayMs, MAX_TIMER_MS);
  return fullMs * (1 - Math.random() / 2);
}

export async function pause(delayMs: number, signal: AbortSignal): Promise<void> {
  await sleep(delayMs, undefined, { signal }).catch(() => {
    throw abortedBy(signal);
  });
}
