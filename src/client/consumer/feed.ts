import { setMaxListeners } from 'node:events';
import { lostUpTo } from '../../protocol/epochs.js';
import { BrokerError } from '../../protocol/errors.js';
import type { PartitionDetails } from '../../protocol/records.js';
import { pause } from '../backoff.js';
import { fetchFromLeaders, type Gathered } from '../cluster/leader-reads.js';
import { Leaders } from '../cluster/leaders.js';
import { declaredCall } from '../commands/declared-calls.js';
import type { Fetched } from '../commands/message-calls.js';
import type { Connection } from '../connection/connection.js';
import type { Link } from '../connection/link.js';
import { ClientError, hasCode, isTransient } from '../errors.js';
import type { Polled } from '../messages/polled.js';
import { openTopic } from '../topics.js';
import { Wakeup } from '../wakeup.js';
import { Assignment } from './assignment.js';
import { Backlog, type Chunk } from './backlog.js';
import { announce, CallbackFailure } from './callbacks.js';
import { CatchUp } from './catch-up.js';
import { Committer } from './committer.js';
import { explainGaps, firstOffsetOf } from './gaps.js';
import type { ConsumerSettings } from './options.js';
import { Positions } from './positions.js';
import type { Progress } from './progress.js';
import { timestampOf } from './starts.js';

/** How often a consumer looks for new partitions. A group's member is also told at once. */
const SYNC_MS = 5000;
const RETRY_MS = 25;
/** How often a consumer looks whether a partition that had no leader has one. */
const LEADERLESS_MS = 100;
/** A reader that was busy for this long asks whether retention has overtaken it. */
const AWAY_MS = 1000;
const MAX_FETCH_PARTITIONS = 1000;
/** How many others a fetch names beside the partitions that are known to have more. */
const SAMPLED_PARTITIONS = 8;
const MAX_GROWTH = 8;
/** A partition cannot move until what was fetched is handled, so a fetch is sized to take about this long. */
const TARGET_HANDLING_MS = 500;

/** Keeps a consumer's backlog filled. It waits on the broker only while a reader waits on it. */
export class Feed {
  readonly backlog = new Backlog();
  readonly #catchUp = new CatchUp(this.backlog);
  readonly committer: Committer;
  readonly assignment: Assignment;
  /** Woken when the backlog has grown, or the feed has ended. */
  readonly supply = new Wakeup();
  /** To be woken when a reader waits, or the backlog has shrunk. */
  readonly demand = new Wakeup();
  failure: unknown;
  readonly #link: Link;
  readonly #settings: ConsumerSettings;
  readonly #leaders: Leaders;
  readonly #positions: Positions;
  readonly #stopping = new AbortController();
  /** Aborted when the assignment may be out of date. */
  #stale = new AbortController();
  #watched: Connection | undefined;
  #syncAtMs = 0;
  #fetchedAtMs = Infinity;
  #fetchCount: number;
  #isPaced = false;
  #brokerHasMore = false;
  #turn = 0;
  /** Those that filled the last fetch, and have more. */
  #behind: Progress[] = [];

  constructor(link: Link, settings: ConsumerSettings) {
    this.#link = link;
    this.#settings = settings;
    this.#fetchCount = settings.batchCount;
    this.#leaders = new Leaders(link, settings.target);
    this.#positions = new Positions(settings, this.backlog, this.#leaders);
    this.committer = new Committer(link, settings, this.backlog, this.#positions, (error) =>
      this.#fail(error),
    );
    this.assignment = new Assignment(
      link,
      settings,
      this.backlog,
      this.#positions,
      this.committer,
      this.signal,
    );
    setMaxListeners(0, this.signal);
  }

  /** Aborted when the feed has ended. */
  get signal(): AbortSignal {
    return this.#stopping.signal;
  }

  /** A group is joined only by the first read, so that no partition is held by a member that reads nothing. */
  async start(partitions: readonly PartitionDetails[]): Promise<void> {
    await this.assignment.open(partitions);
    void this.#run();
  }

