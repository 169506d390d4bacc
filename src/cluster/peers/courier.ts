import { BrokerError } from '../../protocol/errors.js';

/** For a partition that has just been waited for in vain, so that it does not hold up every later call as long. */
const SHORT_HOLD_MS = 1000;

/** A call on a partition, which is tried on one leader after another. */
export abstract class Errand<Leader> {
  /** The courier's notes on it. */
  sequence = 0;
  leader: Leader | undefined = undefined;
  expiresAtMs = 0;
  /** Why it came back. Once that is `outcomeUnknown`, it stays so. */
  setback: BrokerError | undefined = undefined;

  /** Calls of one writer must not change places. Undefined for a read. */
  abstract readonly writer: number | undefined;
  /** Whether it may stay with a leader for long, so that no other call waits for it. */
  abstract readonly isLong: boolean;
  /** Its outcome goes to the courier's `succeeded` or `failed`. */
  abstract send(leader: Leader): void;
  /** Whether it can be made again, although `leader` may have done it. If so, it is made ready for that. */
  abstract prepareRepeat(leader: Leader): boolean;
  /** The last word. */
  abstract reject(error: unknown): void;

  /** Whether it is a write that an earlier try may have made. */
  get isInDoubt(): boolean {
    return this.writer !== undefined && this.setback?.code === 'outcomeUnknown';
  }
}

export interface CourierOwner<Leader> {
  /** The leader that has said that it leads, for as long as nothing says otherwise. */
  readonly leader: Leader | undefined;
  readonly holdMs: number;
  /** `leader` is to be asked again before it gets another call. */
  doubt(leader: Leader): void;
  /** Calls are held. The owner finds a leader and calls `advance`, and until then calls `expire` now and again. */
  seek(): void;
  /** What a call is told that has been held for as long as it may. */
  leaderless(): BrokerError;
}

/** Waits for `count` calls that are no later than `sequence`. */
interface Barrier {
  readonly sequence: number;
  count: number;
  resolve(): void;
}

const NO_BARRIERS: readonly Barrier[] = [];

/**
 * Takes one thread's calls on a partition to its leader, in order. When one comes back, later ones are held until all
 * that are under way have been answered or have come back too; then they go again, oldest first.
 */
export class Courier<Leader> {
  readonly #owner: CourierOwner<Leader>;
  /** By sequence. */
  #held: Errand<Leader>[] = [];
  #lastSequence = 0;
  #underWayCount = 0;
  /** The leader of the calls that are under way. */
  #current: Leader | undefined;
  /** A leader that is resigning refuses writes and nothing else, so after a refusal one write goes ahead of the rest. */
  #isWary = false;
  #gaveUpAtMs = -Infinity;
  /** Calls that are held or under way, except long ones. */
  #openCount = 0;
  #barriers: readonly Barrier[] = NO_BARRIERS;

  constructor(owner: CourierOwner<Leader>) {
    this.#owner = owner;
  }

  get isHolding(): boolean {
    return this.#held.length > 0;
  }

