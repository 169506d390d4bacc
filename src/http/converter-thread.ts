import { move, transferableSymbol, valueSymbol } from 'piscina';
import { free, transferable } from '../base/owned-bytes.js';
import convert, { inputsOf, type Job, outputsOf } from './conversions.js';

export default function convertAndMove(job: Job): unknown {
  const outcome = convert(job);
  for (const input of inputsOf(job)) free(input);
  if ('code' in outcome) return outcome;
  const moved = { [transferableSymbol]: outputsOf(outcome).flatMap(transferable), [valueSymbol]: outcome };
  return move(moved as Parameters<typeof move>[0]);
}
