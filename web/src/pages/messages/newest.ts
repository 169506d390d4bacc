/** The newest messages of several partitions, in order of time, whatever order they are read in. */
import type { Message } from './reading.js';

type Stamp = Pick<Message, 'timestamp' | 'partitionId' | 'offset'>;

/** Offsets of a partition, up to but without `to`. */
export interface Unread {
  readonly partitionId: number;
  readonly from: number;
  readonly to: number;
}

const isNewer = (one: Stamp, other: Stamp) =>
  (one.timestamp - other.timestamp || one.partitionId - other.partitionId || one.offset - other.offset) > 0;

export class Newest {
  readonly #most: { readonly messages: number; readonly bytes: number };
  #messages: Message[] = [];
  #bytes = 0;
  /** The newest that there was no room for. */
  #dropped: Stamp | undefined;

  constructor(most: { messages: number; bytes: number }) {
    this.#most = most;
  }

  /** Newest first. */
  get messages(): readonly Message[] {
    return [...this.#messages];
  }

  add(message: Message): void {
    // Within a partition the offset decides, since the broker's clock may have been set back.
    const at = this.#messages.findIndex((each) =>
      each.partitionId === message.partitionId ? message.offset > each.offset : isNewer(message, each),
    );
    this.#messages.splice(at < 0 ? this.#messages.length : at, 0, message);
    this.#bytes += message.sizeBytes;
    while (this.#messages.length > (this.#bytes > this.#most.bytes ? 1 : this.#most.messages)) {
      const { timestamp, partitionId, offset, sizeBytes } = this.#messages.pop() as Message;
      const stamp = { timestamp, partitionId, offset };
      this.#bytes -= sizeBytes;
      if (!this.#dropped || isNewer(stamp, this.#dropped)) this.#dropped = stamp;
    }
  }

  remove(isGone: (message: Message) => boolean): void {
    this.#messages = this.#messages.filter((message) => !isGone(message));
    this.#bytes = this.#messages.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  }

  /** Reads backwards, always in the partition that may hold the newest, and only as far as there is room. */
  async fillFrom(
    unread: readonly Unread[],
    readBefore: (partitionId: number, offset: number, count: number) => Promise<readonly Message[]>,
  ): Promise<void> {
    this.#dropped = undefined;
    const fronts = unread.map((each) => ({
      ...each,
      offset: each.to,
      timestamp: Number.MAX_VALUE,
      count: 1,
    }));
    for (;;) {
      const open = fronts.filter(({ from, offset }) => offset > from);
      if (open.length === 0) return;
      const front = open.reduce((best, each) => (isNewer(each, best) ? each : best));
      if (this.#dropped && !isNewer(front, this.#dropped)) return;
      const { partitionId, offset, from, count } = front;
      const read = await readBefore(partitionId, offset, Math.min(count, offset - from));
      const wanted = read.filter((message) => message.offset >= from && message.offset < offset);
      for (const message of wanted) this.add(message);
      front.offset = wanted[0]?.offset ?? from;
      front.timestamp = wanted[0]?.timestamp ?? 0;
      front.count = Math.min(8 * count, this.#most.messages);
    }
  }
}