  /** Resolves when the reader has handled all that its partitions held at this call. */
  caughtUp(): Promise<void> {
    const caughtUp = this.#catchUp.wait();
    this.#stale.abort();
    return caughtUp;
  }

  /** The reader is done with the first chunk. */
  shift(): void {
    const { endOffset, polled } = this.backlog.first as Chunk;
    this.backlog.shift();
    if (endOffset === polled.resumeOffset) this.#catchUp.handled();
    else this.#catchUp.restart();
    if (this.#catchUp.needsEnds) this.#stale.abort();
    this.demand.wake();
  }

  stop(): void {
    this.#catchUp.end(
      this.failure ?? new ClientError('closed', 'The consumer stopped before it had caught up.'),
    );
    this.#stopping.abort();
    this.#stale.abort();
    this.demand.wake();
    this.supply.wake();
  }

  #fail(error: unknown): void {
    if (!this.signal.aborted) this.failure = error instanceof CallbackFailure ? error.cause : error;
    this.stop();
  }

  #isWanted(): boolean {
    const { backlog } = this;
    if (backlog.first === undefined && this.supply.isAwaited) return true;
    if (this.#positions.jumps.length > 0) return false;
    // What is committed as it is read would be lost with the consumer, so it is not read ahead.
    if (!this.#brokerHasMore || this.#settings.commit === 'onPoll' || !this.#link.isConnected) return false;
    return backlog.messageCount <= this.#fetchCount && backlog.byteCount <= this.#settings.prefetchBytes / 2;
  }

  async #run(): Promise<void> {
    while (!this.signal.aborted) {
      try {
        if (!this.#isWanted()) await this.demand.wait();
        else if (this.#positions.jumps.length > 0) await this.#announceJumps();
        else await this.#fill(await this.#link.connected(Infinity, this.signal));
      } catch (error) {
        this.#syncAtMs = 0;
        if (
          isTransient(error) ||
          hasCode(error, 'groupMemberNotFound', 'tooManyHeldPolls', 'partitionNotFound')
        ) {
          await pause(RETRY_MS, this.signal).catch(() => {});
        } else {
          this.#fail(error);
        }
      }
    }
  }

  /** Only while the reader waits, so that it hears of a jump after all that came before, and before what follows. */
  async #announceJumps(): Promise<void> {
    for (const jump of this.#positions.jumps.splice(0)) await announce(jump, this.#settings);
    this.backlog.resume();
    this.supply.wake();
  }

  async #fill(connection: Connection): Promise<void> {
    const { assignment, signal } = this;
    await this.#positions.check(connection);
    signal.throwIfAborted();
    if (this.#stale.signal.aborted) {
      this.#stale = new AbortController();
      this.#syncAtMs = 0;
    }
    if (this.#catchUp.needsEnds) {
      await this.#catchUp.learnEnds(() => this.#findEnds(connection));
    } else {
      await this.#syncIfDue(connection);
      if (performance.now() - this.#fetchedAtMs >= AWAY_MS)
        await this.#askPositions(connection, this.#positions.withLeaders(assignment.inState('reading')));
    }
    if (this.#positions.jumps.length > 0) return;
    this.#catchUp.fetched();
    if (this.#catchUp.needsEnds) return;
    void this.#watch(connection);
    const stopWaiting = this.#stale.signal;
    const wanted = assignment.inState('reading').filter(({ startTime }) => startTime !== 'due');
    const reading = connection.isInCluster ? this.#positions.withLeaders(wanted) : wanted;
    const isAwaited = this.backlog.first === undefined && this.supply.isAwaited;
    const dueInMs = Math.min(
      this.#syncAtMs - performance.now(),
      reading.length < wanted.length ? LEADERLESS_MS : Infinity,
    );
    const waitMs = isAwaited ? Math.max(1, Math.ceil(dueInMs)) : 0;
    if (reading.length === 0) {
      this.#brokerHasMore = false;
      return pause(waitMs, stopWaiting).catch(() => {});
    }
    const { target, prefetchBytes, commit } = this.#settings;
    const sample = this.#sample(reading);
    const longestWaitMs = reading.length > MAX_FETCH_PARTITIONS ? RETRY_MS : Infinity;
    const request = {
      ...target,
      partitions: (sample ?? this.#nextWindow(reading)).map(({ partitionId, fetchOffset, context }) => ({
        partitionId,
        offset: fetchOffset,
        context,
      })),
      count: this.#fetchCount,
      maxBytes: Math.floor(prefetchBytes / 2),
      waitMs: sample ? 0 : Math.min(waitMs, longestWaitMs),
      autoCommit: commit === 'onPoll',
      stopWaiting,
    };
    let fetched: Gathered;
    if (connection.isInCluster) {
      fetched = await fetchFromLeaders(this.#leaders, connection, request, signal);
      fetched = { ...fetched, polled: await this.#positions.vouched(connection, fetched.polled, { signal }) };
    } else {
      fetched = await connection.fetch(request, { signal });
    }
    if (connection.storesKeys) await explainGaps(connection, fetched.polled, this.#positions, this.#settings);
    this.#accept(fetched, connection.isInCluster);
    this.#catchUp.fetched();
    this.#fetchedAtMs = performance.now();
    if (this.backlog.messageCount > 0) void this.#watch(connection);
    if (fetched.failure !== undefined) throw fetched.failure;
  }

  async #syncIfDue(connection: Connection): Promise<void> {
    const { assignment } = this;
    if (performance.now() >= this.#syncAtMs || !assignment.holdsOn(connection)) {
      await assignment.sync(connection);
      const isSettled = assignment.inState('draining').length === 0;
      const settledMs = assignment.awaitsLeaders ? LEADERLESS_MS : SYNC_MS;
      this.#syncAtMs =
        performance.now() + Math.min(isSettled ? settledMs : RETRY_MS, assignment.startDueInMs);
      this.#positions.noteKnownGaps(assignment.inState('reading'));
    }
  }

  /** False if the broker has no epochs, and so tells no positions. */
  async #askPositions(connection: Connection, reading: readonly Progress[]): Promise<boolean> {
    const positions = await this.#positions.ask(connection, reading, { signal: this.signal });
    this.#positions.noteKnownGaps(reading);
    this.#fetchedAtMs = Infinity;
    return positions !== undefined;
  }

  /** Those of partitions that were just added too. */
  async #findEnds(connection: Connection): Promise<Progress[]> {
    const { assignment, signal } = this;
    this.#syncAtMs = 0;
    await this.#syncIfDue(connection);
    if (assignment.awaitsLeaders) throw new BrokerError('notLeader', 'A partition has no leader.');
    if (!(await this.#askPositions(connection, assignment.inState('reading')))) {
      const { partitions } = await openTopic(this.#link, this.#settings.target, { signal });
      for (const { id, messageCount, currentOffset } of partitions) {
        const progress = assignment.progress.get(id);
        if (progress !== undefined) progress.endOffset = messageCount === 0 ? 0 : currentOffset + 1;
      }
    }
    return assignment.inState('reading');
  }

  /** Hears of each change in the group, also while the reader is busy. However it ends, the next fill syncs. */
  async #watch(connection: Connection): Promise<void> {
    const { assignment, signal } = this;
    const { stream, topic, group } = this.#settings.target;
    if (group === undefined || this.#watched === connection) return;
    this.#watched = connection;
    let generation: number | undefined = assignment.generation;
    try {
      while (generation !== undefined) {
        const watch = { ...declaredCall('watchGroup', { stream, topic, group, generation }), isIdle: true };
        await connection.run(watch, { signal, timeoutMs: Infinity });
        // With nothing to lose, the next fill is soon enough.
        if (this.backlog.messageCount === 0) break;
        generation = await assignment.dropLost(connection, group);
        this.#stale.abort();
      }
    } catch {
      // A fill meets the same error, and reports it.
    }
    if (connection.isClosed || generation === undefined) assignment.dropHeldBy(connection);
    if (this.#watched === connection) this.#watched = undefined;
    this.#stale.abort();
  }

  /** While a few partitions fill every fetch, naming hundreds costs more than reading. Chance keeps it fair. */
  #sample(reading: readonly Progress[]): Progress[] | undefined {
    const behind = this.#behind.splice(0).filter(({ state }) => state === 'reading');
    if (behind.length === 0 || reading.length <= 2 * (behind.length + SAMPLED_PARTITIONS)) return undefined;
    const named = new Set<Progress>();
    const first = Math.floor(Math.random() * reading.length);
    for (let step = 0; step < SAMPLED_PARTITIONS; step++)
      named.add(reading[(first + step) % reading.length] as Progress);
    for (const progress of behind) if (reading.includes(progress)) named.add(progress);
    return [...named];
  }

  #nextWindow(reading: readonly Progress[]): readonly Progress[] {
    const first = (this.#turn++ % Math.ceil(reading.length / MAX_FETCH_PARTITIONS)) * MAX_FETCH_PARTITIONS;
    return reading.slice(first, first + MAX_FETCH_PARTITIONS);
  }

  /** For a member that handles messages one by one. A batch's cost may not shrink with its size. */
  startPacing(): void {
    this.#isPaced = this.#settings.target.group !== undefined;
    if (this.#isPaced) this.#fetchCount = 1;
  }

  /** The reader took `tookMs` over `count` messages. */
  paced(count: number, tookMs: number): void {
    if (!this.#isPaced) return;
    const fitting = Math.ceil((count * TARGET_HANDLING_MS) / Math.max(tookMs, 0.001));
    this.#fetchCount = Math.min(fitting, this.#fetchCount * MAX_GROWTH, this.#settings.batchCount);
  }

  /** Looks at a part's first message, for a gap before it, or a time before the start. */
  #admits(progress: Progress, part: Polled): boolean {
    if (progress.startTime === undefined) {
      this.#positions.noteGap(
        progress,
        lostUpTo(firstOffsetOf(part), progress.oldestOffset, progress.hasGaps),
      );
      return true;
    }
    const first = part.cursor();
    if (!first.next()) return true;
    if (first.timestamp >= (timestampOf(this.#settings.from) as number)) {
      progress.startTime = undefined;
    } else {
      // The broker's clock is behind ours.
      progress.startTime = 'due';
      progress.fetchOffset = first.offset + 1;
      this.#syncAtMs = 0;
      return false;
    }
    return true;
  }

  #accept({ polled, failed }: Fetched, isInCluster: boolean): void {
    const pushedBefore = this.backlog.pushedCount;
    let count = 0;
    this.#brokerHasMore = false;
    for (const part of polled) {
      const progress = this.assignment.progress.get(part.partitionId);
      const { resumeOffset } = part;
      if (progress?.state !== 'reading' || resumeOffset === undefined) continue;
      // A part with no messages matters only if it passes a gap.
      if (part.count === 0 && resumeOffset <= progress.fetchOffset) continue;
      progress.context = isInCluster ? { ...part.context, metadataCommit: 0 } : part.context;
      progress.endOffset = part.currentOffset + 1;
      if (!this.#admits(progress, part)) continue;
      progress.fetchOffset = resumeOffset;
      this.backlog.push(progress, part);
      count += part.count;
      if (resumeOffset <= part.currentOffset) this.#behind.push(progress);
      this.#brokerHasMore ||= resumeOffset <= part.currentOffset || count >= this.#fetchCount;
    }
    if (count < this.#fetchCount) this.#behind.length = 0;
    // An empty answer may mean that the broker ended the wait to move a partition.
    if (count === 0 && this.#settings.target.group !== undefined && this.supply.isAwaited) this.#syncAtMs = 0;
    // Later, so that the next fetch is on its way before the reader takes over the thread.
    if (this.backlog.pushedCount > pushedBefore) process.nextTick(this.supply.wake);
    for (const { partitionId, error } of failed) {
      const progress = this.assignment.progress.get(partitionId) as Progress;
      const isGone = hasCode(error, 'staleIncarnation', 'partitionNotFound');
      if (isGone && this.#settings.partitions === undefined) this.assignment.forget(progress);
      else if (error.code === 'partitionNotOwned') progress.state = 'draining';
      else if (isTransient(error)) throw error;
      else this.#fail(error);
      this.#syncAtMs = 0;
    }
  }
}
