import { readU64 } from '../../base/integers.js';
import { Count, type Meter } from '../../base/meter.js';
import type { Kernel } from '../../kernel/kernel.js';
import { BatchHeader, RecordHeader } from '../../kernel/layouts.js';
import { recordSpan } from '../../kernel/records.js';
import { LogError } from '../../log/errors.js';
import { isPacked, verifyStored } from '../../log/packed-record.js';
import type { PartitionLog, Span } from '../../log/partition-log.js';
import { recordsFrom } from '../../log/record-headers.js';
import { recordBytes } from '../../log/record-writer.js';
import { POLL_HEADROOM_BYTES } from '../../protocol/message-data.js';
import { nothingAt, type PollRequest, type Rendered, type Window } from '../messages.js';
import { MAX_WINDOW_REPLY_BYTES } from '../setup.js';
import { CachedTail } from './cache.js';
import type { Poll } from './poll.js';
import type { Reader, ReadMemory } from './read-memory.js';
import { Unpacking } from './unpacking.js';
import { type FileReply, readFrames, WholeRecords } from './whole-records.js';

/** In front of records read from disk, so that one can become a reply where it lies. */
const SPAN_HEADROOM_BYTES = POLL_HEADROOM_BYTES + BatchHeader.sizeBytes;
const MAX_SPANS_FOR_A_POLL = 64;

/** The reply's slab and the shared window are each held once, for the port to release. */
export interface Built extends Rendered {
  readonly shared?: Window | undefined;
  readonly frames?: FileReply['frames'] | undefined;
}

/** What one poll has read from disk, kept across its attempts. */
export class Reading {
  readonly windows: Window[] = [];
  /** Verified records that must be unpacked before a reply can take from them. */
  packed: Window | undefined;
  failure: unknown;
  /** That of its reader when it began. Windows of an earlier one serve no other poll. */
  era = 0;
  /** It has once left no room for its own reply, and now reads one window only. */
  isCramped = false;
}

