import { setTimeout as sleep } from 'node:timers/promises';
import { outcomesOf } from '../../protocol/receipts.js';
import type { PartitionContext, SendReceipt } from '../../protocol/records.js';
import { backoffMs } from '../backoff.js';
import type { Leaders } from '../cluster/leaders.js';
import { type SendTarget, sendCall } from '../commands/message-calls.js';
import type { Connection } from '../connection/connection.js';
import type { Link } from '../connection/link.js';
import { ClientError, hasCode, isOutcomeUnknown, isTransient } from '../errors.js';
import type { Batch, BatchBuilder, Idempotence } from '../messages/batch.js';

/** The broker recognises a producer's last 32 batches, so no retry may be older than that. */
const MAX_IN_FLIGHT = 16;
const CALL_AWAITS_COPIES_MS = 5000;
const DEPOSED_ROUNDS = 3;
const SEQUENCE_MODULUS = 2 ** 31;

export interface Receipt {
  readonly partitionId: number;
  readonly offset: number;
  /** Set if a deduplicating topic had a message with this id already. `offset` is then that one's. */
  readonly duplicate?: true;
}

/** The fate of one batch, from its first message on. */
export class Delivery {
  readonly stored: Promise<SendReceipt>;
  resolve: (receipt: SendReceipt) => void = () => {};
  reject: (error: unknown) => void = () => {};
  /** Some message in it has no promise of its own to report a failure. */
  isUnwatched = false;
  readonly #partitionId: number;
  #nextIndex = 0;
  #promiseCount = 0;
  #outcomeOf: ReturnType<typeof outcomesOf> | undefined;

  constructor(partitionId: number) {
    this.#partitionId = partitionId;
    this.stored = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
    this.stored.catch(() => {});
  }

