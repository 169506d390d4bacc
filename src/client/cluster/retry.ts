import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs } from '../backoff.js';
import type { CallOptions } from '../connection/call.js';
import { hasCode } from '../errors.js';

/** Runs `work` again for as long as a change of leader, or a lack of copies, is all that stops it. */
export async function throughElections<T>(
  work: (limits: CallOptions) => Promise<T>,
  { signal, timeoutMs }: CallOptions & { readonly timeoutMs: number },
  repeatable = true,
): Promise<T> {
  const deadlineMs = performance.now() + timeoutMs;
  for (let attempt = 1; ; attempt++) {
    try {
      return await work({ signal, timeoutMs: Math.max(1, deadlineMs - performance.now()) });
    } catch (error) {
      const delayMs = backoffMs(attempt, 10, 200);
      const canHelp =
        hasCode(error, 'notLeader') || (repeatable && hasCode(error, 'outcomeUnknown', 'tooFewCopies'));
      if (!canHelp || performance.now() + delayMs >= deadlineMs) throw error;
      await sleep(delayMs);
    }
  }
}
