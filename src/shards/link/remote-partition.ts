import { readU64 } from '../../base/integers.js';
import { Meter } from '../../base/meter.js';
import { RecordHeader } from '../../kernel/layouts.js';
import { recordBytes } from '../../log/record-writer.js';
import type { EpochStart } from '../../protocol/epochs.js';
import { POLL_HEADROOM_BYTES, type PolledMessages, type SentMessages } from '../../protocol/message-data.js';
import type { Inbox } from '../../ring/mailbox.js';
import type { Timer } from '../../ring/scheduler.js';
import {
  type Deduplicated,
  DuplicateEntry,
  type PartitionControl,
  putAppend,
  putPoll,
  type Rendered,
  RequestKind,
  takeLentWindow,
  takeRendered,
  type Window,
} from '../messages.js';
import type {
  Appended,
  ArchiveUpkeep,
  HeldPoll,
  Listener,
  Partition,
  PartitionSettings,
  PartitionSpec,
  Placement,
  PollBounds,
  PollQuery,
  Recovered,
} from '../partitions.js';
import { Figure, MAX_WINDOW_REPLY_BYTES } from '../setup.js';
import type { PollListener, ShardLink } from './link.js';

/** From this size a shard is woken at once, to work while the acceptor reads other sockets. */
const WAKE_AT_ONCE_BYTES = 64 * 1024;
const ANSWERED: HeldPoll = { cancel() {} };

export interface PartitionOwner {
  readonly figures: Float64Array;
  readonly maxPollBytes: number;
  /** The partition holds a window, until it is told to `returnWindow`. */
  borrowed(partition: RemotePartition, window: Window): void;
  returned(partition: RemotePartition, window: Window): void;
  destroyed(partition: RemotePartition): void;
}

/** A partition as the acceptor's thread sees it: each call becomes a message to the shard that owns it. */
export class RemotePartition implements Partition {
  readonly opened: Promise<Recovered | undefined>;
  readonly link: ShardLink;
  readonly isScratch: boolean;
  /** Where the acceptor counts its calls. */
  readonly meter: Meter;
  /** Negative once the partition is destroyed, as its number is then given to another. */
  handle: number;
  readonly #owner: PartitionOwner;
  readonly #partitionId: number;
  #deduplicates: boolean;
  #window: Window | undefined;
  /** The record in the window where the last poll began. */
  #cursorAt = 0;
  /** Calls under way that remove messages. A window that is older than one of them must not be used. */
  #removalCount = 0;

  constructor(owner: PartitionOwner, link: ShardLink, handle: number, spec: PartitionSpec) {
    this.#owner = owner;
    this.link = link;
    this.isScratch = spec.scratchPath !== undefined;
    this.meter = this.isScratch ? new Meter() : link.acceptorMeter;
    this.handle = handle;
    this.#partitionId = spec.partitionId;
    this.#deduplicates = spec.settings.deduplicate;
    // The shard logs a failed recovery, and fails each later call with it.
    this.opened = link.control<Recovered>({ action: 'open', handle, spec }).catch(() => undefined);
  }

  get placement(): Placement {
    return { shard: this.link.index, handle: this.handle };
  }

  get firstOffset(): number {
    return this.#figure(Figure.firstOffset);
  }

  get nextOffset(): number {
    return this.#figure(Figure.nextOffset);
  }

  get sizeBytes(): number {
    return this.#figure(Figure.sizeBytes);
  }

  get segmentCount(): number {
    return this.#figure(Figure.segmentCount);
  }

  #figure(column: number): number {
    return this.handle < 0 ? 0 : (this.#owner.figures[this.handle * Figure.rowLength + column] as number);
  }

  append(messages: SentMessages, clientId: number, listener: Listener<Appended>): void {
    const link = this.link;
    const form = listener.lendSocket?.() ?? 0;
    const hearer = this.#deduplicates ? this.#withDuplicates(listener, messages) : listener;
    putAppend(
      link.out,
      link.register(hearer as Listener<number>, this.meter),
      this.handle,
      clientId,
      messages,
      form,
    );
    link.sent(form !== 0);
    if (messages.endAt - messages.startAt >= WAKE_AT_ONCE_BYTES) link.wake();
  }

