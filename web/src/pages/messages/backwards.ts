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

  /** A range that holds more than one reply does is halved, and its newer half read first. */
  async function scan(from: number, to: number): Promise<void> {
    if (isFull || from >= to) return;
    const read = await readFrom(from, most.messages);
    const readEnd = (read.at(-1)?.offset ?? to) + 1;
    if (readEnd < to) {
      const middle = Math.floor((readEnd + to) / 2);
      await scan(middle, to);
      await scan(readEnd, middle);
    }
    keep(read.filter(({ offset }) => offset < to));
  }

  for (let to = endOffset, width = most.messages; to > 0; width *= WIDENING) {
    const from = Math.max(0, to - width);
    await scan(from, to);
    if (isFull || from <= (await oldestOffset())) break;
    to = from;
  }
  return newestFirst.reverse();
}
