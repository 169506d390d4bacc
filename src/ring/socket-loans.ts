/**
 * The acceptor may lend a socket to a shard for one reply, which saves waking the acceptor to write it. Each
 * connection has a slot in shared memory: a turn, which says who may write, and two templates, each the head of a
 * reply with blanks for what only the shard knows.
 */

/** Indexes of 32-bit cells. A template is known by the index of its first cell, which is never zero. */
export const LoanSlot = {
  turn: 0,
  /** Set while the acceptor must be woken to hear of a reply that a shard has written. */
  isAwaited: 1,
  firstTemplate: 32,
  secondTemplate: 144,
  length: 256,
} as const;

/** A blank is a position in bytes within the head, or -1. */
export const Template = {
  descriptor: 0,
  headBytes: 1,
  /** A u32 to which the length of the messages is added. */
  lengthBlank: 2,
  /** A u64. */
  offsetBlank: 3,
  /** A u32. */
  countBlank: 4,
  /** What the socket did not take of the reply, or `NOT_WRITTEN`. */
  unsentBytes: 5,
  /** It has room for 384 bytes. */
  head: 16,
} as const;
export const NOT_WRITTEN = -1;

/**
 * A positive turn is the template whose holder may write. A shard takes the turn by a compare-and-swap to `writing`,
 * and the acceptor takes it back by one to `recalled`, so exactly one of them wins. The acceptor neither writes
 * to the socket nor closes it while a shard is writing: a closed descriptor's number may go to a log file.
 */
export const Turn = {
  recalled: 0,
  writing: -1,
  /** The socket did not take the whole reply, whose rest must go out before anything else. */
  cutShort: -2,
} as const;

export function slotOf(template: number): number {
  return template & -LoanSlot.length;
}

export function otherTemplate(template: number): number {
  return template ^ LoanSlot.firstTemplate ^ LoanSlot.secondTemplate;
}

export function headPosition(template: number): number {
  return (template + Template.head) * Int32Array.BYTES_PER_ELEMENT;
}

/** Connections past this many answer through the acceptor. Slots that are never used cost no memory. */
export const LOAN_SLOT_COUNT = 4096;

export function createLoanMemory(slotCount: number): SharedArrayBuffer {
  return new SharedArrayBuffer(slotCount * LoanSlot.length * Int32Array.BYTES_PER_ELEMENT);
}
