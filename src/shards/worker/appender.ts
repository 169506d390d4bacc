import type { Meter } from '../../base/meter.js';
import { Count } from '../../base/meter.js';
import { admitKafkaBatch, saysCompressed } from '../../kernel/kafka-batches.js';
import type { Kernel, KeyRules } from '../../kernel/kernel.js';
import { FrameFormat } from '../../kernel/layouts.js';
import { recordHeaderBytes, recordSpan } from '../../kernel/records.js';
import type { DeflatedBodies } from '../../log/packed-record.js';
import { recordBytes } from '../../log/record-writer.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import type { Duplicate } from '../../protocol/records.js';
import { type AppendRequest, listDuplicates } from '../messages.js';
import type { PartitionSettings } from '../partitions.js';
import type { ShardLimits } from '../setup.js';
import type { Compressor } from './compression/compressor.js';
import { type CommitIo, GroupCommit } from './group-commit.js';
import type { InflationTurns } from './inflation-turns.js';
import type { PartitionReader } from './partition-reader.js';
import { refusalError } from './refusals.js';
import { Checkpoint } from './repeats/checkpoint.js';
import { Deduplicator } from './repeats/deduplicator.js';
import { namesProducer, Producers, producerIdOf } from './repeats/producers.js';
import type { TableBudget } from './repeats/table-budget.js';
import { InheritedProducers } from './replication/inherited-producers.js';
import type { Replica } from './replication/replica.js';
import type { Responder } from './responder.js';
import type { ShardLoop } from './shard-loop.js';

/** From this size, records are written and acknowledged without waiting for the round to end. */
const WRITE_AT_ONCE_BYTES = 128 * 1024;
const NO_DUPLICATES: readonly Duplicate[] = [];

/** A side file of producers or ids. */
export type RepeatFile = readonly [name: string, content: Buffer];

export interface AppenderParts {
  readonly limits: Pick<ShardLimits, 'deduplicationWindow'>;
  readonly loop: Pick<ShardLoop, 'track'>;
  readonly meter: Meter | undefined;
  readonly responder: Responder;
  /** Over the arena, where requests lie. */
  readonly arenaKernel: Kernel;
  readonly compressor: Compressor;
  readonly producerBudget: TableBudget;
  readonly idBudget: TableBudget;
  readonly inflationTurns: InflationTurns;
  /** Those with admitted records, which are written when the round of requests ends. */
  readonly unwritten: { write(): void }[];
}

