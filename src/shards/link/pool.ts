import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ARCHIVING_DIRECTORY } from '../../log/data-directory.js';
import type { Report } from '../../log/disk.js';
import { createDoorbell, type Doorbell } from '../../ring/doorbell.js';
import type { Scheduler, Timer } from '../../ring/scheduler.js';
import { createLoanMemory } from '../../ring/socket-loans.js';
import type { Window } from '../messages.js';
import type {
  FetchOutcome,
  FetchQuery,
  HeldPoll,
  Listener,
  Partition,
  PartitionSpec,
  Partitions,
  PollBounds,
} from '../partitions.js';
import { Figure, type ShardLimits, shardMemoryLayout } from '../setup.js';
import { Fetch } from './fetch.js';
import { ShardLink } from './link.js';
import { type PartitionOwner, RemotePartition } from './remote-partition.js';
import { type Threads, workerThreads } from './threads.js';

/** Replies handed over from one shard before the sockets get their turn. */
const DRAIN_LIMIT = 1024;
/** How long a spinning shard's answer is awaited on the spot. */
const SPIN_MS = 0.05;
/** How long the outcome of a reply that a shard wrote may go unheard, and hold its request's memory. */
const QUIET_MS = 10;
const WINDOW_LOAN_MS = 500;

export interface ShardPoolOptions {
  readonly count: number;
  readonly limits: ShardLimits;
  readonly arena: WebAssembly.Memory;
  /** Whether retention must wait for the archive. */
  readonly archives?: boolean;
  readonly report: Report;
  readonly onDeath: (error: Error) => void;
  readonly threads?: Threads;
}

/** The shard threads, and the acceptor's loop that feeds them and hears their replies. */
export class ShardPool implements Partitions, PartitionOwner {
  readonly figures: Float64Array;
  readonly maxPollBytes: number;
  readonly loans: SharedArrayBuffer;
  /** Called after each round of replies, so that a socket gets all of its own in one write. */
  afterReplies: () => void = () => {};
  /** True while replies are being handed over, and `afterReplies` is therefore about to be called. */
  isDelivering = false;

  readonly #links: ShardLink[];
  readonly #scheduler: Scheduler;
  readonly #bell: Doorbell;
  readonly #freeHandles: number[] = [];
  readonly #borrowers = new Set<RemotePartition>();
  /** Those that do not wait for messages, so that nobody holds them. */
  readonly #fetches = new Set<Fetch>();
  readonly #maxBorrowedBytes: number;
  #borrowedBytes = 0;
  #loanTimer: Timer | undefined;
  #nextHandle = 0;
  #fetchCount = 0;
  #isTurnScheduled = false;
  #isStopped = false;
  #isReading = false;
  #isTurnOwed = false;
  #isWakeOwed = false;
  #quietTimer: Timer | undefined;

