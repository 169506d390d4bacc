import { BrokerError } from '../../protocol/errors.js';

/**
 * Iggy's SDKs know nothing of epochs. One that outlives a power cut or a restore commits an offset of the lost
 * history, which would hide the new messages that have its offsets. So until a consumer has committed in this
 * epoch, it may commit only what this epoch has given it.
 */
export class CommitGuard {
  readonly #epochStart: number;
  /** Consumers that are known to have read a history which is lost. These may not jump over messages either. */
  readonly #rewound: Set<number>;
  /** For each of those and each group, the offset after what it was given. `Infinity` ends its watch. */
  readonly #givenEnds = new Map<number, number>();

  readonly #released: (consumerKey: number, isMember: boolean) => void;

  /** Each thread has its own guard, and `released` is for telling the others. */
  constructor(
    epochStart: number,
    rewoundKeys: readonly number[],
    released: (consumerKey: number, isMember: boolean) => void,
  ) {
    this.#released = released;
    this.#epochStart = epochStart;
    this.#rewound = new Set(rewoundKeys);
  }

  isRewound(consumerKey: number): boolean {
    return this.#rewound.has(consumerKey);
  }

  /** Whether a read from `offset` leaves out messages that the consumer cannot know of. */
  wouldSkip(consumerKey: number, offset: number): boolean {
    return this.#rewound.has(consumerKey) && offset > this.#givenEnd(consumerKey);
  }

  gave(consumerKey: number, isMember: boolean, fromOffset: number, nextOffset: number): void {
    if (!this.#watches(consumerKey, isMember) || this.wouldSkip(consumerKey, fromOffset)) return;
    if (nextOffset > this.#givenEnd(consumerKey)) this.#givenEnds.set(consumerKey, nextOffset);
  }

  checkCommit(consumerKey: number, isMember: boolean, offset: number): void {
    if (offset < this.#epochStart || !this.#watches(consumerKey, isMember)) return;
    const givenEnd = this.#givenEnd(consumerKey);
    if (offset >= givenEnd) {
      const message = `Offset ${offset} was not polled since the broker started, and may now name another message. Poll from offset ${givenEnd}, or delete the stored offset first.`;
      throw new BrokerError('invalidOffset', message);
    }
    this.release(consumerKey, isMember);
  }

  release(consumerKey: number, isMember: boolean): void {
    if (!this.#watches(consumerKey, isMember) || this.#givenEnd(consumerKey) === Infinity) return;
    this.forget(consumerKey, isMember);
    this.#released(consumerKey, isMember);
  }

  forget(consumerKey: number, isMember: boolean): void {
    this.#rewound.delete(consumerKey);
    if (isMember) this.#givenEnds.set(consumerKey, Infinity);
    else this.#givenEnds.delete(consumerKey);
  }

  /** Anyone else who stores an offset without reading it, such as an operator, means it. */
  #watches(consumerKey: number, isMember: boolean): boolean {
    return isMember || this.#rewound.has(consumerKey);
  }

  #givenEnd(consumerKey: number): number {
    return this.#givenEnds.get(consumerKey) ?? this.#epochStart;
  }
}
