import type { PollRequest } from '../messages.js';
import type { Gap } from './gaps.js';
import type { HeldRead } from './held-read.js';
import type { Reading } from './reading.js';

export interface PollQueue {
  /** The poll must be answered now, if it waits for memory. */
  cancel(poll: Poll): void;
}

/** A poll from its arrival to its answer. */
export class Poll {
  readonly request: PollRequest;
  /** A write that the same client sent earlier, and must therefore see; or a fence that its copies must have. */
  after: { readonly isAnswered: boolean } | undefined;
  /** Set once messages that a repair gave up have been skipped. */
  notBefore = 0;
  /** What it has read past without finding a message. */
  gap: Gap | undefined;
  /** Where the newest messages start, once that has been looked up in a log with gaps. */
  lastOffset: number | undefined;
  /** Set once it has waited for messages. */
  held: HeldRead | undefined;
  /** Set once it has waited for anything else. */
  waitsIn: PollQueue | undefined;
  hasAwaitedMemory = false;
  /** What it has read from disk, while it waits for more. */
  reading: Reading | undefined;
  /** What the archive sent for it, until it is served or has to wait for memory. */
  fetched: { readonly records: Uint8Array; release(): void } | undefined;
  /** Why the archive or the index that it waited for did not come. */
  failure: unknown;
  askedArchiveAtMs = 0;

  constructor(request: PollRequest) {
    this.request = request;
  }

  get call(): number {
    return this.request.call;
  }

  get clientId(): number {
    return this.request.clientId;
  }

  /** The consumer whose stored offset it reads or moves, if any. */
  get consumerKey(): number | undefined {
    const { strategy, autoCommit, consumerKey } = this.request;
    return autoCommit || strategy === 'next' ? consumerKey : undefined;
  }

  /** The parts of a fetch after its first. The others hold their replies until it is answered. */
  get isLaterPart(): boolean {
    return !this.request.mayExceed;
  }

  dropFetched(): void {
    this.fetched?.release();
    this.fetched = undefined;
  }

  end(isCancelled: boolean): void {
    this.request.minCount = 0;
    this.request.isCancelled ||= isCancelled;
    if (isCancelled) this.waitsIn?.cancel(this);
    this.held?.end();
  }
}
