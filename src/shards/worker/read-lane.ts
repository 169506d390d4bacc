import type { Meter } from '../../base/meter.js';
import { Count } from '../../base/meter.js';
import { FrameFormat } from '../../kernel/layouts.js';
import { LogError } from '../../log/errors.js';
import { IndexRebuilding } from '../../log/index-rebuild.js';
import { recordsFrom } from '../../log/record-headers.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import { type Cursor, followsGaps, nothingAt } from '../messages.js';
import type { ShardLimits } from '../setup.js';
import { ArchivedPolls } from './archived-polls.js';
import { type Fence, fencedOff } from './fence.js';
import { type Gap, joined, offsetPast } from './gaps.js';
import { HeldRead, type Watchable } from './held-read.js';
import type { PartitionArchive } from './partition-archive.js';
import type { Built, PartitionReader } from './partition-reader.js';
import { Poll, type PollQueue } from './poll.js';
import type { ReadMemory } from './read-memory.js';
import type { Responder } from './responder.js';
import type { ShardLoop } from './shard-loop.js';
import { type Ordered, StalledJobs } from './stalled-jobs.js';
import type { WaitingReads } from './waiting-reads.js';

/** From this size a reply is published at once, to be sent while the shard works on. */
const PUBLISH_AT_ONCE_BYTES = 64 * 1024;

export interface LaneParts {
  readonly limits: Pick<ShardLimits, 'maxPollBytes'>;
  readonly loop: Pick<ShardLoop, 'track'>;
  readonly meter: Meter | undefined;
  readonly responder: Responder;
  readonly readMemory: ReadMemory;
  readonly waiting: WaitingReads;
}

export interface LaneOwner {
  /** What its polls wait on. */
  readonly watchable: Watchable;
  /** Readers see the offsets below it. */
  readonly endOffset: number;
  readonly archive: PartitionArchive | undefined;
  readonly fence: Fence;
  /** Resolves once damage that has just been found has been mended from another copy, or cannot be. */
  readonly mending: Promise<void> | undefined;
  /** Stores the offset of a poll that commits by itself. */
  storePolled(consumerKey: number, offset: number): void;
  /** An offset was stored or deleted. Returns the sync that its answer must wait for, if any. */
  offsetsChanged(): Promise<void> | undefined;
}

/** A command on a stored offset. */
interface Task extends Ordered {
  readonly call: number;
  run(): void;
}

type Job = Poll | Task;

/**
 * One partition's polls and offset commands. A poll that has to wait steps aside, and writes never wait for it.
 * If it waits for the disk or for memory, it keeps its order with the jobs that `StalledJobs` names.
 */
export class ReadLane implements PollQueue {
  readonly #parts: LaneParts;
  readonly #stored: StoredPartition;
  readonly #reader: PartitionReader;
  readonly #owner: LaneOwner;
  readonly #archived: ArchivedPolls | undefined;
  /** Those that can run now. */
  readonly #queue: Job[] = [];
  readonly #stalled = new StalledJobs<Job>();
  /** Polls that wait for their own client's write to be synced, and for memory. */
  readonly #awaitingSync = new Set<Poll>();
  readonly #awaitingMemory = new Map<Poll, () => void>();
  /** The last gap that a poll found to reach the end of the log. */
  #endGap: Gap | undefined;
  #isRunning = false;
  /** Set once it is closed. */
  #refusal: (() => Error) | undefined;

  constructor(parts: LaneParts, stored: StoredPartition, reader: PartitionReader, owner: LaneOwner) {
    this.#parts = parts;
    this.#stored = stored;
    this.#reader = reader;
    this.#owner = owner;
    if (owner.archive?.isOn)
      this.#archived = new ArchivedPolls(owner.archive, parts.loop, (poll) => this.add(poll));
  }

  add(job: Job): void {
    // With `push`, each partition's first poll would make V8 discard the shard's compiled loop.
    this.#queue[this.#queue.length] = job;
    this.#run();
  }