  /** The leader to which a call would go at once. */
  get openLeader(): Leader | undefined {
    if (this.#held.length > 0 || this.#isWary) return undefined;
    const { leader } = this.#owner;
    return this.#underWayCount === 0 || leader === this.#current ? leader : undefined;
  }

  submit(errand: Errand<Leader>): void {
    errand.sequence = ++this.#lastSequence;
    if (!errand.isLong) this.#openCount += 1;
    const leader = this.openLeader;
    if (leader !== undefined) {
      this.#send(errand, leader);
      return;
    }
    this.#hold(errand);
    this.advance();
  }

  succeeded(errand: Errand<Leader>): void {
    this.#ended(errand);
    if (errand.writer !== undefined) {
      this.#isWary = false;
      // Only a leader that refused and then thought better of it gets here. A failure is better than a change of order.
      if (this.#held.length > 0)
        this.#rejectHeld(({ writer, sequence }) => writer === errand.writer && sequence < errand.sequence);
    }
    this.#landed(errand);
  }

  failed(errand: Errand<Leader>, error: unknown): void {
    const leader = errand.leader as Leader;
    const code = error instanceof BrokerError ? error.code : undefined;
    if (code === 'notLeader' || code === 'outcomeUnknown') {
      this.#owner.doubt(leader);
      this.#isWary = true;
    }
    if (code === 'notLeader' || (code === 'outcomeUnknown' && errand.prepareRepeat(leader))) {
      if (errand.setback?.code !== 'outcomeUnknown') errand.setback = error as BrokerError;
      this.#hold(errand);
    } else {
      this.#ended(errand);
      // A refusal says that nothing was done, which an earlier try may belie.
      errand.reject(errand.isInDoubt ? errand.setback : error);
    }
    this.#landed(errand);
  }

  /** Takes out the held calls that `isWanted`. */
  withdraw(isWanted: (errand: Errand<Leader>) => boolean): Errand<Leader>[] {
    const wanted = this.#held.filter(isWanted);
    if (wanted.length === 0) return wanted;
    this.#held = this.#held.filter((errand) => !isWanted(errand));
    for (const errand of wanted) this.#ended(errand);
    return wanted;
  }

  expire(nowMs: number): void {
    if (this.#held.every(({ expiresAtMs }) => expiresAtMs > nowMs)) return;
    this.#gaveUpAtMs = nowMs;
    this.#rejectHeld(({ expiresAtMs }) => expiresAtMs <= nowMs);
  }

  advance(): void {
    if (this.#held.length === 0) {
      this.#isWary &&= this.#underWayCount > 0;
      return;
    }
    const { leader } = this.#owner;
    if (leader !== undefined && this.#underWayCount === 0) {
      const firstWrite = this.#isWary ? this.#held.findIndex(({ writer }) => writer !== undefined) : -1;
      this.#isWary = firstWrite >= 0;
      this.#gaveUpAtMs = -Infinity;
      this.#sendHeld(firstWrite < 0 ? this.#held.length : firstWrite + 1, leader);
    }
    if (this.#held.length > 0) this.#owner.seek();
  }

  /** Resolves when the calls so far have their outcomes, except long ones. Undefined if they have. */
  settled(): Promise<void> | undefined {
    if (this.#openCount === 0) return undefined;
    return new Promise((resolve) => {
      this.#barriers = [...this.#barriers, { sequence: this.#lastSequence, count: this.#openCount, resolve }];
    });
  }

  /** An answer may come at once, and its listener may make calls, which must stay behind the rest. */
  #sendHeld(count: number, leader: Leader): void {
    const errands = this.#held.splice(0, count);
    this.#underWayCount += 1;
    const wasWary = this.#isWary;
    this.#isWary = true;
    for (const errand of errands) this.#send(errand, leader);
    this.#isWary = wasWary || this.#owner.leader !== leader;
    this.#underWayCount -= 1;
  }

  #send(errand: Errand<Leader>, leader: Leader): void {
    errand.leader = leader;
    this.#current = leader;
    if (!errand.isLong) this.#underWayCount += 1;
    errand.send(leader);
  }

  #landed(errand: Errand<Leader>): void {
    if (!errand.isLong) this.#underWayCount -= 1;
    if (this.#held.length > 0 || this.#isWary) this.advance();
  }

  #ended({ isLong, sequence }: Errand<Leader>): void {
    if (isLong) return;
    this.#openCount -= 1;
    if (this.#barriers.length === 0) return;
    for (const barrier of this.#barriers)
      if (sequence <= barrier.sequence && --barrier.count === 0) barrier.resolve();
    this.#barriers = this.#barriers.filter(({ count }) => count > 0);
  }

  #hold(errand: Errand<Leader>): void {
    const nowMs = performance.now();
    const { holdMs } = this.#owner;
    errand.expiresAtMs ||= nowMs + (nowMs - this.#gaveUpAtMs < holdMs ? SHORT_HOLD_MS : holdMs);
    const held = this.#held;
    held.splice(held.findLastIndex(({ sequence }) => sequence < errand.sequence) + 1, 0, errand);
  }

  #rejectHeld(isDoomed: (errand: Errand<Leader>) => boolean): void {
    for (const errand of this.withdraw(isDoomed))
      errand.reject(errand.isInDoubt ? errand.setback : this.#owner.leaderless());
  }
}
