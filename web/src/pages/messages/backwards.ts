/** The messages before an offset, from a partition that is read only forwards and whose offsets may have gaps. */

interface Placed {
  readonly offset: number;
  readonly sizeBytes: number;
}

export interface ForwardReader<Message> {
  /** Up to `count`, or fewer if they are large. */
  readFrom(offset: number, count: number): Promise<readonly Message[]>;
  /** `Infinity` if there are none. */
  oldestOffset(): Promise<number>;
}

const WIDENING = 8;

/** Oldest first. Where there are no gaps, one read is enough. */
export async function readBackwards<Message extends Placed>(
  endOffset: number,
  most: { readonly messages: number; readonly bytes: number },
  { readFrom, oldestOffset }: ForwardReader<Message>,
): Promise<Message[]> {
  const newestFirst: Message[] = [];
  let bytes = 0;
  let isFull = false;

  function keep(messages: readonly Message[]): void {
    for (const message of messages.toReversed()) {
      bytes += message.sizeBytes;
      isFull ||= bytes > most.bytes && newestFirst.length > 0;
      if (isFull) return;
      isFull = newestFirst.push(message) === most.messages;
    }
  }

  /** Reads ever wider ranges, each before the last, down to `floor` or else to the oldest message. */
  async function search(end: number, floor?: number): Promise<void> {
    for (let to = end, width = most.messages; to > (floor ?? 0); width *= WIDENING) {
      const from = Math.max(floor ?? 0, to - width);
      const read = await readFrom(from, most.messages);
      const readEnd = (read.at(-1)?.offset ?? to) + 1;
      // The range holds more than one reply does, and its newest come first.
      if (readEnd < to) await search(to, readEnd);
      keep(read.filter(({ offset }) => offset < to));
      if (isFull || (floor === undefined && from <= (await oldestOffset()))) return;
      to = from;
    }
  }

  await search(endOffset);
  return newestFirst.reverse();
}
