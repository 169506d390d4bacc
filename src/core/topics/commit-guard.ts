import { BrokerError } from '../../protocol/errors.js';
import type { Client } from '../clients/client.js';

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
  /** For each connection that polled from `last`, the offset of the newest message then. */
  readonly #newestAsked = new WeakMap<Client, number>();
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

  /** A member that starts at the end finds that by a poll outside its group, and then commits it. */
  askedForNewest(client: Client, nextOffset: number): void {
    this.#newestAsked.set(client, nextOffset - 1);
  }

  checkCommit(client: Client, consumerKey: number, isMember: boolean, offset: number): void {
    if (offset < this.#epochStart || !this.#watches(consumerKey, isMember)) return;
    const givenEnd = this.#givenEnd(consumerKey);
    const newest = this.#rewound.has(consumerKey) ? undefined : this.#newestAsked.get(client);
    if (offset >= givenEnd && (newest === undefined || offset + 1 < newest)) {
      const message = `Offset ${offset} was not polled since the broker started, and may now name another message. Poll from offset ${givenEnd}, or delete the stored offset first. Setting groups.commit_guard to false allows such commits.`;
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
