import { ClientError, MAX_TIMER_MS } from '../errors.js';
import { warn } from '../warnings.js';
import { describeRewind, describeSkip, type PendingJump } from './jumps.js';
import type { ConsumerSettings } from './options.js';

/** Carries a callback's error past the retries that the same error from the broker would get. */
export class CallbackFailure extends Error {}

/** `limitMs` is for `onRevoked`, which must not hold up a close for ever. */
export async function awaitCallback(callback: () => unknown, limitMs?: number): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const overdue = new Promise((_, reject) => {
    if (limitMs === undefined) return;
    const giveUp = () => reject(new ClientError('timeout', `onRevoked did not return within ${limitMs} ms.`));
    timer = setTimeout(giveUp, Math.min(limitMs, MAX_TIMER_MS));
  });
  try {
    await Promise.race([callback(), overdue]);
  } catch (cause) {
    throw new CallbackFailure("A consumer's callback failed.", { cause });
  } finally {
    clearTimeout(timer);
  }
}

export async function announce(
  { lostEpochs = [], ...jump }: PendingJump,
  { target, onRewound, onSkipped }: ConsumerSettings,
): Promise<void> {
  const isRewind = jump.toOffset < jump.fromOffset;
  if (isRewind && onRewound !== undefined) return awaitCallback(() => onRewound(jump, lostEpochs));
  if (!isRewind && onSkipped !== undefined) return awaitCallback(() => onSkipped(jump));
  const topic = `Topic ${JSON.stringify(target.topic)} of stream ${JSON.stringify(target.stream)}`;
  if (isRewind) warn('GALGO_REWOUND', `${topic}: ${describeRewind(jump)}`);
  else warn('GALGO_SKIPPED', `${topic}: ${describeSkip(jump)}`);
}
