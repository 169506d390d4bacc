import { Count, type Meter } from '../../base/meter.js';
import type { Kernel } from '../../kernel/kernel.js';
import { LogError } from '../../log/errors.js';
import type { PartitionLog } from '../../log/partition-log.js';
import { recordBytes } from '../../log/record-writer.js';
import { POLL_HEADROOM_BYTES } from '../../protocol/message-data.js';
import { nothingAt, type PollRequest, type Rendered, type Window } from '../messages.js';
import { MAX_WINDOW_REPLY_BYTES } from '../setup.js';
import { CachedTail } from './cache.js';
import { InflatedBatches, LastConversion } from './conversions.js';
import type { Poll } from './poll.js';
import type { Reader, ReadMemory } from './read-memory.js';
import { covers, Reading } from './reading.js';
import { WholeRecords } from './whole-records.js';
import { type Loaded, WindowLoader } from './window-loader.js';

/** The reply's slab and the shared window are each held once, for the port to release. */
export interface Built extends Rendered {
  readonly shared?: Window | undefined;
}

/** Makes the replies to one partition's polls from the cache, its window or the disk. */
export class PartitionReader implements Reader {
  readonly #memory: ReadMemory;
  readonly #loader: WindowLoader;
  readonly #partitionId: number;
  readonly #meter: Meter | undefined;
  readonly #tail: CachedTail;
  readonly #whole: WholeRecords;
  #inflated: InflatedBatches | undefined;
  #conversion: LastConversion | undefined;
  /** That of the poll under way, which takes it along if it has to wait for the disk. */
  #reading: Reading;
  /** Records that the archive sent for the poll under way. */
  #fetched: Uint8Array | undefined;
  /** That of the poll under way: what follows is not yet for readers. */
  #endOffset = 0;
  /** Start and end of each run of records that the reply takes from. */
  readonly #runs: number[] = [];
  #lastWindow: Window | undefined;
  #servedUpTo = -1;
  /** The port may have served this far from the window that was last shared with it. */
  #sharedUpTo = -1;
  /** Rises whenever segments are rewritten. */
  #era = 0;
  #activity: 'idle' | 'quiet' | 'polled' = 'idle';
  #period = -Infinity;
  #periodOffset = Infinity;
  #earlierPeriodOffset = Infinity;

  constructor(memory: ReadMemory, log: PartitionLog, partitionId: number, meter: Meter | undefined) {
    this.#memory = memory;
    this.#meter = meter;
    this.#loader = new WindowLoader(memory, log);
    this.#reading = new Reading(memory.pool);
    this.#partitionId = partitionId;
    this.#tail = new CachedTail(memory.cache);
    this.#whole = new WholeRecords(memory, log, partitionId);
  }

