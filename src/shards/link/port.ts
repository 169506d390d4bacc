import { ignore } from '../../base/errors.js';
import type { Report } from '../../log/disk.js';
import type { Doorbell } from '../../ring/doorbell.js';
import { nodeScheduler, type Scheduler, type Timer } from '../../ring/scheduler.js';
import type {
  AttachedPartitions,
  FetchOutcome,
  FetchQuery,
  HeldPoll,
  Listener,
  Partition,
  PartitionSpec,
  Placement,
  PollBounds,
} from '../partitions.js';
import type { PortSetup } from '../setup.js';
import { Fetch } from './fetch.js';
import { ShardLink, STOPPING } from './link.js';
import { AttachedPartition, type PartitionHost } from './remote-partition.js';

/** Replies handed over from one shard before the sockets get their turn. */
const DRAIN_LIMIT = 1024;
/** How long a spinning shard's answer is awaited on the spot. */
const SPIN_MS = 0.05;
/** How long the outcome of a reply that a shard wrote may go unheard, and hold its request's memory. */
const QUIET_MS = 10;

export interface PortOptions {
  readonly scheduler?: Scheduler;
  /** The shards report to port 0 alone. */
  readonly report?: Report;
}

/** One thread's end of every shard's rings, and the loop that feeds them and hears their replies. */
export class ShardPort implements AttachedPartitions, PartitionHost {
  readonly links: readonly ShardLink[];
  readonly stats: Float64Array;
  readonly maxPollBytes: number;
  readonly loans: SharedArrayBuffer;
  /** Called after each round of replies, so that a socket gets all of its own in one write. */
  afterReplies: () => void = () => {};
  /** True while replies are being handed over, and `afterReplies` is therefore about to be called. */
  isDelivering = false;
  /** In a cluster, the memory for replies that other nodes' shards have made. */
  otherReplies: { readonly isShort: boolean } | undefined;

  readonly #scheduler: Scheduler;
  readonly #bell: Doorbell;
  /** Those that do not wait for messages, so that nobody holds them. */
  readonly #fetches = new Set<Fetch>();
  #flushed: Promise<void> = Promise.resolve();
  #fetchCount = 0;
  #isTurnScheduled = false;
  #isClosed = false;
  #isReading = false;
  #isTurnOwed = false;
  #isWakeOwed = false;
  #quietTimer: Timer | undefined;

