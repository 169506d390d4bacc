import { LogError } from '../log/errors.js';
import { recordsFrom } from '../log/record-headers.js';
import type { StoredPartition } from '../log/stored-partition.js';
import { Count } from '../metrics/meter.js';
import { ArchivedPolls } from './archived-polls.js';
import type { ShardContext, Wait } from './context.js';
import { type AppendRequest, type Cursor, nothingAt, type PollRequest } from './messages.js';
import type { PartitionArchive } from './partition-archive.js';
import type { Built, PartitionReader } from './partition-reader.js';
import { partitionGone } from './refusals.js';

/** From this size a reply is published at once, to be sent while the shard works on. */
const PUBLISH_AT_ONCE_BYTES = 64 * 1024;

export interface LaneOwner {
  /** Readers see the offsets below it. */
  readonly endOffset: number;
  readonly archive: PartitionArchive | undefined;
  /** An offset was stored or deleted. Returns the sync that its answer must wait for, if any. */
  offsetsChanged(): Promise<void> | undefined;
}

interface Task {
  readonly call: number;
  run(): void;
}

let pollCount = 0;

/** A poll from its arrival to its answer. */
export class Poll implements Wait {
  readonly number = ++pollCount;
  readonly request: PollRequest;
  /** A write that the same client sent earlier, and must therefore see. */
  after: AppendRequest | undefined;
  /** Set once messages that a repair gave up have been skipped. */
  notBefore = 0;
  heldIn: ReadLane | undefined;
  /** What the archive sent for it, until it leaves the head of the lane; or why nothing came. */
  fetched: { readonly records: Uint8Array; release(): void } | undefined;
  failure: unknown;
  askedArchiveAtMs = 0;

  constructor(request: PollRequest) {
    this.request = request;
  }

  get call(): number {
    return this.request.call;
  }

  dropFetched(): void {
    this.fetched?.release();
    this.fetched = undefined;
  }

  end(isCancelled: boolean): void {
    this.request.minCount = 0;
    this.request.isCancelled ||= isCancelled;
    this.heldIn?.unhold(this);
  }
}

/**
 * One partition's polls and offset commands, in order. The first may wait for the disk or for memory, and
 * then the others wait too; writes never do. A poll that waits for messages, or for its own client to read, steps aside.
 */
export class ReadLane {
  readonly #shard: ShardContext;
  readonly #stored: StoredPartition;
  readonly #reader: PartitionReader;
  readonly #owner: LaneOwner;
  readonly #archived: ArchivedPolls | undefined;
  readonly #queue: (Poll | Task)[] = [];
  readonly #held = new Set<Poll>();
  #state: 'idle' | 'running' | 'waiting' = 'idle';
  #isClosed = false;

  constructor(shard: ShardContext, stored: StoredPartition, reader: PartitionReader, owner: LaneOwner) {
    this.#shard = shard;
    this.#stored = stored;
    this.#reader = reader;
    this.#owner = owner;
    if (owner.archive?.isOn)
      this.#archived = new ArchivedPolls(owner.archive, shard.loop, (poll) => this.#readmit(poll));
  }

  add(job: Poll | Task): void {
    // With `push`, each partition's first poll would make V8 discard the shard's compiled loop.
    this.#queue[this.#queue.length] = job;
    this.#run();
  }

  unhold(poll: Poll): void {
    this.#requeue(poll);
    this.#run();
  }

