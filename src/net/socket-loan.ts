import type { ReplyTemplate } from '../protocol/reply-encoder.js';
import {
  headPosition,
  LoanSlot,
  NOT_WRITTEN,
  otherTemplate,
  slotOf,
  Template,
  Turn,
} from '../ring/socket-loans.js';

/** The slots of all connections. */
export class LoanMemory {
  readonly cells: Int32Array;
  readonly bytes: Uint8Array;
  /** Makes the acceptor look at the shards' rings soon. */
  readonly hearSoon: () => void;
  readonly #freed: number[] = [];
  #unused = 0;

  constructor(buffer: SharedArrayBuffer, hearSoon: () => void) {
    this.cells = new Int32Array(buffer);
    this.bytes = new Uint8Array(buffer);
    this.hearSoon = hearSoon;
  }

  /** A template of a free slot, or zero. */
  allocate(): number {
    if (this.#freed.length === 0 && this.#unused < this.cells.length) {
      this.#freed.push(this.#unused + LoanSlot.firstTemplate);
      this.#unused += LoanSlot.length;
    }
    return this.#freed.pop() ?? 0;
  }

  free(template: number): void {
    this.#freed.push(template);
  }
}

/** What the shard did with a reply that it was lent the socket for. */
export type LoanOutcome = 'untouched' | 'written' | 'cut short';

/** The acceptor's half of lending one socket to the shards; see `socket-loans.ts`. */
export class SocketLoan {
  /** Calls that have a template, and whose outcome is yet to be heard. */
  lentCount = 0;
  readonly #memory: LoanMemory;
  /** Zero while the connection has no slot. */
  #nextTemplate = 0;
  #state: 'lending' | 'interrupted' | 'recalled' = 'lending';
  #isClosed = false;

  constructor(memory: LoanMemory) {
    this.#memory = memory;
  }

  /** A second loan is for a client that has its reply, and asks again before the shard has told us. */
  get canLend(): boolean {
    if (this.lentCount > 0) return this.lentCount === 1 && this.#state === 'lending';
    if (this.#nextTemplate === 0) this.#nextTemplate = this.#memory.allocate();
    return this.#nextTemplate !== 0;
  }

  /** Whether a shard has begun to write the one reply that is lent. */
  get isBeingAnswered(): boolean {
    if (this.lentCount !== 1 || this.#state !== 'lending') return false;
    return (
      Atomics.load(this.#memory.cells, slotOf(this.#nextTemplate) + LoanSlot.turn) !==
      otherTemplate(this.#nextTemplate)
    );
  }

  /** Only if `canLend`, and if every earlier reply is written or lent. Returns the template. */
  lend(descriptor: number, reply: ReplyTemplate): number {
    const { cells, bytes } = this.#memory;
    const template = this.#nextTemplate;
    bytes.set(reply.head, headPosition(template));
    cells[template + Template.descriptor] = descriptor;
    cells[template + Template.headBytes] = reply.head.length;
    cells[template + Template.lengthBlank] = reply.lengthAt;
    cells[template + Template.offsetBlank] = reply.offsetAt;
    cells[template + Template.countBlank] = reply.countAt;
    cells[template + Template.unsentBytes] = NOT_WRITTEN;
    if (this.lentCount === 0) {
      // No shard knows of the slot now, and the ring publishes these with the request.
      cells[slotOf(template) + LoanSlot.turn] = template;
      cells[slotOf(template) + LoanSlot.isAwaited] = 0;
      this.#state = 'lending';
    }
    this.#nextTemplate = otherTemplate(template);
    this.lentCount += 1;
    return template;
  }

  /** The outcome of a lent call has come. */
  settle(template: number): LoanOutcome {
    const unsentBytes = this.unsentBytes(template);
    this.lentCount -= 1;
    // Two shards may be heard out of order, and then the next template still holds the older call's outcome.
    if (template !== this.#nextTemplate) this.interrupt();
    if (unsentBytes > 0) this.#state = 'recalled';
    if (this.#isClosed) this.close();
    if (unsentBytes === NOT_WRITTEN) return 'untouched';
    return unsentBytes === 0 ? 'written' : 'cut short';
  }

  /** What the socket did not take of a reply that was cut short. It lasts until the next loan. */
  unsentBytes(template: number): number {
    return this.#memory.cells[template + Template.unsentBytes] as number;
  }

  /** The head as the shard filled it in. It lasts until the next loan. */
  head(template: number): Uint8Array {
    const { cells, bytes } = this.#memory;
    return bytes.subarray(
      headPosition(template),
      headPosition(template) + (cells[template + Template.headBytes] as number),
    );
  }

  /** Something waits for the lent calls, so the acceptor must hear of them without delay. No more are lent. */
  interrupt(): void {
    if (this.lentCount === 0 || this.#state !== 'lending') return;
    this.#state = 'interrupted';
    Atomics.store(this.#memory.cells, slotOf(this.#nextTemplate) + LoanSlot.isAwaited, 1);
    this.#memory.hearSoon();
  }

  /** True if no shard will touch the socket. Otherwise an outcome is about to come; ask again then. */
  recall(): boolean {
    if (this.lentCount === 0 || this.#state === 'recalled') return true;
    this.interrupt();
    const { cells } = this.#memory;
    const at = slotOf(this.#nextTemplate) + LoanSlot.turn;
    const turn = Atomics.load(cells, at);
    if (turn < 0 || Atomics.compareExchange(cells, at, turn, Turn.recalled) !== turn) return false;
    this.#state = 'recalled';
    return true;
  }

  close(): void {
    this.#isClosed = true;
    if (this.lentCount > 0 || this.#nextTemplate === 0) return;
    this.#memory.free(this.#nextTemplate);
    this.#nextTemplate = 0;
  }
}
