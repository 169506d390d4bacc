import { Kernel } from '../../kernel/kernel.js';
import type { Window } from '../messages.js';
import { Awaited, type Progress } from '../progress.js';
import { Pressure, type ShardSetup, ShardStatus, shardMemoryLayout } from '../setup.js';
import { RecordCache } from './cache.js';
import { ClientShares } from './client-shares.js';
import type { Compressor } from './compression/compressor.js';
import { FreshRecords } from './fresh-records.js';
import { ReplyPool } from './reply-pool.js';
import type { Chore, ShardLoop } from './shard-loop.js';

/** A partition that nobody polls for one or two of these gives up its window and its place in the cache. */
const IDLE_MS = 2000;
/** Copies in memory are served unchecked, which is allowed for a minute. This leaves time for a port's use of a window. */
const KEEP_COPIES_MS = 45_000;

export interface Reader {
  /** Called every so often. False if it has been idle, and has let go of everything. */
  tidy(): boolean;
  /** Gives up its window and its place in the cache, so that the next poll verifies what it reads. */
  dropCopies(): void;
}

/** What a shard's partitions share for reading: its memory, the cache, and their windows on the log. */
export class ReadMemory {
  readonly kernel: Kernel;
  readonly pool: ReplyPool;
  readonly cache: RecordCache;
  readonly shares: ClientShares;
  readonly fresh: FreshRecords;
  readonly compressor: Compressor;
  readonly #progress: Progress;
  readonly #status: Int32Array;
  /** By whatever keeps each, oldest first. */
  readonly #windows = new Map<object, Window>();
  readonly #activeReaders = new Set<Reader>();
  readonly #tidying: Chore;
  readonly #periodBytes: number;
  #hasReleased = false;
  #windowBytes = 0;
  #writtenBytes = 0;
  #copiesDroppedAtMs = 0;

  constructor(
    { memory, limits, status, ports, compressor }: ShardSetup & { readonly compressor: Compressor },
    loop: ShardLoop,
  ) {
    const { cacheAt, repliesAt } = shardMemoryLayout(limits, ports.length);
    this.compressor = compressor;
    this.kernel = new Kernel(memory);
    this.pool = new ReplyPool(repliesAt, limits.replyBytes);
    this.shares = new ClientShares(this.pool);
    this.fresh = new FreshRecords(loop.scheduler);
    this.#progress = loop.progress;
    this.#status = new Int32Array(status);
    this.cache = new RecordCache(this.kernel, cacheAt, limits.cacheBytes);
    this.#periodBytes = limits.warmBytes / 2;
    this.#tidying = loop.chore(IDLE_MS, () => this.#tidy(loop.scheduler.nowMs()));
  }

  #tidy(nowMs: number): void {
    const readers = this.#activeReaders;
    for (const reader of readers) if (!reader.tidy()) readers.delete(reader);
    if (readers.size > 0) this.#tidying.schedule();
    if (nowMs - this.#copiesDroppedAtMs < KEEP_COPIES_MS) return;
    this.#copiesDroppedAtMs = nowMs;
    for (const reader of readers) reader.dropCopies();
  }

  /** What was written in this period or the one before is taken to be in the page cache. */
  get writePeriod(): number {
    return Math.floor(this.#writtenBytes / this.#periodBytes);
  }

  /** The port has sent a reply, or is done with a window. */
  released(slabAt: number): void {
    this.pool.release(slabAt);
    this.#hasReleased = true;
    this.shares.noteReleased(slabAt);
  }

  /** Call it before looking at the ring for the last time; see `ShardLink.release`. */
  endRound(): void {
    this.pool.wakeWaiters();
    if (!this.pool.hasWaiters) this.#progress.endWait(Awaited.memory);
    else if (this.#hasReleased || !this.#progress.isWaiting(Awaited.memory))
      this.#progress.waitsFrom(Awaited.memory);
    this.#hasReleased = false;
    const waiting = this.shares.waitingCount > 0 ? Pressure.waiting : Pressure.none;
    const pressure = this.pool.isPressed ? Pressure.pressed : waiting;
    if (this.#status[ShardStatus.pressure] !== pressure)
      Atomics.store(this.#status, ShardStatus.pressure, pressure);
  }

  noteWritten(bytes: number): void {
    this.#writtenBytes += bytes;
  }

  activate(reader: Reader): void {
    this.#activeReaders.add(reader);
    this.#tidying.schedule();
  }

  windowOf(reader: object): Window | undefined {
    return this.#windows.get(reader);
  }

  keepWindow(reader: object, window: Window): void {
    this.pool.retain(window.slabAt);
    this.dropWindow(reader);
    this.#windows.set(reader, window);
    this.#windowBytes += window.endAt - window.slabAt;
    this.trimWindows(this.pool.capacityBytes / 4);
  }

  dropWindow(reader: object): void {
    const window = this.#windows.get(reader);
    if (window === undefined) return;
    this.#windows.delete(reader);
    this.#windowBytes -= window.endAt - window.slabAt;
    this.pool.release(window.slabAt);
  }

  /** True if any was dropped. */
  trimWindows(keptBytes: number): boolean {
    if (this.#windowBytes <= keptBytes) return false;
    for (const reader of this.#windows.keys()) {
      this.dropWindow(reader);
      if (this.#windowBytes <= keptBytes) break;
    }
    return true;
  }

  /** How far a reader in sequence should read ahead, so that every reader's window fits. */
  get readAheadBytes(): number {
    return Math.min(256 * 1024, this.pool.capacityBytes / 5 / this.#activeReaders.size);
  }
}
