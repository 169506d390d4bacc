import type { Poll } from './poll.js';

/** A shard's reads that wait, listed so that their ports can end them. */
export class WaitingReads {
  /** By call, those that may wait for messages. They answer with what there is, or with nothing if cancelled. */
  readonly byCall = new Map<number, { end(isCancelled: boolean): void }>();
  /** Polls that have had to wait for anything else. */
  readonly delayed = new Set<Poll>();

  dropClient(clientId: number): void {
    for (const poll of this.delayed) if (poll.clientId === clientId) poll.end(true);
  }

  /** The poll is about to be answered. */
  forget(poll: Poll): void {
    if (this.byCall.size > 0) this.byCall.delete(poll.call);
    if (this.delayed.size > 0) this.delayed.delete(poll);
  }
}
