import { move } from 'piscina';
import convert, { inputsOf, type Job } from './conversions.js';
import { free, transferable } from './owned-bytes.js';

export default function convertAndMove(job: Job): unknown {
  const outcome = convert(job);
  for (const input of inputsOf(job)) free(input);
  return outcome instanceof Uint8Array && transferable(outcome).length > 0 ? move(outcome) : outcome;
}