export interface AppendOwner {
  /** Set in a cluster, where it decides what readers see and when sends are answered. */
  readonly replica: Replica | undefined;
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
  readonly #replica: Replica | undefined;
  readonly #commit = new GroupCommit(this);
  readonly #producers: Producers;
  readonly #producerCheckpoint: Checkpoint;
  /** Those from before this start, on a lone node. */
  #formerProducers: InheritedProducers | undefined;
  #deduplicator: Deduplicator | undefined;
  #isPersisted: boolean;
  #keyRules: KeyRules | undefined;
  readonly #admitted: AppendRequest[] = [];
  readonly #records: number[] = [];
  #admittedCount = 0;
  #admittedBytes = 0;
  /** Called once the admitted records are written, or with the reason why they are not. */
  readonly #afterWrite: ((failure?: unknown) => void)[] = [];
  #compresses = false;
  /** Set while the admitted records are being compressed. It resolves after their write, and none may join them. */
  #compression: Promise<void> | undefined;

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
    this.#replica = owner.replica;
    this.endOffset = owner.replica ? 0 : stored.log.nextOffset;
    this.#isPersisted = settings.persistMessages;
    this.#keyRules = keyRulesOf(settings);
    this.#producers = new Producers(parts.producerBudget);
    this.#producerCheckpoint = new Checkpoint(stored, this.#producers);
    this.#producerCheckpoint.whenWritten = this.#whenWritten;
    if (settings.deduplicate) this.#deduplicate(false);
  }

  /** Reads back what was sent before, so that repeats are known. It comes before any other call. */
  async restore(): Promise<void> {
    await this.#producerCheckpoint.restore();
    if (!this.#replica && this.#producerCheckpoint.isKept)
      this.#formerProducers = new InheritedProducers(this.#stored.log);
    await this.#deduplicator?.reload();
  }

  configure(settings: PartitionSettings): void {
    const { persistMessages, deduplicate } = settings;
    this.#keyRules = keyRulesOf(settings);
    this.#isPersisted = persistMessages;
    this.#compresses = settings.compress;
    if (deduplicate === (this.#deduplicator !== undefined)) return;
    this.#deduplicator?.evict();
    this.#deduplicator = undefined;
    if (deduplicate) this.#deduplicate(true);
  }

  #deduplicate(isNew: boolean): void {
    const { idBudget, limits } = this.#parts;
    this.#deduplicator = new Deduplicator(this.#stored, idBudget, limits.deduplicationWindow, isNew);
    this.#deduplicator.checkpoint.whenWritten = this.#whenWritten;
  }

  get isCompressing(): boolean {
    return this.#compression !== undefined;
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
    if (this.#replica) return this.#replica.leader?.lastWriteOf(clientId);
    return this.#commit.isIdle ? undefined : this.#commit.findLast((write) => write.clientId === clientId);
  }

  /** If it returns a promise, the partition must take no other request until that resolves. */
  append(request: AppendRequest): Promise<void> | undefined {
    if (this.#compression) return this.#compression.then(() => this.append(request));
    if (request.format === FrameFormat.kafka && saysCompressed(this.#parts.arenaKernel.view, request)) {
      const turn = this.#parts.inflationTurns.next();
      if (turn) return turn.then(() => this.append(request));
    }
    const isIdempotent = namesProducer(this.#parts.arenaKernel, request);
    if (isIdempotent || this.#deduplicator || this.#producerCheckpoint.isAhead)
      return this.#appendOnce(request, isIdempotent);

    const recordAt = this.#admit(request);
    if (recordAt >= 0) this.#queue(request, recordAt);
    return undefined;
  }

  /**
   * Hands all that was admitted to the operating system in one write. If that has to wait for compression, it returns
   * a promise, and whatever must come after those sends must wait for it.
   */
  write(): Promise<void> | undefined {
    if (this.#admitted.length === 0) return undefined;
    if (this.#compresses) this.#compression ??= this.#compressAndWrite();
    else this.#write(undefined);
    return this.#compression;
  }

  #compressAndWrite(): Promise<void> {
    const { arenaKernel, compressor, loop } = this.#parts;
    const bodies = this.#records.map((at) =>
      compressor.deflate(at + recordHeaderBytes(arenaKernel.view, at), at + recordBytes(arenaKernel, at)),
    );
    const written = Promise.all(bodies).then((deflated) => {
      this.#compression = undefined;
      this.#write(deflated);
    });
    loop.track(written);
    return written;
  }

  #write(deflated: DeflatedBodies | undefined): void {
    const { arenaKernel, responder, meter } = this.#parts;
    const requests = this.#admitted;
    const records = this.#records;
    const count = this.#admittedCount;
    const bytes = this.#admittedBytes;
    this.#admittedCount = 0;
    this.#admittedBytes = 0;
    try {
      this.#stored.log.append(arenaKernel, records, deflated);
    } catch (error) {
      records.length = 0;
      this.#producers.endWrite(false);
      this.#deduplicator?.evict();
      for (const { call } of requests.splice(0)) responder.failed(call, error);
      for (const follow of this.#afterWrite.splice(0)) follow(error);
      this.#replica?.writeFailed(error);
      return;
    }
    this.#producers.endWrite(true);
    meter?.add(Count.appendedMessages, count);
    meter?.add(Count.appendedBytes, bytes);
    this.#producerCheckpoint.noteWritten(records.length, bytes);
    this.#deduplicator?.checkpoint.noteWritten(records.length, bytes);
    // The port reuses a request's slab once it is answered, so its record is read first.
    for (let index = 0; index < records.length; index++) {
      const recordAt = records[index] as number;
      const request = requests[index] as AppendRequest;
      this.#reader.noteAppended(arenaKernel, recordAt, request.firstOffset);
    }
    records.length = 0;
    this.#owner.dirtied();
    if (!this.#isPersisted && !this.#replica) this.#advanceTo(this.#stored.log.nextOffset);
    for (let index = 0; index < requests.length; index++) this.#answer(requests[index] as AppendRequest);
    requests.length = 0;
    if (this.#afterWrite.length > 0) for (const follow of this.#afterWrite.splice(0)) follow();
    this.#startCommit();
    if (bytes >= WRITE_AT_ONCE_BYTES) responder.publish();
  }

  /** What must end before a follower appends the leader's `records`, from index `from` on. */
  prepareForCopies(kernel: Kernel, records: readonly number[], from: number): Promise<void> | undefined {
    let isIdempotent = false;
    for (let index = from; index < records.length && !this.#producerCheckpoint.isKept; index++)
      isIdempotent ||= producerIdOf(kernel, records[index] as number) !== 0n;
    return this.#deduplicator?.reload() ?? this.#unreadyCheckpoint(isIdempotent)?.save();
  }

  /** Writes them as they are, and learns their producers and ids. */
  appendCopies(kernel: Kernel, records: readonly number[], bytes: number): void {
    const { loop, responder } = this.#parts;
    const { log } = this.#stored;
    const deduplicator = this.#deduplicator;
    log.appendCopies(kernel, records);
    this.#owner.dirtied();
    this.#producerCheckpoint.noteWritten(records.length, bytes);
    if (this.#producerCheckpoint.isKept) for (const at of records) this.#producers.note(kernel, at);
    if (deduplicator === undefined) return;
    const loading = deduplicator.reload();
    if (loading) loop.track(loading.catch((error) => responder.logDiskError(error)));
    deduplicator.checkpoint.noteWritten(records.length, bytes);
    for (const at of records)
      log.visitPlain(kernel, at, (plain, plainAt) => deduplicator.note(plain, plainAt));
    deduplicator.account();
  }

  /** With the log, these give another copy all that this one knows. A full disk may have left the real files behind. */
  repeatFiles(): RepeatFile[] {
    // Ids are learnt before their records are written, and once evicted they are known only from their file.
    const areIdsExact = this.#deduplicator?.isLoaded === true && this.#admitted.length === 0;
    return this.checkpoints.flatMap((checkpoint): RepeatFile[] => {
      if (!checkpoint.isKept) return [];
      const isInMemory = checkpoint === this.#producerCheckpoint || areIdsExact;
      const content = isInMemory ? checkpoint.encode() : this.#stored.readSideFile(checkpoint.name);
      return content ? [[checkpoint.name, content]] : [];
    });
  }

  /** Takes the leader's side files for its own, and reads the rest from the log. Nothing may be appended meanwhile. */
  async replaceRepeats(files: readonly RepeatFile[]): Promise<void> {
    await this.#deduplicator?.reload();
    await this.#stored.log.sync();
    for (const [name, content] of files) await this.#stored.writeSideFile(name, content);
    this.close();
    await this.restore();
    // A save of what it knew before may have been under way.
    for (const checkpoint of this.checkpoints) if (checkpoint.isKept) await checkpoint.save();
  }

  /** Calls `use` at the first moment when nothing is admitted and unwritten, with the failure of the write before. */
  readonly #whenWritten = <Outcome extends Promise<void> | undefined>(
    use: (failure?: unknown) => Outcome,
  ): Outcome | Promise<void> => {
    if (this.#admitted.length === 0) return use();
    return new Promise((resolve) => this.#afterWrite.push((failure) => resolve(use(failure))));
  };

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
    const loading = deduplicator?.reload();
    if (loading) return loading.then(() => this.append(request), refuse);
    const unready = this.#unreadyCheckpoint(isIdempotent);
    if (unready) return unready.save().then(() => this.append(request), refuse);

    const recordAt = this.#admit(request);
    if (recordAt < 0) return undefined;
    // Galgo's own producers are told when they have been forgotten.
    const former = request.format === FrameFormat.kafka ? this.#formerProducers : undefined;
    const inherited = isIdempotent ? (this.#replica?.leader?.inheritedProducers ?? former) : undefined;
    const recall = inherited?.recallFor(this.#producers, kernel, recordAt);
    if (recall === undefined) return this.#judge(request, recordAt, isIdempotent);
    const judge = (): Promise<void> | undefined =>
      deduplicator?.reload()?.then(judge, refuse) ?? this.#judge(request, recordAt, true);
    return this.#whenWritten((failure) =>
      failure === undefined ? recall().then(judge, refuse) : void refuse(failure),
    );
  }

  /** Queues an admitted record, or what is new in it. */
  #judge(request: AppendRequest, recordAt: number, isIdempotent: boolean): Promise<void> | undefined {
    const { arenaKernel: kernel, responder } = this.#parts;
    const deduplicator = this.#deduplicator;
    const refuse = (error: unknown) => responder.failed(request.call, error);
    // A verdict other than "new" may rest on admitted records, so it holds only if they are written.
    const conclude = (verdict: () => Promise<void> | undefined) =>
      this.#whenWritten((failure) => (failure === undefined ? verdict() : void refuse(failure)));
    let duplicates: readonly Duplicate[];
    try {
      const earlierOffset = isIdempotent ? this.#producers.earlierOffsetOf(kernel, recordAt) : undefined;
      if (earlierOffset !== undefined) {
        const removed = deduplicator?.removedFrom(kernel, recordAt, earlierOffset);
        return conclude(() => this.#answerRepeat(request, earlierOffset, removed));
      }
      duplicates = deduplicator?.filter(kernel, recordAt) ?? NO_DUPLICATES;
    } catch (error) {
      return conclude(() => void refuse(error));
    }
    if (recordSpan(kernel.view, recordAt) > 0) {
      listDuplicates(kernel.view, request, duplicates);
      if (isIdempotent) this.#producers.noteUnwritten(kernel, recordAt);
      this.#queue(request, recordAt);
      return undefined;
    }
    const answer = () => this.#answerRepeat(request, request.firstOffset, duplicates);
    if (!isIdempotent) return conclude(answer);
    return conclude(() => {
      // No record will tell a later start that the producer's sequence moved.
      this.#producers.note(kernel, recordAt);
      const saved = () => this.#replica?.leader?.tellRepeats();
      return this.#producerCheckpoint.save().then(saved).then(answer, refuse);
    });
  }

  /** One that must be saved before the next record is admitted. */
  #unreadyCheckpoint(isIdempotent: boolean): Checkpoint | undefined {
    const producers = this.#producerCheckpoint;
    if (producers.isAhead || (isIdempotent && !producers.isKept)) return producers;
    const ids = this.#deduplicator?.checkpoint;
    return ids && (ids.isAhead || !ids.isKept) ? ids : undefined;
  }

  /** What it repeats may still be waiting for its sync, so it is answered as a write is. */
  #answerRepeat(request: AppendRequest, firstOffset: number, duplicates = NO_DUPLICATES): undefined {
    request.firstOffset =
      duplicates.length === request.count ? (duplicates[0] as Duplicate).offset : firstOffset;
    listDuplicates(this.#parts.arenaKernel.view, request, duplicates);
    this.#answer(request);
    this.#startCommit();
  }

  #admit(request: AppendRequest): number {
    const { log } = this.#stored;
    const { format, startAt, endAt, count } = request;
    const firstOffset = log.nextOffset + this.#admittedCount;
    const { arenaKernel: kernel } = this.#parts;
    const time = log.nextTimestamp();
    const keys = this.#keyRules;
    const recordAt =
      format === FrameFormat.kafka
        ? this.#admitKafka(request, firstOffset, time)
        : kernel.admit(format, startAt, endAt, count, firstOffset, time, request.routingKeyBytes, keys);
    if (recordAt < 0) this.#parts.responder.failed(request.call, refusalError(recordAt));
    request.firstOffset = firstOffset;
    return recordAt;
  }

  #admitKafka(request: AppendRequest, firstOffset: number, time: number): number {
    const { arenaKernel: kernel, inflationTurns } = this.#parts;
    const admit = () =>
      admitKafkaBatch(kernel, request, firstOffset, time, this.#keyRules?.areRequired === true);
    return saysCompressed(kernel.view, request) ? inflationTurns.spend(admit) : admit();
  }

  #queue(request: AppendRequest, recordAt: number): void {
    const { arenaKernel: kernel, unwritten } = this.#parts;
    if (this.#admitted.length === 0) unwritten.push(this);
    this.#admitted.push(request);
    this.#records.push(recordAt);
    this.#admittedCount += recordSpan(kernel.view, recordAt);
    this.#admittedBytes += recordBytes(kernel, recordAt);
    if (this.#admittedBytes >= WRITE_AT_ONCE_BYTES) this.write();
  }

  #answer(request: AppendRequest): void {
    if (this.#replica) this.#replica.answerWhenCommitted(request);
    else if (this.#isPersisted) this.#commit.add(request);
    else this.#parts.responder.appended(request);
  }

  #startCommit(): void {
    if (this.#replica) this.#replica.leader?.changed();
    else this.#commit.start();
  }

  #advanceTo(endOffset: number): void {
    this.endOffset = Math.max(this.endOffset, endOffset);
    this.#owner.advanced();
  }
}

function keyRulesOf({ keyHeader, compaction }: PartitionSettings): KeyRules | undefined {
  if (keyHeader === undefined && compaction === undefined) return undefined;
  return { header: Buffer.from(keyHeader ?? ''), areRequired: compaction !== undefined };
}