/** Makes the replies to one partition's polls from the cache, its window or the disk. */
export class PartitionReader implements Reader {
  readonly #memory: ReadMemory;
  readonly #log: PartitionLog;
  readonly #partitionId: number;
  readonly #meter: Meter | undefined;
  readonly #tail: CachedTail;
  readonly #whole: WholeRecords;
  /** That of the poll under way, which takes it along if it has to wait for the disk. */
  #reading = new Reading();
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
    this.#log = log;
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
    this.#tail.clear();
    this.#memory.dropWindow(this);
    return false;
  }

  /** Compaction has removed messages that the cache and the window may still hold. */
  forget(): void {
    this.#era += 1;
    this.#tail.clear();
    this.#memory.dropWindow(this);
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
        this.#release(this.#reading);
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
        this.#reading = new Reading();
      } else {
        this.#release(this.#reading);
      }
    }
  }

  /** Its frames stay in their file only if a lent socket can take them from there, and no commit must follow the read. */
  #buildWhole(poll: PollRequest, offset: number, count: number, limitBytes: number): Built | undefined {
    const { kernel, pool } = this.#memory;
    const staysInFile = poll.template !== 0 && !poll.autoCommit;
    if (!this.#isWarm(offset) || (!staysInFile && this.#tail.find(offset) >= 0)) return undefined;
    const maxBytes = Math.min(poll.maxBytes, limitBytes, pool.shareBytes);
    const reply = this.#whole.reply(poll.format, offset, count, maxBytes);
    if (reply === undefined) return undefined;
    this.#servedUpTo = reply.nextOffset;
    this.#meter?.add(Count.cacheMisses, 1);
    if (staysInFile) return reply;
    try {
      readFrames(reply, kernel.bytes);
    } catch (error) {
      pool.release(reply.slabAt);
      throw error;
    }
    return { ...reply, frames: undefined };
  }

  /** Lets go of what the poll has read. */
  abandon(poll: Poll): void {
    if (poll.reading) this.#release(poll.reading);
    poll.reading = undefined;
  }

  #release(reading: Reading): void {
    reading.failure = undefined;
    reading.isCramped = false;
    this.#dropPacked(reading);
    for (let window = reading.windows.pop(); window; window = reading.windows.pop()) {
      this.#memory.pool.release(window.slabAt);
    }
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

  #measure(startAt: number, endAt: number): boolean {
    this.#runs.push(startAt, endAt);
    return this.#memory.kernel.addRecords(startAt, endAt);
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
  #load(
    startOffset: number,
    offset: number,
    totalCount: number,
    maxBytes: number,
  ): Window | Promise<void> | undefined {
    const { kernel, pool, readAheadBytes } = this.#memory;
    const reading = this.#reading;
    if (kernel.replyCount > 0 && this.#hasReadEnough(reading)) return undefined;
    let slabAt = -1;
    try {
      if (reading.failure) throw reading.failure;
      // The log measures in offsets. Those to come are taken to have as many gaps as those so far.
      const count = Math.ceil(
        ((totalCount - kernel.replyCount) * (offset - startOffset + 1)) / (kernel.replyCount + 1),
      );
      const isInSequence =
        startOffset === this.#servedUpTo ||
        (startOffset > this.#servedUpTo && startOffset <= this.#sharedUpTo);
      const wantedBytes = maxBytes - kernel.replyBytes;
      const aheadBytes = isInSequence ? readAheadBytes : 0;
      if (reading.packed && covers(reading.packed, offset)) {
        return this.#unpack(reading.packed, offset, count, wantedBytes, aheadBytes);
      }
      this.#dropPacked(reading);
      if (offset < this.#log.firstOffset) {
        const window = this.#loadFetched(offset);
        return window && window === reading.packed
          ? this.#unpack(window, offset, count, wantedBytes, 0)
          : window;
      }
      let span = this.#log.locate(offset, count, wantedBytes) as Span;
      if (isInSequence && span.bytes <= Math.min(MAX_WINDOW_REPLY_BYTES, readAheadBytes / 2)) {
        span = this.#log.locate(offset, Infinity, readAheadBytes) as Span;
      }
      slabAt = this.#allocate(SPAN_HEADROOM_BYTES + span.bytes);
      if (slabAt < 0) return undefined;
      if (!this.#isWarm(offset)) return this.#loadInBackground(reading, span, slabAt, offset);
      this.#log.read(span, kernel.bytes, slabAt + SPAN_HEADROOM_BYTES);
      const window = this.#verify(reading, span, slabAt, offset);
      slabAt = -1;
      return window === reading.packed
        ? this.#unpack(window, offset, count, wantedBytes, aheadBytes)
        : window;
    } catch (error) {
      if (slabAt >= 0) pool.release(slabAt);
      if (error instanceof LogError && kernel.replyCount > 0) return undefined;
      throw error;
    }
  }

  /** A poll that filled the pool with what it read would wait for ever for room for its reply. */
  #hasReadEnough({ windows, isCramped }: Reading): boolean {
    if (isCramped) return true;
    let bytes = 0;
    for (const { slabAt, endAt } of windows) bytes += endAt - slabAt;
    return windows.length >= MAX_SPANS_FOR_A_POLL || bytes >= this.#memory.pool.capacityBytes / 4;
  }

  /** Old data may take the disk a while, and writers must not wait for that. */
  async #loadInBackground(reading: Reading, span: Span, slabAt: number, offset: number): Promise<void> {
    try {
      await this.#log.readInBackground(span, this.#memory.kernel.bytes, slabAt + SPAN_HEADROOM_BYTES);
      this.#verify(reading, span, slabAt, offset);
    } catch (error) {
      this.#memory.pool.release(slabAt);
      // A segment that retention took meanwhile is no fault: the next attempt starts after it.
      if (!span.segment.isRemoved) reading.failure = error;
    }
  }

  #loadFetched(offset: number): Window | undefined {
    const { kernel, pool } = this.#memory;
    const records = this.#fetched && recordsFrom(this.#fetched, offset);
    const slabAt = records ? this.#allocate(SPAN_HEADROOM_BYTES + records.length) : -1;
    if (records === undefined || slabAt < 0) return undefined;
    const startAt = slabAt + SPAN_HEADROOM_BYTES;
    const endAt = startAt + records.length;
    kernel.bytes.set(records, startAt);
    for (let at = startAt; at < endAt; at += recordBytes(kernel, at)) {
      if (verifyStored(kernel, at)) continue;
      pool.release(slabAt);
      throw new LogError('DAMAGED', `The archive's copy of the messages from offset ${offset} is damaged.`);
    }
    return this.#addWindow(this.#reading, slabAt, startAt, endAt);
  }

  #isWarm(offset: number): boolean {
    const age = this.#memory.writePeriod - this.#period;
    return age <= 1 && offset >= (age === 0 ? this.#earlierPeriodOffset : this.#periodOffset);
  }

  #verify(reading: Reading, span: Span, slabAt: number, offset: number): Window {
    const { kernel } = this.#memory;
    const { startAt, endAt } = this.#log.checkSpan(kernel, span, slabAt + SPAN_HEADROOM_BYTES, offset);
    return this.#addWindow(reading, slabAt, startAt, endAt);
  }

  #addWindow(reading: Reading, slabAt: number, startAt: number, endAt: number): Window {
    const { kernel } = this.#memory;
    const firstOffset = readU64(kernel.view, startAt + RecordHeader.firstOffsetAt);
    let nextOffset = firstOffset;
    let hasPacked = false;
    for (let at = startAt; at < endAt; at += recordBytes(kernel, at)) {
      nextOffset += recordSpan(kernel.view, at);
      hasPacked ||= isPacked(kernel, at);
    }
    const window = { slabAt, startAt, endAt, firstOffset, nextOffset };
    if (hasPacked) reading.packed = window;
    else reading.windows.push(window);
    return window;
  }

  /** Trades `packed` for a window of plain records. Undefined if there is no memory. */
  #unpack(packed: Window, offset: number, count: number, wantedBytes: number, aheadBytes: number) {
    const { kernel, pool, compressor } = this.#memory;
    const reading = this.#reading;
    const unpacking = new Unpacking(kernel, packed, {
      offset,
      endOffset: offset + count,
      wantedBytes,
      aheadBytes,
    });
    let { slabAt, startAt } = packed;
    if (unpacking.fitsInPlace) {
      reading.packed = undefined;
    } else {
      unpacking.copyOut();
      this.#dropPacked(reading);
      slabAt = this.#allocate(SPAN_HEADROOM_BYTES + unpacking.plainBytes);
      if (slabAt < 0) return undefined;
      startAt = slabAt + SPAN_HEADROOM_BYTES;
    }
    try {
      const window = unpacking.writeTo(slabAt, startAt, this.#log, compressor);
      if (window instanceof Promise) return this.#awaitInflated(reading, slabAt, window);
      reading.windows.push(window);
      return window;
    } catch (error) {
      pool.release(slabAt);
      throw error;
    }
  }

  async #awaitInflated(reading: Reading, slabAt: number, window: Promise<Window>): Promise<void> {
    try {
      reading.windows.push(await window);
    } catch (error) {
      this.#memory.pool.release(slabAt);
      reading.failure = error;
    }
  }

  #dropPacked(reading: Reading): void {
    if (reading.packed) this.#memory.pool.release(reading.packed.slabAt);
    reading.packed = undefined;
  }

  #allocate(bytes: number): number {
    const { pool } = this.#memory;
    let ownsOverflow = false;
    for (const { slabAt } of this.#reading.windows) ownsOverflow ||= pool.isOverflow(slabAt);
    return pool.allocate(bytes, ownsOverflow);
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

    const slabAt = this.#allocate(POLL_HEADROOM_BYTES + bytes);
    if (slabAt < 0) return undefined;
    const startAt = slabAt + POLL_HEADROOM_BYTES;
    kernel.beginReply(poll.format, this.#partitionId, offset, count, bytes, startAt);
    for (let run = 0; run < runs.length; run += 2)
      kernel.addRecords(runs[run] as number, runs[run + 1] as number);
    this.#servedUpTo = nextOffset;
    const shared = window && this.#keep(window, poll, bytes);
    return { count, firstOffset, nextOffset, slabAt, startAt, endAt: startAt + bytes, shared };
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

function covers(window: Window, offset: number): boolean {
  return offset >= window.firstOffset && offset < window.nextOffset;
}