  /** Records go into the cache only while someone reads the partition: the copy is wasted otherwise. */
  noteAppended(source: Kernel, at: number, firstOffset: number): void {
    const bytes = recordBytes(source, at);
    if (this.#activity !== 'idle') this.#tail.add(source.bytes, at, bytes, firstOffset);
    this.#whole.noteAppended(source, at, firstOffset);
    this.#memory.noteWritten(bytes);
    const period = this.#memory.writePeriod;
    if (period === this.#period) return;
    this.#earlierPeriodOffset = period === this.#period + 1 ? this.#periodOffset : firstOffset;
    this.#periodOffset = firstOffset;
    this.#period = period;
  }

  notePolled(): void {
    if (this.#activity === 'idle') this.#memory.activate(this);
    this.#activity = 'polled';
  }

  tidy(): boolean {
    this.#tail.trim();
    if (this.#activity === 'polled') {
      this.#activity = 'quiet';
      return true;
    }
    this.#activity = 'idle';
    this.dropCopies();
    return false;
  }

  dropCopies(): void {
    this.#tail.clear();
    this.#memory.dropWindow(this);
    if (this.#inflated) this.#memory.dropWindow(this.#inflated);
    if (this.#conversion) this.#memory.dropWindow(this.#conversion);
  }

  /** Compaction has removed messages that the cache and the window may still hold. */
  forget(): void {
    this.#era += 1;
    this.dropCopies();
  }

  /**
   * The reply for up to `count` messages from `offset`, which is in the log, and below `endOffset`. One without
   * messages may have passed a gap, after which there can be more. A promise means: call again once it resolves.
   * Undefined means: call again when the pool has freed something.
   */
  build(
    poll: Poll,
    offset: number,
    count: number,
    endOffset: number,
    limitBytes: number,
  ): Built | Promise<void> | undefined {
    if (this.#whole.mayHave(offset, count) && poll.reading === undefined) {
      const whole = this.#buildWhole(poll.request, offset, count, limitBytes);
      if (whole) return whole;
    }
    this.#fetched = poll.fetched?.records;
    this.#endOffset = endOffset;
    this.#reading.era = this.#era;
    this.#reading = poll.reading ?? this.#reading;
    poll.reading = undefined;
    let outcome: Built | Promise<void> | undefined;
    try {
      outcome = this.#attempt(poll.request, offset, count, limitBytes);
      if (outcome === undefined && this.#memory.trimWindows(0)) {
        outcome = this.#attempt(poll.request, offset, count, limitBytes);
      }
      if (outcome === undefined) {
        // What it had read may have lain in its own way, and then no release would come to wake it.
        this.#reading.release();
        this.#reading.isCramped = true;
        if (this.#memory.pool.usedBytes === 0)
          outcome = this.#attempt(poll.request, offset, count, limitBytes);
      }
      const source = this.#reading.windows.length > 0 ? Count.cacheMisses : Count.cacheHits;
      if (outcome && !(outcome instanceof Promise)) this.#meter?.add(source, 1);
      return outcome;
    } finally {
      this.#fetched = undefined;
      if (outcome instanceof Promise) {
        poll.reading = this.#reading;
        this.#reading = new Reading(this.#memory.pool);
      } else {
        this.#reading.release();
      }
    }
  }

  #buildWhole(poll: PollRequest, offset: number, count: number, limitBytes: number): Built | undefined {
    if (!this.#isWarm(offset) || this.#tail.find(offset) >= 0) return undefined;
    const maxBytes = Math.min(poll.maxBytes, limitBytes, this.#memory.pool.shareBytes);
    const reply = this.#whole.reply(poll.format, offset, count, maxBytes);
    if (reply === undefined) return undefined;
    this.#servedUpTo = reply.nextOffset;
    this.#meter?.add(Count.cacheMisses, 1);
    return reply;
  }

  /** Lets go of what the poll has read. */
  abandon(poll: Poll): void {
    poll.reading?.release();
    poll.reading = undefined;
  }

  #attempt(poll: PollRequest, offset: number, count: number, limitBytes: number) {
    const { kernel, pool } = this.#memory;
    const maxBytes = Math.min(poll.maxBytes, limitBytes, pool.shareBytes);
    this.#runs.length = 0;
    this.#lastWindow = undefined;
    kernel.beginReply(poll.format, this.#partitionId, offset, count, maxBytes, 0, this.#endOffset);
    for (let wantsMore = true; wantsMore; ) {
      const next = kernel.scannedOffset;
      const cached = this.#tail.find(next);
      if (cached >= 0) {
        this.#measureCached(cached);
        break;
      }
      const window = this.#windowWith(next) ?? this.#load(offset, next, count, maxBytes);
      if (window instanceof Promise) return window;
      if (window === undefined) break;
      this.#lastWindow = window;
      // A window of nothing but a gap is let go before the next is read.
      wantsMore = this.#measure(window.startAt, window.endAt) && kernel.replyCount > 0;
    }
    if (kernel.replyCount === 0)
      return kernel.scannedOffset > offset ? nothingAt(kernel.scannedOffset) : undefined;
    if (kernel.replyBytes > poll.maxBytes && !poll.mayExceed) return nothingAt(offset);
    return this.#render(poll, offset, kernel.replyCount, kernel.replyBytes);
  }

  /** True if the reply wants more. */
  #measure(startAt: number, endAt: number): boolean {
    const { kernel } = this.#memory;
    for (let at = startAt; at < endAt; ) {
      this.#runs.push(at, endAt);
      if (kernel.addRecords(at, endAt)) return true;
      const { compressedAt } = kernel;
      if (compressedAt === 0) return false;
      this.#inflated ??= new InflatedBatches(this.#memory);
      const window = this.#inflated.windowOf(this.#reading, compressedAt);
      if (window === undefined || !this.#measure(window.startAt, window.endAt)) return false;
      at = compressedAt + recordBytes(kernel, compressedAt);
    }
    return true;
  }

  #measureCached(firstIndex: number): void {
    for (let index = firstIndex; index < this.#tail.count; index++) {
      const at = this.#tail.positionOf(index);
      if (!this.#measure(at, at + recordBytes(this.#memory.kernel, at))) return;
    }
  }

  #windowWith(offset: number): Window | undefined {
    for (const window of this.#reading.windows) if (covers(window, offset)) return window;
    const kept = this.#memory.windowOf(this);
    return kept && covers(kept, offset) ? kept : undefined;
  }

  /** Undefined if there is no memory, or if the reply should end before a fault that the next poll will meet. */
  #load(startOffset: number, offset: number, totalCount: number, maxBytes: number): Loaded {
    const { kernel, readAheadBytes } = this.#memory;
    const reading = this.#reading;
    if (kernel.replyCount > 0 && reading.hasReadEnough) return undefined;
    try {
      if (reading.failure) throw reading.failure;
      // The log measures in offsets. Those to come are taken to have as many gaps as those so far.
      const count = Math.ceil(
        ((totalCount - kernel.replyCount) * (offset - startOffset + 1)) / (kernel.replyCount + 1),
      );
      const isInSequence =
        startOffset === this.#servedUpTo ||
        (startOffset > this.#servedUpTo && startOffset <= this.#sharedUpTo);
      const appetite = {
        offset,
        endOffset: offset + count,
        wantedBytes: maxBytes - kernel.replyBytes,
        aheadBytes: isInSequence ? readAheadBytes : 0,
      };
      return this.#loader.load(reading, appetite, this.#isWarm(offset), this.#fetched);
    } catch (error) {
      if (error instanceof LogError && kernel.replyCount > 0) return undefined;
      throw error;
    }
  }

  #isWarm(offset: number): boolean {
    const age = this.#memory.writePeriod - this.#period;
    return age <= 1 && offset >= (age === 0 ? this.#earlierPeriodOffset : this.#periodOffset);
  }

  #render(poll: PollRequest, offset: number, count: number, bytes: number): Built | undefined {
    const { kernel, pool } = this.#memory;
    const runs = this.#runs;
    const window = this.#lastWindow;
    const { replyFirstOffset: firstOffset, replyNextOffset: nextOffset } = kernel;
    if (window && runs.length === 2 && this.#canReplyInPlace(poll, window, kernel.scannedOffset, bytes)) {
      kernel.beginReply(poll.format, this.#partitionId, offset, count, bytes, 0);
      const startAt = kernel.replyInPlace(window.startAt);
      pool.retain(window.slabAt);
      this.#servedUpTo = nextOffset;
      return {
        count,
        firstOffset,
        nextOffset,
        slabAt: window.slabAt,
        startAt,
        endAt: startAt + bytes,
        shared: undefined,
      };
    }

    const slabAt = this.#reading.allocate(POLL_HEADROOM_BYTES + bytes);
    if (slabAt < 0) return undefined;
    const startAt = slabAt + POLL_HEADROOM_BYTES;
    if (window === undefined && kernel.replyCrossesProtocols)
      this.#convertOnce(poll, offset, count, {
        slabAt,
        startAt,
        endAt: startAt + bytes,
        firstOffset,
        nextOffset,
      });
    else this.#writeRuns(poll, offset, count, startAt, bytes);
    this.#servedUpTo = nextOffset;
    const shared = window && this.#keep(window, poll, bytes);
    if (this.#reading.era === this.#era) this.#inflated?.keepLast(this.#reading);
    return { count, firstOffset, nextOffset, slabAt, startAt, endAt: startAt + bytes, shared };
  }

  #writeRuns({ format }: PollRequest, offset: number, count: number, startAt: number, bytes: number): void {
    const { kernel } = this.#memory;
    const runs = this.#runs;
    kernel.beginReply(format, this.#partitionId, offset, count, bytes, startAt);
    for (let run = 0; run < runs.length; run += 2)
      kernel.addRecords(runs[run] as number, runs[run + 1] as number);
  }

  /** For a reply that comes all from the cache. */
  #convertOnce(poll: PollRequest, offset: number, count: number, reply: Window): void {
    this.#conversion ??= new LastConversion(this.#memory);
    if (this.#conversion.copyTo(reply, poll.format)) return;
    this.#writeRuns(poll, offset, count, reply.startAt, reply.endAt - reply.startAt);
    this.#conversion.keep(reply, poll.format);
  }

  /** It spoils the record and holds its whole slab, so the reply must be most of a record that nobody shares. */
  #canReplyInPlace(poll: PollRequest, window: Window, endOffset: number, bytes: number): boolean {
    const { kernel } = this.#memory;
    return (
      window === this.#reading.windows[0] &&
      endOffset === window.nextOffset &&
      window.startAt + recordBytes(kernel, window.startAt) === window.endAt &&
      kernel.canSlice(window.startAt, poll.format) &&
      bytes * 2 > window.endAt - window.slabAt
    );
  }

  /** Keeps a window that has more for the next poll, and returns it if the port could serve that poll. */
  #keep(window: Window, poll: PollRequest, replyBytes: number): Window | undefined {
    const memory = this.#memory;
    const leftCount = window.nextOffset - this.#servedUpTo;
    if (leftCount <= 0 || this.#reading.era !== this.#era || memory.pool.isOverflow(window.slabAt))
      return undefined;
    const isShared =
      poll.strategy === 'offset' &&
      !poll.autoCommit &&
      leftCount >= poll.count &&
      replyBytes <= MAX_WINDOW_REPLY_BYTES;
    if (isShared) memory.pool.retain(window.slabAt);
    this.#sharedUpTo = isShared ? window.nextOffset : -1;
    if (memory.windowOf(this) !== window) memory.keepWindow(this, window);
    return isShared ? window : undefined;
  }
}
