import type { Meter } from '../../base/meter.js';
import { Count } from '../../base/meter.js';
import type { Kernel } from '../../kernel/kernel.js';
import { BatchHeader, FrameFormat, RecordHeader } from '../../kernel/layouts.js';
import { recordBytes } from '../../log/record-writer.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import type { Duplicate } from '../../protocol/records.js';
import { type AppendRequest, listDuplicates } from '../messages.js';
import type { PartitionSettings } from '../partitions.js';
import type { ShardLimits } from '../setup.js';
import { type CommitIo, GroupCommit } from './group-commit.js';
import type { PartitionReader } from './partition-reader.js';
import { refusalError } from './refusals.js';
import { Checkpoint } from './repeats/checkpoint.js';
import { Deduplicator } from './repeats/deduplicator.js';
import { Producers } from './repeats/producers.js';
import type { TableBudget } from './repeats/table-budget.js';
import type { Responder } from './responder.js';
import type { ShardLoop } from './shard-loop.js';

/** From this size, records are written and acknowledged without waiting for the round to end. */
const WRITE_AT_ONCE_BYTES = 128 * 1024;
const NO_DUPLICATES: readonly Duplicate[] = [];

export interface AppenderParts {
  readonly limits: Pick<ShardLimits, 'deduplicationWindow'>;
  readonly loop: Pick<ShardLoop, 'track'>;
  readonly meter: Meter | undefined;
  readonly responder: Responder;
  /** Over the arena, where requests lie. */
  readonly arenaKernel: Kernel;
  readonly producerBudget: TableBudget;
  readonly idBudget: TableBudget;
  /** Those with admitted records, which are written when the round of requests ends. */
  readonly unwritten: { write(): void }[];
}

export interface AppendOwner {
  /** `endOffset` has moved, or writes that waited for a sync have been answered. */
  advanced(): void;
  /** Something awaits the background sync. */
  dirtied(): void;
}

/** The write side of one partition. */
export class Appender implements CommitIo<AppendRequest> {
  /** Readers see the offsets below it: all that is written or, on a persisted topic, all that is synced. */
  endOffset: number;
  readonly #parts: AppenderParts;
  readonly #stored: StoredPartition;
  readonly #reader: PartitionReader;
  readonly #owner: AppendOwner;
  readonly #commit = new GroupCommit(this);
  readonly #producers: Producers;
  readonly #producerCheckpoint: Checkpoint;
  #deduplicator: Deduplicator | undefined;
  #isPersisted: boolean;
  readonly #admitted: AppendRequest[] = [];
  readonly #records: number[] = [];
  #admittedCount = 0;
  #admittedBytes = 0;

  constructor(
    parts: AppenderParts,
    stored: StoredPartition,
    reader: PartitionReader,
    owner: AppendOwner,
    settings: PartitionSettings,
  ) {
    this.#parts = parts;
    this.#stored = stored;
    this.#reader = reader;
    this.#owner = owner;
    this.endOffset = stored.log.nextOffset;
    this.#isPersisted = settings.persistMessages;
    this.#producers = new Producers(parts.producerBudget);
    this.#producerCheckpoint = new Checkpoint(stored, this.#producers);
    if (settings.deduplicate) this.#deduplicate(false);
  }

  /** Reads back what was sent before, so that repeats are known. It comes before any other call. */
  async restore(): Promise<void> {
    await this.#producerCheckpoint.restore();
    await this.#deduplicator?.reload();
  }