  #withDuplicates(listener: Listener<Appended>, { endAt }: SentMessages): Listener<number | Deduplicated> {
    const succeed = (outcome: number | Deduplicated) => {
      if (typeof outcome === 'number') return listener.succeed(outcome);
      const { indexAt, offsetAt, sizeBytes } = DuplicateEntry;
      const { firstOffset, duplicateCount } = outcome;
      const list = new DataView(this.link.arena.buffer, endAt - duplicateCount * sizeBytes);
      const duplicates = Array.from({ length: duplicateCount }, (_, number) => ({
        index: list.getFloat64(number * sizeBytes + indexAt, true),
        offset: list.getFloat64(number * sizeBytes + offsetAt, true),
      }));
      listener.succeed({ firstOffset, duplicates });
    };
    return { succeed, fail: (error) => listener.fail(error) };
  }

  poll(query: PollQuery, bounds: PollBounds, listener: Listener<PolledMessages>, mayExceed = true): HeldPoll {
    const messages = this.#window && this.#readWindow(this.#window, query, bounds);
    if (messages) {
      listener.succeed(messages);
      return ANSWERED;
    }
    const poll = new RemotePoll(this, listener, bounds.waitMs);
    const form = listener.lendSocket?.() ?? 0;
    putPoll(this.link.out, poll.call, this.handle, query, bounds, mayExceed, form);
    this.link.sent(form !== 0);
    return poll;
  }

  /** Answers a small poll without waking the shard, if the window holds all that it asks for. */
  #readWindow(window: Window, query: PollQuery, { count, maxBytes }: PollBounds): PolledMessages | undefined {
    const offset = query.value;
    if (query.strategy !== 'offset' || query.autoCommit || count === 0) return undefined;
    if (offset < window.firstOffset || offset + count > window.nextOffset) return undefined;
    if (offset < this.firstOffset || offset + count > this.nextOffset) return undefined;

    const { kernel, acceptorSlabs } = this.link;
    const recordAt = this.#seek(window, offset);
    const limitBytes = Math.min(maxBytes, this.#owner.maxPollBytes, MAX_WINDOW_REPLY_BYTES);
    kernel.beginReply(query.format, this.#partitionId, offset, count, limitBytes, 0);
    kernel.addRecords(recordAt, window.endAt);
    const bytes = kernel.replyBytes;
    if (kernel.replyCount < count || bytes > limitBytes) return undefined;
    const slabAt = acceptorSlabs.allocate(POLL_HEADROOM_BYTES + bytes);
    if (slabAt < 0) return undefined;

    const startAt = slabAt + POLL_HEADROOM_BYTES;
    kernel.beginReply(query.format, this.#partitionId, offset, count, limitBytes, startAt);
    kernel.addRecords(recordAt, window.endAt);
    const rendered = { count, firstOffset: offset, slabAt, startAt, endAt: startAt + bytes };
    this.link.noteWindowPoll(this.meter, count, bytes);
    return new BorrowedMessages(this.link, rendered, this.nextOffset, false);
  }

  /** The record that holds `offset`. A window may have a thousand, and a reader in sequence wants the next. */
  #seek(window: Window, offset: number): number {
    const { kernel } = this.link;
    const firstOffsetOf = (at: number) => readU64(kernel.view, at + RecordHeader.firstOffsetAt);
    let at = firstOffsetOf(this.#cursorAt) <= offset ? this.#cursorAt : window.startAt;
    while (firstOffsetOf(at) + kernel.view.getUint32(at + RecordHeader.countAt, true) <= offset)
      at += recordBytes(kernel, at);
    this.#cursorAt = at;
    return at;
  }

  keepWindow(window: Window): void {
    this.returnWindow();
    this.#cursorAt = window.startAt;
    this.#window = window;
    this.#owner.borrowed(this, window);
    if (this.#removalCount > 0) this.returnWindow();
  }

  returnWindow(): void {
    const window = this.#window;
    if (window === undefined) return;
    this.#window = undefined;
    this.link.release(window.slabAt);
    this.#owner.returned(this, window);
  }

  storedOffset(consumerKey: number): Promise<number | undefined> {
    return this.#control({ action: 'storedOffset', consumerKey });
  }

  storeOffset(consumerKey: number, offset: number, checkRange: boolean): Promise<void> {
    return this.#control({ action: 'storeOffset', consumerKey, offset, checkRange });
  }

  position(consumerKey: number, known: readonly EpochStart[]): ReturnType<Partition['position']> {
    return this.#control({ action: 'position', consumerKey, known });
  }

  commit(consumerKey: number, nextOffset: number, epoch: number): Promise<void> {
    return this.#control({ action: 'commit', consumerKey, nextOffset, epoch });
  }

  deleteOffset(consumerKey: number): Promise<boolean> {
    return this.#control({ action: 'deleteOffset', consumerKey });
  }

  configure(settings: PartitionSettings): Promise<void> {
    this.#deduplicates = settings.deduplicate;
    return this.#control({ action: 'configure', settings });
  }

  flush(): Promise<void> {
    return this.#control({ action: 'flush' });
  }

  purge(): Promise<void> {
    return this.#remove({ action: 'purge' });
  }

  deleteSegments(count: number): Promise<void> {
    return this.#remove({ action: 'deleteSegments', count });
  }

  shrinkTo(maxBytes: number): Promise<void> {
    return this.#control({ action: 'shrinkTo', maxBytes });
  }

  truncate(offset: number): Promise<void> {
    return this.#remove({ action: 'truncate', offset });
  }

  keepArchiveUp(upkeep: ArchiveUpkeep): Promise<void> {
    return this.#control({ action: 'keepArchiveUp', upkeep });
  }

  async destroy(): Promise<void> {
    if (this.handle < 0) return;
    await this.#remove({ action: 'destroy' });
    if (this.handle >= 0) this.#owner.destroyed(this);
    this.handle = -1;
  }

  async #remove(control: PartitionControl): Promise<void> {
    this.#removalCount += 1;
    this.returnWindow();
    try {
      await this.#control(control);
    } finally {
      this.#removalCount -= 1;
    }
  }

  #control<T = undefined>(control: PartitionControl): Promise<T> {
    return this.link.control({ action: 'partition', handle: this.handle, control });
  }
}

