import { BoundedMap } from '../../base/bounded-map.js';
import { ErrorCode, type Refusal } from '../wire/errors.js';

/** After these, a client sends the batch again with the same sequence. */
const RETRIED: ReadonlySet<ErrorCode> = new Set([
  ErrorCode.corruptMessage,
  ErrorCode.unknownTopicOrPartition,
  ErrorCode.notLeaderOrFollower,
  ErrorCode.requestTimedOut,
  ErrorCode.notEnoughReplicas,
  ErrorCode.storageError,
  ErrorCode.unknownTopicId,
]);
/** An idempotent producer keeps five under way. Later ones know of the refusal, and may follow a retry at another node. */
const FOLLOWER_COUNT = 4;
const MAX_REMEMBERED = 1024;

/**
 * One connection's first batches that were refused, by producer and partition. A partition lets a producer that it
 * does not know start anywhere, so it would store the batches behind them first.
 */
export class RefusedFirstBatches {
  readonly #byKey = new BoundedMap<string, { readonly errorCode: ErrorCode; leftCount: number }>(
    MAX_REMEMBERED,
  );

  /** Of a batch with sequence 0. */
  noteOutcome(key: string, errorCode: ErrorCode): void {
    if (RETRIED.has(errorCode)) this.#byKey.set(key, { errorCode, leftCount: FOLLOWER_COUNT });
    else this.#byKey.delete(key);
  }

  /** Of a batch with a later sequence. */
  objectionTo(key: string): Refusal | undefined {
    const refused = this.#byKey.get(key);
    if (refused === undefined) return undefined;
    if (--refused.leftCount === 0) this.#byKey.delete(key);
    return { errorCode: refused.errorCode, errorMessage: "The producer's first batch was refused." };
  }
}