  configure({ persistMessages, deduplicate }: PartitionSettings): void {
    this.#isPersisted = persistMessages;
    if (deduplicate === (this.#deduplicator !== undefined)) return;
    this.#deduplicator?.evict();
    this.#deduplicator = undefined;
    if (deduplicate) this.#deduplicate(true);
  }

  #deduplicate(isNew: boolean): void {
    const { idBudget, limits } = this.#parts;
    this.#deduplicator = new Deduplicator(this.#stored, idBudget, limits.deduplicationWindow, isNew);
  }

  get checkpoints(): Checkpoint[] {
    return [this.#producerCheckpoint, ...(this.#deduplicator ? [this.#deduplicator.checkpoint] : [])];
  }

  /** After a purge, or a message that is sent again would be acknowledged as the repeat of one that is gone. */
  async forgetIds(): Promise<void> {
    await this.#deduplicator?.checkpoint.rewind(0);
  }

  /** The newest write of this client that is not answered yet. */
  unsyncedWriteOf(clientId: number): AppendRequest | undefined {
    return this.#commit.isIdle ? undefined : this.#commit.findLast((write) => write.clientId === clientId);
  }

  /** If it returns a promise, the partition must take no other request until that resolves. */
  append(request: AppendRequest): Promise<void> | undefined {
    const { arenaKernel, unwritten } = this.#parts;
    const { format, startAt, endAt } = request;
    const isIdempotent =
      format === FrameFormat.batched &&
      endAt - startAt >= BatchHeader.sizeBytes &&
      arenaKernel.bytes[startAt + BatchHeader.idempotentAt] !== 0;
    if (isIdempotent || this.#deduplicator || this.#producerCheckpoint.isAhead)
      return this.#appendOnce(request, isIdempotent);

    const recordAt = this.#admit(request);
    if (recordAt < 0) return undefined;
    if (this.#admitted.length === 0) unwritten.push(this);
    this.#queue(request, recordAt);
    if (this.#admittedBytes >= WRITE_AT_ONCE_BYTES) this.write();
    return undefined;
  }

  /** Hands all that was admitted to the operating system in one write. False if that failed. */
  write(): boolean {
    const requests = this.#admitted;
    if (requests.length === 0) return true;
    const { arenaKernel, responder, meter } = this.#parts;
    const records = this.#records;
    const count = this.#admittedCount;
    const bytes = this.#admittedBytes;
    this.#admittedCount = 0;
    this.#admittedBytes = 0;
    try {
      this.#stored.log.append(arenaKernel, records);
    } catch (error) {
      records.length = 0;
      for (const { call } of requests.splice(0)) responder.failed(call, error);
      return false;
    }
    meter?.add(Count.appendedMessages, count);
    meter?.add(Count.appendedBytes, bytes);
    this.#producerCheckpoint.noteWritten(records.length, bytes);
    this.#deduplicator?.checkpoint.noteWritten(records.length, bytes);
    // The port reuses a request's slab once it is answered, so its record is read first.
    for (let index = 0; index < records.length; index++) {
      const recordAt = records[index] as number;
      const request = requests[index] as AppendRequest;
      this.#reader.noteAppended(arenaKernel, recordAt, request.firstOffset);
      if (request.isIdempotent) this.#producers.note(arenaKernel, recordAt);
    }
    records.length = 0;
    this.#owner.dirtied();
    if (!this.#isPersisted) this.#advanceTo(this.#stored.log.nextOffset);
    for (let index = 0; index < requests.length; index++) this.#answer(requests[index] as AppendRequest);
    requests.length = 0;
    this.#commit.start();
    if (bytes >= WRITE_AT_ONCE_BYTES) responder.publish();
    return true;
  }

  startSync(): void {
    const commit = this.#commit;
    this.#parts.loop.track(
      this.#stored.log.sync().then(
        () => commit.finished(),
        (error) => commit.finished(error),
      ),
    );
  }

  acknowledge(writes: readonly AppendRequest[]): void {
    const { log } = this.#stored;
    for (const write of writes) write.isAnswered = true;
    this.#advanceTo(log.syncedOffset);
    for (const write of writes) this.#parts.responder.appended(write);
    this.#parts.responder.publish();
  }

  refuse(writes: readonly AppendRequest[], error: unknown): void {
    for (const write of writes) {
      write.isAnswered = true;
      this.#parts.responder.failed(write.call, error, 'cannotSyncFile');
    }
    this.#owner.advanced();
  }

  drain(): Promise<void> {
    return this.#commit.drain();
  }

  close(): void {
    this.#producers.clear();
    this.#deduplicator?.evict();
  }

  /** Stores a batch unless, or as far as, it repeats an earlier one. */
  #appendOnce(request: AppendRequest, isIdempotent: boolean): Promise<void> | undefined {
    const { arenaKernel: kernel, responder } = this.#parts;
    const deduplicator = this.#deduplicator;
    const refuse = (error: unknown) => responder.failed(request.call, error);
    this.write();
    const loading = deduplicator?.reload();
    if (loading) return loading.then(() => this.#appendOnce(request, isIdempotent), refuse);
    for (const checkpoint of this.checkpoints) {
      const isNeeded = isIdempotent || checkpoint !== this.#producerCheckpoint;
      if (!checkpoint.isAhead && (checkpoint.isKept || !isNeeded)) continue;
      return checkpoint.save().then(() => this.#appendOnce(request, isIdempotent), refuse);
    }

    const recordAt = this.#admit(request);
    if (recordAt < 0) return undefined;
    request.isIdempotent = isIdempotent;
    let duplicates: readonly Duplicate[];
    try {
      const earlierOffset = isIdempotent ? this.#producers.earlierOffsetOf(kernel, recordAt) : undefined;
      if (earlierOffset !== undefined) {
        return this.#answerRepeat(
          request,
          earlierOffset,
          deduplicator?.removedFrom(kernel, recordAt, earlierOffset),
        );
      }
      duplicates = deduplicator?.filter(kernel, recordAt) ?? NO_DUPLICATES;
    } catch (error) {
      refuse(error);
      return undefined;
    }
    if (kernel.view.getUint32(recordAt + RecordHeader.countAt, true) > 0) {
      listDuplicates(this.#parts.arenaKernel.view, request, duplicates);
      this.#queue(request, recordAt);
      if (!this.write()) deduplicator?.evict();
      return undefined;
    }
    const answer = () => this.#answerRepeat(request, request.firstOffset, duplicates);
    if (!isIdempotent) return answer();
    // No record will tell a later start that the producer's sequence moved.
    this.#producers.note(kernel, recordAt);
    return this.#producerCheckpoint.save().then(answer, refuse);
  }

  /** What it repeats may still be waiting for its sync, so it is answered as a write is. */
  #answerRepeat(request: AppendRequest, firstOffset: number, duplicates = NO_DUPLICATES): undefined {
    request.firstOffset =
      duplicates.length === request.count ? (duplicates[0] as Duplicate).offset : firstOffset;
    listDuplicates(this.#parts.arenaKernel.view, request, duplicates);
    this.#answer(request);
    this.#commit.start();
  }

  #admit(request: AppendRequest): number {
    const { log } = this.#stored;
    const { format, startAt, endAt, count } = request;
    const firstOffset = log.nextOffset + this.#admittedCount;
    const recordAt = this.#parts.arenaKernel.admit(
      format,
      startAt,
      endAt,
      count,
      firstOffset,
      log.nextTimestamp(),
    );
    if (recordAt < 0) this.#parts.responder.failed(request.call, refusalError(recordAt));
    request.firstOffset = firstOffset;
    return recordAt;
  }

  #queue(request: AppendRequest, recordAt: number): void {
    const kernel = this.#parts.arenaKernel;
    this.#admitted.push(request);
    this.#records.push(recordAt);
    this.#admittedCount += kernel.view.getUint32(recordAt + RecordHeader.countAt, true);
    this.#admittedBytes += recordBytes(kernel, recordAt);
  }

  #answer(request: AppendRequest): void {
    if (this.#isPersisted) this.#commit.add(request);
    else this.#parts.responder.appended(request);
  }

  #advanceTo(endOffset: number): void {
    this.endOffset = Math.max(this.endOffset, endOffset);
    this.#owner.advanced();
  }
}