  constructor(setup: PortSetup, { scheduler = nodeScheduler, report = ignore }: PortOptions = {}) {
    this.stats = new Float64Array(setup.stats);
    this.loans = setup.loans;
    this.maxPollBytes = setup.limits.maxPollBytes;
    this.#scheduler = scheduler;
    this.#bell = scheduler.ownDoorbell(setup.portBell);
    const owner = { hasWork: (isLent: boolean) => this.#noteWork(isLent), report, scheduler };
    this.links = setup.shards.map((_, index) => new ShardLink(setup, index, owner));
  }

  /** While true, sockets must not feed new requests. It changes only just before `afterReplies`. */
  get isCongested(): boolean {
    for (const link of this.links) if (link.out.isCongested) return true;
    return false;
  }

  /** Whether polls are short of memory that unsent replies hold. */
  get isPressed(): boolean {
    return this.links.some((link) => link.isPressed) || this.otherReplies?.isShort === true;
  }

  attach(spec: PartitionSpec, placement: Placement): Partition {
    return new AttachedPartition(this, spec, placement);
  }

  flushed(): Promise<void> {
    const pings = this.links
      .filter((link) => link.hasUntakenCalls)
      .map((link) => link.control({ action: 'ping' }));
    if (pings.length > 0) this.#flushed = Promise.allSettled([this.#flushed, ...pings]).then(ignore);
    return this.#flushed;
  }

  fetch(queries: readonly FetchQuery[], totals: PollBounds, listener: Listener<FetchOutcome[]>): HeldPoll {
    const [only] = queries;
    if (only && queries.length === 1) {
      const answer = (outcome: unknown) => listener.succeed([outcome as FetchOutcome]);
      const bounds = { ...totals, maxBytes: Math.min(totals.maxBytes, only.maxBytes) };
      return only.partition.poll(only.query, bounds, { succeed: answer, fail: answer });
    }
    const fetch = new Fetch(queries, totals, this.maxPollBytes, this.#fetchCount++, this.#scheduler);
    if (totals.waitMs <= 0) this.#fetches.add(fetch);
    fetch.run().then(
      (outcomes) => {
        this.#fetches.delete(fetch);
        listener.succeed(outcomes);
      },
      (error) => {
        this.#fetches.delete(fetch);
        listener.fail(error);
      },
    );
    return fetch;
  }

  dropClient(clientId: number): void {
    for (const fetch of this.#fetches) if (fetch.clientId === clientId) fetch.cancel();
    for (const link of this.links) link.dropClient(clientId);
  }

  /** Brackets a socket's read, so that an answer which is microseconds away needs no trip through the event loop. */
  beginRead(): void {
    if (this.#quietTimer !== undefined) for (const link of this.links) link.drain(DRAIN_LIMIT);
    this.#isReading = true;
  }

  endRead(): void {
    this.#isReading = false;
    if (this.#isWakeOwed) for (const link of this.links) link.wake();
    this.#isWakeOwed = false;
    if (!this.#isTurnOwed) return;
    this.#isTurnOwed = false;
    if (!this.#isTurnScheduled && this.#expectsAtOnce() && this.#bell.spin(this.#heard, SPIN_MS))
      this.#turn();
    else this.#scheduleTurn();
  }

  /** Looks at the rings soon, whether or not a shard wakes us. */
  hearSoon(): void {
    this.#scheduleTurn();
  }

  #noteWork(isLent: boolean): void {
    if (isLent) this.#quietTimer ??= this.#scheduler.setTimeout(this.#hearQuiet, QUIET_MS);
    if (isLent && this.#isReading) this.#isWakeOwed = true;
    else this.#scheduleTurn();
  }

  readonly #hearQuiet = (): void => {
    this.#turn();
    const expectsMore = this.links.some((link) => link.expectsReply);
    this.#quietTimer = expectsMore ? this.#scheduler.setTimeout(this.#hearQuiet, QUIET_MS) : undefined;
  };

  readonly #heard = (): boolean => this.#hasReplies();

  #expectsAtOnce(): boolean {
    for (const link of this.links) if (link.expectsReply && link.isSpinning) return true;
    return false;
  }

  /** One turn serves every socket that was ready, so a shard is woken once for all of them. */
  #scheduleTurn(): void {
    if (this.#isReading) this.#isTurnOwed = true;
    if (this.#isTurnScheduled || this.#isReading) return;
    this.#isTurnScheduled = true;
    this.#bell.disarm();
    this.#scheduler.setImmediate(this.#scheduledTurn);
  }

  readonly #scheduledTurn = (): void => {
    this.#isTurnScheduled = false;
    this.#turn();
  };

  readonly #turn = (): void => {
    if (this.#isClosed) return;
    for (const link of this.links) link.wake();
    this.isDelivering = true;
    for (const link of this.links) link.drain(DRAIN_LIMIT);
    this.isDelivering = false;
    this.afterReplies();
    if (this.#isTurnScheduled) return;
    this.#bell.arm();
    // A shard that made room just before the bell was armed has not rung it.
    const wasCongested = this.isCongested;
    if (wasCongested) for (const link of this.links) link.wake();
    if (this.#hasReplies() || wasCongested !== this.isCongested) this.#scheduleTurn();
    else this.#bell.listen(this.#turn);
  };

  #hasReplies(): boolean {
    for (const link of this.links) if (link.hasReplies) return true;
    return false;
  }

  /** Fails the calls that are still under way. */
  close(): void {
    this.#isClosed = true;
    for (const link of this.links) link.windows.releaseAll();
    for (const link of this.links) link.end(STOPPING);
    this.#scheduler.clearTimeout(this.#quietTimer);
    // Ends the wait, which would keep the shards' memory alive.
    this.#bell.arm();
    this.#bell.ring();
  }
}
