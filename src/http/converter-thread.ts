import { move } from 'piscina';
import { free, transferable } from '../base/owned-bytes.js';
import convert, { inputsOf, type Job } from './conversions.js';

export default function convertAndMove(job: Job): unknown {
  const outcome = convert(job);
  for (const input of inputsOf(job)) free(input);
  return outcome instanceof Uint8Array && transferable(outcome).length > 0 ? move(outcome) : outcome;
}