  cancel(poll: Poll): void {
    if (this.#stopAwaitingMemory(poll)) this.add(poll);
  }

  /** Writes may have been answered. */
  changed(): void {
    if (this.#awaitingSync.size > 0) {
      for (const poll of this.#awaitingSync) {
        if (poll.after?.isAnswered && this.#awaitingSync.delete(poll)) this.#queue.push(poll);
      }
    }
    if (this.#queue.length > 0) this.#run();
  }

  /** If finding out fails, this says "plenty", so that a poll follows and meets the fault. */
  countAhead(cursor: Cursor): number {
    try {
      const offset = this.#startOf(cursor, Infinity);
      return this.#countFrom(followsGaps(cursor) ? offset : offsetPast(this.#endGap, offset));
    } catch (error) {
      if (error instanceof LogError) return 2 ** 32;
      throw error;
    }
  }

  /** Polls that wait for messages, a read, the archive or their client fail when they come back. */
  close(refusal: () => Error): void {
    this.#refusal = refusal;
    for (const poll of [...this.#awaitingSync, ...this.#awaitingMemory.keys()]) {
      this.#stopAwaitingMemory(poll);
      this.#queue.push(poll);
    }
    this.#awaitingSync.clear();
    this.#run();
  }

  /** Undoes `close`, for a copy that has come to lead. */
  reopen(): void {
    this.#refusal = undefined;
  }

  #run(): void {
    if (this.#isRunning) return;
    this.#isRunning = true;
    const stalled = this.#stalled;
    for (let job = this.#queue.shift(); job !== undefined; job = this.#queue.shift()) {
      const mustFollow = !stalled.isEmpty && stalled.holdsUp(job);
      if (mustFollow && !(job instanceof Poll && job.isLaterPart)) {
        stalled.addFollower(job);
        if (job instanceof Poll) this.#stepAside(job).dropFetched();
      } else if (this.#attempt(job, mustFollow)) {
        if (this.#archived && job instanceof Poll) job.dropFetched();
        if (!stalled.isEmpty) stalled.remove(job, this.#queue);
      } else {
        stalled.add(this.#stepAside(job as Poll));
      }
    }
    this.#isRunning = false;
  }

  /** False if it has stalled. */
  #attempt(job: Job, mustFollow: boolean): boolean {
    try {
      if (this.#refusal) throw this.#refusal();
      if (job instanceof Poll) {
        let outcome = this.#serve(job, mustFollow);
        while (outcome === 'passedGap') outcome = this.#serve(job, mustFollow);
        return outcome;
      }
      job.run();
    } catch (error) {
      if (!(job instanceof Poll)) {
        this.#parts.responder.failed(job.call, error);
        return true;
      }
      this.#reader.abandon(job);
      if (error instanceof IndexRebuilding) return this.#awaitRepair(job, error.done);
      if (this.#skipSetAside(job, error)) return this.#attempt(job, mustFollow);
      const mending = error instanceof LogError && error.code === 'DAMAGED' && this.#owner.mending;
      if (mending) return this.#awaitRepair(job, mending);
      this.#fail(job, error, 'cannotReadMessage');
    }
    return true;
  }

  /**
   * Nothing may wait for memory while it holds some, or all that wait could hold all there is. So a poll lets go
   * of what it has read before it waits. And a later part of a fetch, whose other parts hold their replies, is
   * answered with nothing where another poll would wait for memory, or follow one that might.
   */
  #serve(poll: Poll, mustFollow: boolean): boolean | 'passedGap' {
    const { request } = poll;
    if (poll.after?.isAnswered === false && !mustFollow) {
      this.#awaitingSync.add(poll);
      return false;
    }
    if (poll.failure) throw poll.failure;
    if (this.#owner.fence.isStale(request) && !request.isCancelled) throw fencedOff();
    this.#reader.notePolled();
    if (request.strategy === 'last' && poll.lastOffset === undefined && this.#stored.log.gapCount > 0) {
      return this.#awaitLastOffset(poll);
    }
    const askedOffset = Math.max(poll.notBefore, this.#startOf(request, request.count, poll.lastOffset));
    const offset = offsetPast(this.#endGap, offsetPast(poll.gap, askedOffset));
    const { endOffset } = this.#owner;
    const aheadCount = request.isCancelled || mustFollow ? 0 : this.#countFrom(offset);
    if (aheadCount === 0 || aheadCount < request.minCount) {
      this.#reader.abandon(poll);
      const isInEndGap = offset > askedOffset && offset >= endOffset;
      if (isInEndGap) this.#endGap = joined(this.#endGap, { firstOffset: askedOffset, nextOffset: offset });
      if (request.minCount === 0 || (isInEndGap && followsGaps(request))) {
        // Iggy's clients may read until they have the newest offset, so they hear of none that holds no message.
        const hidesGap = isInEndGap && request.format !== FrameFormat.keyed;
        this.#answer(poll, nothingAt(offset), hidesGap ? askedOffset : endOffset);
      } else {
        poll.lastOffset = undefined;
        const watched = [{ partition: this.#owner.watchable, cursor: request }];
        poll.held = new HeldRead(watched, request.minCount, this.#resumer(poll));
        this.#parts.responder.held(request.call);
      }
      return true;
    }

    const { limits, loop, readMemory } = this.#parts;
    if (poll.isLaterPart && readMemory.pool.isNearlyFull && poll.reading === undefined) {
      this.#answer(poll, nothingAt(offset));
      return true;
    }
    if (!poll.isLaterPart && readMemory.shares.isFull(request.clientId)) {
      this.#reader.abandon(this.#stepAside(poll));
      readMemory.shares.whenRoom(request.clientId, this.#resumer(poll));
      return true;
    }
    if (this.#archived && this.#awaitsArchive(this.#archived, poll, offset)) return true;
    const built = this.#reader.build(
      poll,
      offset,
      Math.min(request.count, aheadCount),
      endOffset,
      limits.maxPollBytes,
    );
    if (built instanceof Promise) {
      if (poll.hasAwaitedMemory) readMemory.pool.pauseRetriesDuring(built);
      loop.track(built.then(this.#resumer(poll)));
      return false;
    }
    if (built === undefined) {
      if (poll.isLaterPart) this.#answer(poll, nothingAt(offset));
      else this.#awaitMemory(poll);
      return poll.isLaterPart;
    }
    if (built.count === 0 && built.nextOffset > offset) {
      poll.gap = { firstOffset: askedOffset, nextOffset: built.nextOffset };
      return 'passedGap';
    }
    readMemory.shares.noteReply(request.clientId, built.slabAt, built.endAt - built.slabAt);
    if (request.autoCommit && built.count > 0) this.#commitAndAnswer(poll, built);
    else this.#answer(poll, built);
    return true;
  }

  /** Of the messages that readers may see. Gaps can make it too high, but it is zero only at the end. */
  #countFrom(offset: number): number {
    const { log } = this.#stored;
    const count = Math.max(0, this.#owner.endOffset - offset);
    return count > 1 && offset >= log.firstOffset ? Math.min(count, log.estimateFrom(offset)) : count;
  }

  #awaitLastOffset(poll: Poll): boolean {
    const { log } = this.#stored;
    const { count } = poll.request;
    const found = (offset: number) => {
      // What the log lacks may be in the archive.
      poll.lastOffset = offset > log.firstOffset ? offset : offset - Math.max(0, count - log.messageCount);
    };
    return this.#awaitSearch(poll, log.offsetOfLast(count, this.#owner.endOffset).then(found));
  }

  /** A closure in `#serve` itself would cost every poll an allocation. */
  #resumer(poll: Poll): () => void {
    return () => this.add(poll);
  }

  /** Lists it for the case that its client leaves. */
  #stepAside(poll: Poll): Poll {
    poll.waitsIn = this;
    this.#parts.waiting.delayed.add(poll);
    return poll;
  }

  /** It can take long, so a fetch that has other messages goes without these. */
  #awaitRepair(poll: Poll, repaired: Promise<void>): boolean {
    if (poll.isLaterPart) {
      this.#answer(poll, nothingAt(0));
      return true;
    }
    return this.#awaitSearch(poll, repaired);
  }

  #awaitSearch(poll: Poll, search: Promise<void>): boolean {
    const failed = (error: unknown) => {
      poll.failure = error;
    };
    poll.dropFetched();
    this.#parts.loop.track(search.catch(failed).then(this.#resumer(poll)));
    return false;
  }

  #awaitMemory(poll: Poll): void {
    const retry = () => {
      this.#awaitingMemory.delete(poll);
      this.add(poll);
    };
    poll.dropFetched();
    this.#awaitingMemory.set(poll, retry);
    this.#parts.readMemory.pool.whenFreed(retry, poll.hasAwaitedMemory);
    poll.hasAwaitedMemory = true;
  }

  #stopAwaitingMemory(poll: Poll): boolean {
    const retry = this.#awaitingMemory.get(poll);
    if (retry) this.#parts.readMemory.pool.stopWaiting(retry);
    return this.#awaitingMemory.delete(poll);
  }

  #awaitsArchive(archived: ArchivedPolls, poll: Poll, offset: number): boolean {
    if (offset >= this.#stored.log.firstOffset) return false;
    if (poll.fetched && recordsFrom(poll.fetched.records, offset)) return false;
    this.#reader.abandon(poll);
    archived.add(this.#stepAside(poll), offset);
    return true;
  }

  #startOf({ strategy, value, consumerKey }: Cursor, count: number, lastOffset?: number): number {
    const { log, offsets } = this.#stored;
    const { archive } = this.#owner;
    let offset = 0;
    if (strategy === 'offset') offset = value;
    else if (strategy === 'next') offset = (offsets.get(consumerKey) ?? -1) + 1;
    else if (strategy === 'last') offset = lastOffset ?? this.#owner.endOffset - count;
    else if (strategy === 'timestamp') offset = archive?.offsetBefore(value) ?? log.offsetAt(value);
    return Math.max(offset, (archive ?? log).firstOffset);
  }

  #skipSetAside(poll: Poll, error: unknown): boolean {
    const { isSetAside, nextGoodOffset = 0 } = error instanceof LogError ? error.details : {};
    if (!isSetAside || nextGoodOffset <= poll.notBefore) return false;
    poll.notBefore = nextGoodOffset;
    return true;
  }

  /** Messages that could not be committed are not handed out, as the consumer would get them twice. */
  #commitAndAnswer(poll: Poll, built: Built): void {
    const { consumerKey } = poll.request;
    const refuse = (error: unknown) => {
      const { readMemory } = this.#parts;
      readMemory.released(built.slabAt);
      if (built.shared) readMemory.released(built.shared.slabAt);
      this.#fail(poll, error);
    };
    try {
      this.#owner.storePolled(consumerKey, built.nextOffset - 1);
    } catch (error) {
      refuse(error);
      return;
    }
    const sync = this.#owner.offsetsChanged();
    if (sync) this.#parts.loop.track(sync.then(() => this.#answer(poll, built), refuse));
    else this.#answer(poll, built);
  }

  #answer(poll: Poll, built: Built, endOffset = this.#owner.endOffset): void {
    const { responder, readMemory, meter } = this.#parts;
    this.#parts.waiting.forget(poll);
    // Counted first, as the client may ask for the stats the moment it has the reply.
    meter?.add(Count.polledMessages, built.count);
    meter?.add(Count.polledBytes, built.endAt - built.startAt);
    const isSent = responder.polled(poll.request, built, endOffset, built.shared);
    if (isSent && built.slabAt !== 0) readMemory.released(built.slabAt);
    if (built.endAt - built.startAt >= PUBLISH_AT_ONCE_BYTES) responder.publish();
  }

  #fail(poll: Poll, error: unknown, diskCode?: 'cannotReadMessage'): void {
    this.#parts.waiting.forget(poll);
    this.#parts.responder.failed(poll.call, error, diskCode);
  }
}