  receiptOf(index: number): Promise<Receipt> {
    if (index === this.#promiseCount) {
      this.#promiseCount += 1;
      // Reactions run in the order they were added, so one counting function serves them all.
      return this.stored.then(this.#nextReceipt);
    }
    return this.stored.then((receipt) => this.#receiptAt(receipt, index));
  }

  readonly #nextReceipt = (receipt: SendReceipt): Receipt => this.#receiptAt(receipt, this.#nextIndex++);

  #receiptAt(receipt: SendReceipt, index: number): Receipt {
    const partitionId = this.#partitionId;
    if (receipt.duplicates === undefined) return { partitionId, offset: receipt.firstOffset + index };
    this.#outcomeOf ??= outcomesOf(receipt);
    return { partitionId, ...this.#outcomeOf(index) };
  }
}

interface Queued {
  readonly number: number;
  readonly batch: Batch;
  readonly target: SendTarget;
  /** From the pool, if the batch lies at the start of such. */
  readonly memory: Buffer | undefined;
  readonly delivery: Delivery;
  readonly deadlineMs: number;
  /** Until then it waits for enough copies to be in sync. */
  readonly copiesDueMs: number;
  /** An attempt went unanswered. */
  mayBeStored: boolean;
  isSent: boolean;
  failure: unknown;
}

export interface LaneOwner {
  readonly link: Link;
  readonly leaders: Leaders;
  readonly deliveryTimeoutMs: number;
  /** Each batch is a call of its own: it is refused alone, and soon if there are too few copies. */
  readonly isPerCall?: boolean;
  settled(byteCount: number, delivery: Delivery, error: unknown): void;
}

/** A producer's sealed batches for one partition. They are stored in order and once, or fail. */
export class Lane {
  readonly #owner: LaneOwner;
  readonly #target: SendTarget & { readonly partitionId: number };
  readonly #queue: Queued[] = [];
  #connection: Connection | undefined;
  #producerId: bigint | undefined;
  #nextSequence = 0;
  #pushedCount = 0;
  #inFlightCount = 0;
  #failuresInARow = 0;
  /** In a cluster, the node that the connection goes to, if it was known to lead. */
  #leader: number | undefined;
  #isPatrolled = false;
  /** Rounds of the patrol since the last answer, in which another node was known to lead. */
  #deposedRounds = 0;
  /** After a failure nothing is sent until every answer is in, so that the retry starts with the oldest. */
  #isHalted = false;

  constructor(owner: LaneOwner, target: SendTarget & { readonly partitionId: number }) {
    this.#owner = owner;
    this.#target = target;
  }

  get isSaturated(): boolean {
    return this.#queue.length >= MAX_IN_FLIGHT;
  }

  push(builder: BatchBuilder, delivery: Delivery): void {
    const memory = this.#owner.link.batchPool.take(builder.sizeBytes);
    const batch = builder.sealInto(memory, { idempotence: this.#stampFor(builder.count) });
    this.#enqueue(batch, this.#target, memory, delivery, this.#owner.deliveryTimeoutMs);
  }

  /** The batch becomes the lane's. It is retried for `timeoutMs` at least. */
  pushSealed(
    batch: Batch,
    delivery: Delivery,
    context: PartitionContext | undefined,
    timeoutMs: number,
  ): void {
    batch.stamp({ idempotence: this.#stampFor(batch.count) });
    this.#enqueue(batch, { ...this.#target, context }, undefined, delivery, timeoutMs);
  }

  #enqueue(
    batch: Batch,
    target: SendTarget,
    memory: Buffer | undefined,
    delivery: Delivery,
    timeoutMs: number,
  ): void {
    const { deliveryTimeoutMs, isPerCall } = this.#owner;
    const nowMs = performance.now();
    this.#queue.push({
      number: this.#pushedCount++,
      batch,
      target,
      memory,
      delivery,
      deadlineMs: nowMs + Math.max(timeoutMs, deliveryTimeoutMs),
      copiesDueMs: nowMs + (isPerCall ? Math.min(CALL_AWAITS_COPIES_MS, timeoutMs / 2) : timeoutMs),
      mayBeStored: false,
      isSent: false,
      failure: undefined,
    });
    this.#sendDue();
  }

  #stampFor(count: number): Idempotence {
    this.#producerId ??= this.#owner.link.newProducerId();
    const firstSequence = this.#nextSequence;
    this.#nextSequence = (firstSequence + count) % SEQUENCE_MODULUS;
    return { producerId: this.#producerId, epoch: 0, firstSequence };
  }

  #sendDue(): void {
    if (this.#isHalted || this.#queue.length === 0) return;
    const connection = this.#connection;
    // What is in flight is answered before the lane moves, or a later batch could arrive first.
    if (connection === undefined || connection.isClosed || this.#isDetour(connection)) {
      this.#isHalted = true;
      if (this.#inFlightCount === 0) void this.#resume();
      return;
    }
    // Counted from the oldest unanswered batch, whatever the order of the replies.
    const endNumber = (this.#queue[0] as Queued).number + MAX_IN_FLIGHT;
    for (const queued of this.#queue) {
      if (queued.number >= endNumber) return;
      if (!queued.isSent) void this.#send(connection, queued);
    }
  }

  #toLeader(): Connection | undefined {
    return this.#owner.leaders.connectionFor(this.#target.partitionId);
  }

  #isDetour(connection: Connection): boolean {
    const direct = this.#toLeader();
    if (direct === connection) this.#leader = this.#owner.leaders.leaderOf(this.#target.partitionId);
    return direct !== undefined
      ? direct !== connection
      : this.#owner.link.nodes?.forbids(connection) === true;
  }

  /** A leader that is frozen or cut off does not hear that it was deposed, and would hold its batches. */
  readonly #checkLeader = (): boolean => {
    this.#isPatrolled = this.#inFlightCount > 0;
    if (!this.#isPatrolled || this.#leader === undefined) return this.#isPatrolled;
    const leader = this.#owner.leaders.leaderOf(this.#target.partitionId) ?? this.#leader;
    if (leader !== this.#leader && ++this.#deposedRounds >= DEPOSED_ROUNDS)
      this.#connection?.drop(new ClientError('timeout', 'A deposed leader has stopped answering.'));
    return true;
  };

  async #send(connection: Connection, queued: Queued): Promise<void> {
    if (connection.isInCluster && !this.#isPatrolled) {
      this.#isPatrolled = true;
      this.#owner.link.nodes?.patrol(this.#checkLeader);
    }
    queued.isSent = true;
    this.#inFlightCount += 1;
    try {
      const leftMs = Math.max(1, queued.deadlineMs - performance.now());
      const timeoutMs = Math.min(leftMs, this.#owner.link.settings.timeoutMs);
      const receipt = await connection.run(sendCall(queued.target, queued.batch), { timeoutMs });
      this.#queue.splice(this.#queue.indexOf(queued), 1);
      this.#failuresInARow = 0;
      this.#leader = undefined;
      // Only now is it sure that no socket still reads it.
      if (queued.memory !== undefined) this.#owner.link.batchPool.give(queued.memory);
      queued.delivery.resolve(receipt);
      this.#owner.settled(queued.batch.bytes.length, queued.delivery, undefined);
    } catch (error) {
      queued.failure = error;
      this.#isHalted = true;
      if (isOutcomeUnknown(error)) queued.mayBeStored = true;
      // The socket may still hold the batch's bytes, which a new stamp would change under it.
      if (hasCode(error, 'timeout')) connection.drop(error as ClientError);
    }
    this.#inFlightCount -= 1;
    this.#deposedRounds = 0;
    if (!this.#isHalted) this.#sendDue();
    else if (this.#inFlightCount === 0) await this.#resume();
  }

  async #resume(): Promise<void> {
    const oldest = this.#queue[0];
    try {
      if (oldest !== undefined) {
        if (oldest.failure !== undefined) await this.#recoverFrom(oldest);
        this.#leader = undefined;
        this.#connection =
          this.#toLeader() ?? (await this.#owner.link.connected(oldest.deadlineMs - performance.now()));
      }
    } catch (error) {
      this.#fail(error, error === oldest?.failure && this.#owner.isPerCall === true);
    }
    for (const queued of this.#queue) {
      queued.isSent = false;
      queued.failure = undefined;
    }
    this.#isHalted = false;
    this.#sendDue();
  }

  /** Throws unless sending again can help. */
  async #recoverFrom({ failure, mayBeStored, deadlineMs, copiesDueMs }: Queued): Promise<void> {
    // A purge, retention or a power cut has taken the batches that the broker knew this producer by.
    const isForgotten =
      hasCode(failure, 'sequenceGap') || (hasCode(failure, 'unknownProducer') && !mayBeStored);
    if (!isForgotten && !isTransient(failure)) throw failure;
    if (hasCode(failure, 'tooFewCopies') && !mayBeStored && performance.now() >= copiesDueMs) throw failure;
    if (performance.now() >= deadlineMs) {
      const message = `A batch was not acknowledged within ${this.#owner.deliveryTimeoutMs} ms.`;
      throw new ClientError('timeout', message, { cause: failure });
    }
    if (isForgotten) this.#startOver();
    const longestPauseMs = this.#owner.link.nodes === undefined ? 500 : 100;
    if (this.#failuresInARow++ > 0) await sleep(backoffMs(this.#failuresInARow, 5, longestPauseMs));
  }

  #startOver(): void {
    this.#producerId = undefined;
    this.#nextSequence = 0;
    for (const { batch } of this.#queue) batch.stamp({ idempotence: this.#stampFor(batch.count) });
  }

  /** Those behind a producer's failed batch fail too: storing them would leave a hole in their keys' order. */
  #fail(error: unknown, isAlone: boolean): void {
    const canGoOn = isAlone && !this.#queue.some(({ mayBeStored }) => mayBeStored);
    const failed = this.#queue.splice(0, canGoOn ? 1 : this.#queue.length);
    this.#startOver();
    for (const { batch, delivery, mayBeStored } of failed) {
      const reason = withOutcome(error, mayBeStored);
      delivery.reject(reason);
      this.#owner.settled(batch.bytes.length, delivery, reason);
    }
  }
}

function withOutcome(cause: unknown, outcomeUnknown: boolean): unknown {
  if (cause instanceof ClientError)
    return new ClientError(cause.code, cause.message, { cause, outcomeUnknown });
  if (!outcomeUnknown || isOutcomeUnknown(cause)) return cause;
  const message = `A batch went unanswered, and its retry was refused: ${(cause as Error).message}`;
  return new ClientError('connectionLost', message, { cause, outcomeUnknown });
}
