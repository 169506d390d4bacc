import type { SendReceipt } from './records.js';

export interface MessageOutcome {
  readonly offset: number;
  /** It was not stored again, and `offset` is that of the message with the same id. */
  readonly duplicate?: true;
}

/** Tells what became of each message of a batch, by its place there. */
export function outcomesOf({ firstOffset, duplicates = [] }: SendReceipt): (index: number) => MessageOutcome {
  const outcomes: MessageOutcome[] = [];
  let nextOffset = firstOffset;
  for (const { index, offset } of duplicates) {
    while (outcomes.length < index) outcomes.push({ offset: nextOffset++ });
    outcomes.push({ offset, duplicate: true });
  }
  return (index) => outcomes[index] ?? { offset: nextOffset + index - outcomes.length };
}