  constructor({
    count,
    limits,
    arena,
    archives = false,
    report,
    onDeath,
    threads = workerThreads,
  }: ShardPoolOptions) {
    const figures = new SharedArrayBuffer(threads.maxPartitions * Figure.rowLength * 8);
    const acceptorBell = createDoorbell();
    this.figures = new Float64Array(figures);
    this.loans = createLoanMemory(threads.maxLentSockets);
    this.maxPollBytes = limits.maxPollBytes;
    this.#maxBorrowedBytes = limits.replyBytes / 8;
    this.#scheduler = threads.scheduler;
    this.#bell = threads.scheduler.ownDoorbell(acceptorBell);
    const owner = { hasWork: (isLent: boolean) => this.#noteWork(isLent), report, died: onDeath };
    // All before the first thread, which would be left running if a later shard found no addresses.
    const memories = Array.from({ length: count }, () =>
      threads.createMemory(shardMemoryLayout(limits).endAt),
    );
    const common = { limits, arena, acceptorBell, figures, loans: this.loans };
    this.#links = memories.map(
      (memory, index) => new ShardLink({ ...common, index, memory }, threads, owner),
    );
    if (!archives && !existsSync(join(limits.dataPath, ARCHIVING_DIRECTORY))) return;
    // It fails only with its shard, whose death is reported.
    for (const link of this.#links) link.control({ action: 'useArchive', isOn: archives }).catch(() => {});
  }

  /** Gives each shard its channel to the archive's thread, or with none takes them away. */
  async connectArchive(channels: readonly string[]): Promise<void> {
    await Promise.all(
      this.#links.map((link, index) => link.control({ action: 'connectArchive', channel: channels[index] })),
    );
  }

  get links(): readonly ShardLink[] {
    return this.#links;
  }

  /** Resolves once every thread runs. */
  async started(): Promise<void> {
    await Promise.all(this.#links.map((link) => link.control({ action: 'start' })));
  }

  /** While true, sockets must not feed new requests. It changes only just before `afterReplies`. */
  get isCongested(): boolean {
    for (const link of this.#links) if (link.out.isCongested) return true;
    return false;
  }

  /** Whether polls are short of memory that unsent replies hold. */
  get isPressed(): boolean {
    return this.#links.some((link) => link.isPressed);
  }

  /** Names a shard that has had work and made no progress for `limitMs`, and what it waits for. */
  stall(limitMs: number): string | undefined {
    for (const [index, { progress }] of this.#links.entries()) {
      const symptom = progress.stall(limitMs);
      if (symptom) return `Shard ${index} ${symptom}.`;
    }
    return undefined;
  }

  open(spec: PartitionSpec): Partition {
    // Scratch partitions must reach every shard, and must not change how the real ones are dealt.
    const isScratch = spec.scratchPath !== undefined;
    const link = isScratch
      ? (this.#links[spec.partitionId % this.#links.length] as ShardLink)
      : this.#leastLoaded();
    if (!isScratch) link.partitionCount += 1;
    const handle = this.#freeHandles.pop() ?? this.#nextHandle++;
    this.figures.fill(0, handle * Figure.rowLength, (handle + 1) * Figure.rowLength);
    return new RemotePartition(this, link, handle, spec);
  }

  #leastLoaded(): ShardLink {
    return this.#links.reduce((least, link) => (link.partitionCount < least.partitionCount ? link : least));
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
    for (const link of this.#links) link.dropClient(clientId);
  }

  removeDirectory(streamId: number, topicId?: number): Promise<void> {
    return this.#leastLoaded().control({ action: 'removeDirectory', streamId, topicId });
  }

  borrowed(partition: RemotePartition, window: Window): void {
    this.#borrowers.add(partition);
    this.#borrowedBytes += window.endAt - window.slabAt;
    for (const oldest of this.#borrowers) {
      if (this.#borrowedBytes <= this.#maxBorrowedBytes) break;
      oldest.returnWindow();
    }
    this.#loanTimer ??= this.#scheduler.setTimeout(() => {
      this.#loanTimer = undefined;
      for (const borrower of this.#borrowers) borrower.returnWindow();
    }, WINDOW_LOAN_MS);
  }

  returned(partition: RemotePartition, window: Window): void {
    this.#borrowers.delete(partition);
    this.#borrowedBytes -= window.endAt - window.slabAt;
  }

  destroyed(partition: RemotePartition): void {
    if (!partition.isScratch) partition.link.partitionCount -= 1;
    this.#freeHandles.push(partition.handle);
  }

  /** Brackets a socket's read, so that an answer which is microseconds away needs no trip through the event loop. */
  beginRead(): void {
    if (this.#quietTimer !== undefined) for (const link of this.#links) link.drain(DRAIN_LIMIT);
    this.#isReading = true;
  }

  endRead(): void {
    this.#isReading = false;
    if (this.#isWakeOwed) for (const link of this.#links) link.wake();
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
    const expectsMore = this.#links.some((link) => link.callCount > link.heldCount);
    this.#quietTimer = expectsMore ? this.#scheduler.setTimeout(this.#hearQuiet, QUIET_MS) : undefined;
  };

  readonly #heard = (): boolean => this.#hasReplies();

  #expectsAtOnce(): boolean {
    for (const link of this.#links) if (link.callCount > link.heldCount && link.isSpinning) return true;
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
    if (this.#isStopped) return;
    for (const link of this.#links) link.wake();
    this.isDelivering = true;
    for (const link of this.#links) link.drain(DRAIN_LIMIT);
    this.isDelivering = false;
    this.afterReplies();
    if (this.#isTurnScheduled) return;
    this.#bell.arm();
    // A shard that made room just before the bell was armed has not rung it.
    const wasCongested = this.isCongested;
    if (wasCongested) for (const link of this.#links) link.wake();
    if (this.#hasReplies() || wasCongested !== this.isCongested) this.#scheduleTurn();
    else this.#bell.listen(this.#turn);
  };

  #hasReplies(): boolean {
    for (const link of this.#links) if (link.hasReplies) return true;
    return false;
  }

  /** Rejects if a shard could not sync what it holds. */
  async stop(): Promise<void> {
    const stops = await Promise.allSettled(this.#links.map((link) => link.stop()));
    this.#isStopped = true;
    this.#scheduler.clearTimeout(this.#loanTimer);
    this.#scheduler.clearTimeout(this.#quietTimer);
    // Ends the wait, which would keep this pool's memory alive.
    this.#bell.arm();
    this.#bell.ring();
    for (const stop of stops) if (stop.status === 'rejected') throw stop.reason;
  }
}