class RemotePoll implements PollListener, HeldPoll {
  readonly call: number;
  readonly #partition: RemotePartition;
  readonly #listener: Listener<PolledMessages>;
  #timer: Timer | undefined;

  constructor(partition: RemotePartition, listener: Listener<PolledMessages>, waitMs: number) {
    this.#partition = partition;
    this.#listener = listener;
    this.call = partition.link.register(this, partition.meter);
    if (waitMs <= 0) return;
    partition.link.heldCount += 1;
    this.#timer = partition.link.scheduler.setTimeout(() => this.#finishWait(RequestKind.endWait), waitMs);
  }

  cancel(): void {
    this.#finishWait(RequestKind.cancelWait);
  }

  #finishWait(kind: number): void {
    if (this.#stopTimer()) this.#partition.link.tell(kind, this.call);
  }

  #stopTimer(): boolean {
    if (this.#timer === undefined) return false;
    this.#partition.link.scheduler.clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#partition.link.heldCount -= 1;
    return true;
  }

  succeed(inbox: Inbox): void {
    this.#stopTimer();
    const messages = new BorrowedMessages(this.#partition.link, takeRendered(inbox), inbox.take(), true);
    const window = takeLentWindow(inbox);
    if (window) this.#partition.keepWindow(window);
    this.#listener.succeed(messages);
  }

  fail(error: unknown): void {
    this.#stopTimer();
    this.#listener.fail(error);
  }
}

class BorrowedMessages implements PolledMessages {
  readonly count: number;
  readonly firstOffset: number;
  readonly nextOffset: number;
  readonly currentOffset: number;
  readonly bytes: Buffer;
  readonly startAt: number;
  readonly endAt: number;
  readonly #link: ShardLink;
  readonly #isFromShard: boolean;
  #slabAt: number;

  constructor(link: ShardLink, rendered: Rendered, endOffset: number, isFromShard: boolean) {
    this.count = rendered.count;
    this.firstOffset = rendered.firstOffset;
    this.nextOffset = rendered.firstOffset + rendered.count;
    this.currentOffset = Math.max(0, endOffset - 1);
    this.bytes = link.kernel.bytes;
    this.startAt = rendered.startAt;
    this.endAt = rendered.endAt;
    this.#link = link;
    this.#isFromShard = isFromShard;
    this.#slabAt = rendered.slabAt;
  }

  release(): void {
    const slabAt = this.#slabAt;
    if (slabAt === 0) return;
    this.#slabAt = 0;
    if (this.#isFromShard) this.#link.release(slabAt);
    else this.#link.acceptorSlabs.free(slabAt, this.endAt - slabAt);
  }
}