  /** Messages have arrived, or a stored offset has moved. */
  changed(): void {
    if (this.#held.size > 0) {
      for (const poll of this.#held) {
        if (this.countAhead(poll.request) >= poll.request.minCount) this.#requeue(poll);
      }
    }
    if (this.#queue.length > 0) this.#run();
  }

  /** If finding out fails, this says "plenty", so that a poll follows and meets the fault. */
  countAhead(cursor: Cursor): number {
    try {
      return Math.max(0, this.#owner.endOffset - this.#startOf(cursor, Infinity));
    } catch (error) {
      if (error instanceof LogError) return 2 ** 32;
      throw error;
    }
  }

  close(): void {
    this.#isClosed = true;
    for (const job of this.#queue) if (job instanceof Poll) job.dropFetched();
    for (const { call } of [...this.#queue.splice(0), ...this.#held]) this.#fail(call, partitionGone());
    this.#held.clear();
  }

  #requeue(poll: Poll): void {
    this.#held.delete(poll);
    poll.heldIn = undefined;
    this.#queue.push(poll);
  }

  /** Puts a poll that stepped aside in front of those that its client sent later. */
  #readmit(poll: Poll): void {
    if (this.#isClosed) {
      poll.dropFetched();
      this.#fail(poll.call, partitionGone());
      return;
    }
    const isLater = (job: Poll | Task, index: number) =>
      index > 0 && job instanceof Poll && job.number > poll.number;
    const index = this.#queue.findIndex(isLater);
    this.#queue.splice(index < 0 ? this.#queue.length : index, 0, poll);
    this.#run();
  }

  #run(): void {
    if (this.#state !== 'idle') return;
    this.#state = 'running';
    for (let job = this.#queue[0]; job !== undefined; job = this.#queue[0]) {
      try {
        if (!(job instanceof Poll)) job.run();
        else if (!this.#serve(job)) break;
      } catch (error) {
        if (!(job instanceof Poll)) this.#fail(job.call, error);
        else if (this.#skipSetAside(job, error)) continue;
        else this.#fail(job.call, error, 'cannotReadMessage');
      }
      if (this.#archived && job instanceof Poll) job.dropFetched();
      this.#queue.shift();
    }
    if (this.#state === 'running') this.#state = 'idle';
  }

  readonly #resume = (): void => {
    this.#state = 'idle';
    if (this.#isClosed) this.#reader.abandon();
    else this.#run();
  };

  /** False if the poll must stay at the head of the lane. */
  #serve(poll: Poll): boolean {
    const { request } = poll;
    if (poll.after?.isAnswered === false) return false;
    this.#reader.notePolled();
    const offset = Math.max(poll.notBefore, this.#startOf(request, request.count));
    const aheadCount = request.isCancelled ? 0 : Math.max(0, this.#owner.endOffset - offset);
    if (aheadCount === 0 || aheadCount < request.minCount) {
      this.#reader.abandon();
      if (request.minCount === 0) {
        this.#answer(request, nothingAt(offset));
      } else {
        poll.heldIn = this;
        this.#held.add(poll);
        this.#shard.responder.held(request.call);
      }
      return true;
    }

    const { limits, loop, readMemory } = this.#shard;
    // The later parts of a fetch must not wait for its first, which is sent only with them.
    if (request.mayExceed && readMemory.shares.isFull(request.clientId)) {
      this.#reader.abandon();
      readMemory.shares.whenRoom(request.clientId, () => this.#readmit(poll));
      return true;
    }
    if (this.#archived && this.#awaitsArchive(this.#archived, poll, offset)) return true;
    const built = this.#reader.build(
      request,
      offset,
      Math.min(request.count, aheadCount),
      limits.maxPollBytes,
      poll.fetched?.records,
    );
    if (built === undefined) readMemory.pool.whenFreed(this.#resume);
    else if (built instanceof Promise) loop.track(built.then(this.#resume));
    else {
      readMemory.shares.noteReply(request.clientId, built.slabAt, built.endAt - built.slabAt);
      if (request.autoCommit && built.count > 0) this.#commitAndAnswer(request, built);
      else this.#answer(request, built);
      return true;
    }
    this.#state = 'waiting';
    return false;
  }

  #awaitsArchive(archived: ArchivedPolls, poll: Poll, offset: number): boolean {
    if (offset >= this.#stored.log.firstOffset) return false;
    if (poll.fetched && recordsFrom(poll.fetched.records, offset)) return false;
    this.#reader.abandon();
    if (poll.failure) throw poll.failure;
    archived.add(poll, offset);
    return true;
  }

  #startOf({ strategy, value, consumerKey }: Cursor, count: number): number {
    const { log, offsets } = this.#stored;
    const { archive } = this.#owner;
    let offset = 0;
    if (strategy === 'offset') offset = value;
    else if (strategy === 'next') offset = (offsets.get(consumerKey) ?? -1) + 1;
    else if (strategy === 'last') offset = this.#owner.endOffset - count;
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
  #commitAndAnswer(request: PollRequest, built: Built): void {
    const { call, consumerKey } = request;
    const refuse = (error: unknown) => {
      const { readMemory } = this.#shard;
      readMemory.released(built.slabAt);
      if (built.lent) readMemory.released(built.lent.slabAt);
      this.#fail(call, error);
    };
    try {
      this.#stored.offsets.set(consumerKey, built.firstOffset + built.count - 1);
    } catch (error) {
      refuse(error);
      return;
    }
    const sync = this.#owner.offsetsChanged();
    if (sync) this.#shard.loop.track(sync.then(() => this.#answer(request, built), refuse));
    else this.#answer(request, built);
  }

  #answer(request: PollRequest, built: Built): void {
    const { responder, waits, readMemory, meter } = this.#shard;
    if (waits.size > 0) waits.delete(request.call);
    // Counted first, as the client may ask for the figures the moment it has the reply.
    meter?.add(Count.polledMessages, built.count);
    meter?.add(Count.polledBytes, built.endAt - built.startAt);
    const isSent = responder.polled(request, built, this.#owner.endOffset, built.lent);
    if (isSent && built.slabAt !== 0) readMemory.released(built.slabAt);
    if (built.endAt - built.startAt >= PUBLISH_AT_ONCE_BYTES) responder.publish();
  }

  #fail(call: number, error: unknown, diskCode?: 'cannotReadMessage'): void {
    this.#shard.waits.delete(call);
    this.#shard.responder.failed(call, error, diskCode);
  }
}
