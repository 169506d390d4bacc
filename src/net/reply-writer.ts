import type { BufferBudget } from './buffer-budget.js';
import type { Channel } from './channel.js';
import type { SocketLoan } from './socket-loan.js';

/** A write that has to wait is made in parts of this size, so that a slow reader is seen to move. */
export const PART_BYTES = 256 * 1024;
/** What a piece's objects cost, which for a small reply is far more than its bytes. */
const PIECE_BYTES = 512;

export interface Held {
  release(): void;
}

/** A connection's replies on their way out. All that are ready go in one write. */
export class ReplyWriter {
  unsentBytes = 0;
  /** Goes up whenever the client takes something. */
  sentBytes = 0;
  readonly #channel: Channel;
  readonly #socket: Pick<SocketLoan, 'recall'>;
  readonly #buffers: BufferBudget;
  readonly #onProgress: () => void;
  #pieces: Uint8Array[] = [];
  /** For each piece, what to release once it has been sent. */
  #holds: (Held | undefined)[] = [];
  #isWriting = false;
  #chargedBytes = 0;

  /** `onProgress` hears of each write that had to wait, once it is done. */
  constructor(
    channel: Channel,
    socket: Pick<SocketLoan, 'recall'>,
    buffers: BufferBudget,
    onProgress: () => void,
  ) {
    this.#buffers = buffers;
    this.#socket = socket;
    this.#channel = channel;
    this.#onProgress = onProgress;
  }

  /** The memory that its unsent replies take. */
  get heldBytes(): number {
    return this.unsentBytes + this.#pieces.length * PIECE_BYTES;
  }

  add(piece: Uint8Array, hold?: Held): void {
    this.#pieces.push(piece);
    this.#holds.push(hold);
    this.unsentBytes += piece.length;
  }

  /** For the rest of a reply that a shard began. No write can be under way then. */
  addFirst(piece: Uint8Array, hold?: Held): void {
    this.#pieces.unshift(piece);
    this.#holds.unshift(hold);
    this.unsentBytes += piece.length;
  }

  flush(): void {
    if (!this.#isWriting && this.unsentBytes > 0 && this.#socket.recall()) {
      this.#sent(this.#channel.writeNow(this.#pieces));
      if (this.unsentBytes > 0) this.#writePart();
    }
    this.#charge();
  }

  /** Only once the channel has closed: until then it may be reading the pieces. */
  close(): void {
    this.#sent(this.unsentBytes);
    this.#charge();
  }

  /** Replies that leave at once never reach the account. */
  #charge(): void {
    const change = this.heldBytes - this.#chargedBytes;
    if (change === 0) return;
    this.#chargedBytes += change;
    this.#buffers.charge(change);
  }

  #writePart(): void {
    const part: Uint8Array[] = [];
    let bytes = 0;
    for (const piece of this.#pieces) {
      if (bytes === PART_BYTES) break;
      const taken = piece.subarray(0, PART_BYTES - bytes);
      part.push(taken);
      bytes += taken.length;
    }
    this.#isWriting = true;
    this.#channel.write(part, () => {
      this.#isWriting = false;
      this.#sent(Math.min(bytes, this.unsentBytes));
      this.flush();
      this.#onProgress();
    });
  }

  #sent(bytes: number): void {
    const pieces = this.#pieces;
    const holds = this.#holds;
    this.sentBytes += bytes;
    this.unsentBytes -= bytes;
    if (this.unsentBytes === 0) {
      while (pieces.pop() !== undefined) holds.pop()?.release();
      return;
    }
    let left = bytes;
    let count = 0;
    for (; left >= (pieces[count] as Uint8Array).length; count++) {
      left -= (pieces[count] as Uint8Array).length;
      holds[count]?.release();
    }
    this.#pieces = pieces.slice(count);
    this.#holds = holds.slice(count);
    this.#pieces[0] = (pieces[count] as Uint8Array).subarray(left);
  }
}
