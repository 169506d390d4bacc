import type { ReplyForm } from '../protocol/reply-encoder.js';
import { Form, headPosition, NOT_WRITTEN, otherForm, Place, placeOf, Turn } from '../ring/socket-loans.js';

/** The places of all connections. */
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

  /** A form of a free place, or zero. */
  allocate(): number {
    if (this.#freed.length === 0 && this.#unused < this.cells.length) {
      this.#freed.push(this.#unused + Place.firstForm);
      this.#unused += Place.length;
    }
    return this.#freed.pop() ?? 0;
  }

  free(form: number): void {
    this.#freed.push(form);
  }
}

/** What the shard did with a reply that it was lent the socket for. */
export type LoanOutcome = 'untouched' | 'written' | 'cut short';

/** The acceptor's half of lending one socket to the shards; see `socket-loans.ts`. */
export class SocketLoan {
  /** Calls that have a form, and whose outcome is yet to be heard. */
  lentCount = 0;
  readonly #memory: LoanMemory;
  /** Zero while the connection has no place. */
  #nextForm = 0;
  #state: 'lending' | 'interrupted' | 'recalled' = 'lending';
  #isClosed = false;

  constructor(memory: LoanMemory) {
    this.#memory = memory;
  }

  /** A second loan is for a client that has its reply, and asks again before the shard has told us. */
  get canLend(): boolean {
    if (this.lentCount > 0) return this.lentCount === 1 && this.#state === 'lending';
    if (this.#nextForm === 0) this.#nextForm = this.#memory.allocate();
    return this.#nextForm !== 0;
  }

  /** Whether a shard has begun to write the one reply that is lent. */
  get isBeingAnswered(): boolean {
    if (this.lentCount !== 1 || this.#state !== 'lending') return false;
    return (
      Atomics.load(this.#memory.cells, placeOf(this.#nextForm) + Place.turn) !== otherForm(this.#nextForm)
    );
  }

  /** Only if `canLend`, and if every earlier reply is written or lent. Returns the form. */
  lend(descriptor: number, reply: ReplyForm): number {
    const { cells, bytes } = this.#memory;
    const form = this.#nextForm;
    bytes.set(reply.head, headPosition(form));
    cells[form + Form.descriptor] = descriptor;
    cells[form + Form.headBytes] = reply.head.length;
    cells[form + Form.lengthBlank] = reply.lengthAt;
    cells[form + Form.offsetBlank] = reply.offsetAt;
    cells[form + Form.countBlank] = reply.countAt;
    cells[form + Form.unsentBytes] = NOT_WRITTEN;
    if (this.lentCount === 0) {
      // No shard knows of the place now, and the ring publishes these with the request.
      cells[placeOf(form) + Place.turn] = form;
      cells[placeOf(form) + Place.isAwaited] = 0;
      this.#state = 'lending';
    }
    this.#nextForm = otherForm(form);
    this.lentCount += 1;
    return form;
  }

  /** The outcome of a lent call has come. */
  settle(form: number): LoanOutcome {
    const unsentBytes = this.unsentBytes(form);
    this.lentCount -= 1;
    // Two shards may be heard out of order, and then the next form still holds the older call's outcome.
    if (form !== this.#nextForm) this.interrupt();
    if (unsentBytes > 0) this.#state = 'recalled';
    if (this.#isClosed) this.close();
    if (unsentBytes === NOT_WRITTEN) return 'untouched';
    return unsentBytes === 0 ? 'written' : 'cut short';
  }

  /** What the socket did not take of a reply that was cut short. It lasts until the next loan. */
  unsentBytes(form: number): number {
    return this.#memory.cells[form + Form.unsentBytes] as number;
  }

  /** The head as the shard filled it in. It lasts until the next loan. */
  head(form: number): Uint8Array {
    const { cells, bytes } = this.#memory;
    return bytes.subarray(headPosition(form), headPosition(form) + (cells[form + Form.headBytes] as number));
  }

  /** Something waits for the lent calls, so the acceptor must hear of them without delay. No more are lent. */
  interrupt(): void {
    if (this.lentCount === 0 || this.#state !== 'lending') return;
    this.#state = 'interrupted';
    Atomics.store(this.#memory.cells, placeOf(this.#nextForm) + Place.isAwaited, 1);
    this.#memory.hearSoon();
  }

  /** True if no shard will touch the socket. Otherwise an outcome is about to come; ask again then. */
  recall(): boolean {
    if (this.lentCount === 0 || this.#state === 'recalled') return true;
    this.interrupt();
    const { cells } = this.#memory;
    const at = placeOf(this.#nextForm) + Place.turn;
    const turn = Atomics.load(cells, at);
    if (turn < 0 || Atomics.compareExchange(cells, at, turn, Turn.recalled) !== turn) return false;
    this.#state = 'recalled';
    return true;
  }

  close(): void {
    this.#isClosed = true;
    if (this.lentCount > 0 || this.#nextForm === 0) return;
    this.#memory.free(this.#nextForm);
    this.#nextForm = 0;
  }
}
