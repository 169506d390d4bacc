import { BoundedMap } from '../../base/bounded-map.js';
import { readU64 } from '../../base/integers.js';
import { RecordHeader } from '../../kernel/layouts.js';
import { recordBytes } from '../../log/record-writer.js';
import type { EpochStart } from '../../protocol/epochs.js';
import { POLL_HEADROOM_BYTES, type PolledMessages, type SentMessages } from '../../protocol/message-data.js';
import type { Inbox } from '../../ring/mailbox.js';
import type { Timer } from '../../ring/scheduler.js';
import type { EpochEnd, NamedOffset, NamedOffsets } from '../kafka-positions.js';
import {
  type Control,
  type OffsetAction,
  type PartitionControl,
  putAppend,
  putOffsetControl,
  putPoll,
  type Rendered,
  RequestKind,
  takeRendered,
  takeSharedWindow,
  type Window,
} from '../messages.js';
import type {
  Appended,
  ArchiveUpkeep,
  CompactionFigures,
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
import { MAX_WINDOW_REPLY_BYTES, Stat } from '../setup.js';
import type { PollListener, ShardLink } from './link.js';
import type { WindowHolder } from './shared-windows.js';
import { ANSWERED, type Watcher, watcherOf } from './watcher.js';

/** From this size a shard is woken at once, to work while the port reads other sockets. */
const WAKE_AT_ONCE_BYTES = 64 * 1024;
export const MAX_NAMED_KEYS = 1024;

/** What the partitions of one port share. */
export interface PartitionHost {
  readonly links: readonly ShardLink[];
  readonly stats: Float64Array;
  readonly maxPollBytes: number;
}

/** A partition as a port sees it: each call becomes a message to the shard that owns it. */
export class RemotePartition implements Partition, WindowHolder {
  readonly placement: Placement;
  readonly opened: Promise<Recovered | undefined>;
  readonly link: ShardLink;
  readonly handle: number;
  readonly watcher: Watcher;
  readonly #host: PartitionHost;
  readonly #partitionId: number;
  readonly #statsAt: number;
  readonly #onDestroyed: () => void;
  #isDestroyed = false;
  /** The consumers whose names the shard has been told. */
  #namedKeys: BoundedMap<number, true> | undefined;
  #window: Window | undefined;
  /** As it was before the window was read. If it has risen since, the window's offsets may name other messages. */
  #windowCloseCount = 0;
  /** The record in the window where the last poll began. */
  #cursorAt = 0;
  /** This port's calls under way that remove messages. Its later polls must not pass them by way of a window. */
  #removalCount = 0;

  constructor(
    host: PartitionHost,
    spec: PartitionSpec,
    placement: Placement,
    opening: Control,
    onDestroyed = () => {},
  ) {
    this.#host = host;
    this.placement = placement;
    this.link = host.links[placement.shard] as ShardLink;
    this.handle = placement.handle;
    this.watcher = watcherOf(this.link);
    this.#partitionId = spec.partitionId;
    this.#statsAt = placement.row * Stat.rowLength;
    this.#onDestroyed = onDestroyed;
    // The shard logs a failed recovery, and fails each later call with it.
    this.opened = this.link.control<Recovered>(opening).catch(() => undefined);
  }

  get arena(): Buffer {
    return this.link.arenaBytes;
  }

  get firstOffset(): number {
    return this.#stat(Stat.firstOffset);
  }

  get nextOffset(): number {
    return this.#stat(Stat.nextOffset);
  }

  get sizeBytes(): number {
    return this.#stat(Stat.sizeBytes);
  }

  get segmentCount(): number {
    return this.#stat(Stat.segmentCount);
  }

  get messageCount(): number {
    return Math.max(0, this.nextOffset - this.firstOffset - this.#stat(Stat.gapCount));
  }

  get leaderEpoch(): number {
    return this.#stat(Stat.leaderEpoch);
  }

  epochEnd(leaderEpoch: number): Promise<EpochEnd | undefined> {
    return this.#control({ action: 'epochEnd', leaderEpoch });
  }

  offsetAtProducerTime(timestamp: number): Promise<number> {
    return this.#control({ action: 'offsetAtProducerTime', timestamp });
  }

  async countFrom(offset: number): Promise<number> {
    if (offset <= this.firstOffset) return this.messageCount;
    const offsetCount = Math.max(0, this.nextOffset - offset);
    if (offsetCount === 0 || this.#stat(Stat.gapCount) === 0) return offsetCount;
    return this.#control({ action: 'countFrom', offset });
  }

  #stat(column: number): number {
    return this.#isDestroyed ? 0 : (this.#host.stats[this.#statsAt + column] as number);
  }

  append(messages: SentMessages, clientId: number, listener: Listener<Appended>): void {
    const link = this.link;
    const template = listener.lendSocket?.() ?? 0;
    putAppend(link.out, link.register(listener), this.handle, clientId, messages, template);
    link.sent(template !== 0);
    if (messages.endAt - messages.startAt >= WAKE_AT_ONCE_BYTES) link.wake();
  }

  poll(query: PollQuery, bounds: PollBounds, listener: Listener<PolledMessages>, mayExceed = true): HeldPoll {
    const messages = this.#window && this.#readWindow(this.#window, query, bounds);
    if (messages) {
      listener.succeed(messages);
      return ANSWERED;
    }
    const poll = new RemotePoll(this, listener, bounds.waitMs, this.#stat(Stat.closeCount));
    const template = listener.lendSocket?.() ?? 0;
    putPoll(this.link.out, poll.call, this.handle, query, bounds, mayExceed, template);
    this.link.sent(template !== 0);
    return poll;
  }

  /** Answers a small poll without waking the shard, if the window holds all that it asks for. */
  #readWindow(window: Window, query: PollQuery, { count, maxBytes }: PollBounds): PolledMessages | undefined {
    const offset = query.value;
    if (query.strategy !== 'offset' || query.autoCommit || count === 0) return undefined;
    if (offset < window.firstOffset || offset + count > window.nextOffset) return undefined;
    if (offset < this.firstOffset || offset + count > this.nextOffset) return undefined;
    if (this.#stat(Stat.closeCount) !== this.#windowCloseCount) return undefined;

    const { kernel, windowReplies } = this.link;
    const recordAt = this.#seek(window, offset);
    const limitBytes = Math.min(maxBytes, this.#host.maxPollBytes, MAX_WINDOW_REPLY_BYTES);
    kernel.beginReply(query.format, this.#partitionId, offset, count, limitBytes, 0, this.nextOffset);
    kernel.addRecords(recordAt, window.endAt);
    const bytes = kernel.replyBytes;
    if (kernel.replyCount < count || bytes > limitBytes) return undefined;
    const slabAt = windowReplies.allocate(POLL_HEADROOM_BYTES + bytes);
    if (slabAt < 0) return undefined;

    const startAt = slabAt + POLL_HEADROOM_BYTES;
    kernel.beginReply(query.format, this.#partitionId, offset, count, limitBytes, startAt);
    kernel.addRecords(recordAt, window.endAt);
    const { replyFirstOffset: firstOffset, replyNextOffset: nextOffset } = kernel;
    const rendered = { count, firstOffset, nextOffset, slabAt, startAt, endAt: startAt + bytes };
    this.link.noteWindowPoll(count, bytes);
    return new SlabMessages(this.link, rendered, this.nextOffset, false);
  }

  /** The record that holds `offset`. A window may have a thousand, and a reader in sequence wants the next. */
  #seek(window: Window, offset: number): number {
    const { kernel } = this.link;
    const firstOffsetOf = (at: number) => readU64(kernel.view, at + RecordHeader.firstOffsetAt);
    let at = firstOffsetOf(this.#cursorAt) <= offset ? this.#cursorAt : window.startAt;
    while (firstOffsetOf(at) + kernel.view.getUint32(at + RecordHeader.spanAt, true) <= offset)
      at += recordBytes(kernel, at);
    this.#cursorAt = at;
    return at;
  }

  keepWindow(window: Window, closeCount: number): void {
    this.releaseWindow();
    this.#cursorAt = window.startAt;
    this.#window = window;
    this.#windowCloseCount = closeCount;
    this.link.windows.add(this, window.endAt - window.slabAt);
    if (this.#removalCount > 0 || this.#isDestroyed) this.releaseWindow();
  }

  releaseWindow(): void {
    const window = this.#window;
    if (window === undefined) return;
    this.#window = undefined;
    this.link.release(window.slabAt);
    this.link.windows.remove(this, window.endAt - window.slabAt);
  }

  storedOffset(consumerKey: number): Promise<number | undefined> {
    return this.#controlOffset('storedOffset', consumerKey, 0);
  }

  storeOffset(consumerKey: number, offset: number, checkRange: boolean, generation = 0): Promise<void> {
    return this.#controlOffset('storeOffset', consumerKey, generation, offset, Number(checkRange));
  }

  position(consumerKey: number, known: readonly EpochStart[]): ReturnType<Partition['position']> {
    return this.#control({ action: 'position', consumerKey, generation: 0, known });
  }

  commit(consumerKey: number, nextOffset: number, epoch: number, generation = 0): Promise<void> {
    return this.#controlOffset('commit', consumerKey, generation, nextOffset, epoch);
  }

  storeNamedOffset(consumerKey: number, offset: NamedOffset, generation = 0): Promise<void> {
    return this.#control({ action: 'storeNamedOffset', consumerKey, generation, offset });
  }

  namedOffsets(consumerKey: number, endKey: number): Promise<NamedOffsets> {
    return this.#control({ action: 'namedOffsets', consumerKey, generation: 0, endKey });
  }

  deleteOffset(consumerKey: number, generation = 0): Promise<boolean> {
    return this.#controlOffset('deleteOffset', consumerKey, generation);
  }

  nameConsumer(key: number, name: string): void {
    this.#namedKeys ??= new BoundedMap(MAX_NAMED_KEYS);
    if (this.#namedKeys.get(key)) return;
    this.#namedKeys.set(key, true);
    // The commit that follows fails for the same reason, and says so.
    this.#control({ action: 'nameConsumer', key, name }).catch(() => this.#namedKeys?.delete(key));
  }

  configure(settings: PartitionSettings): Promise<void> {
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

  deleteBefore(offset: number): Promise<void> {
    return this.#remove({ action: 'deleteBefore', offset });
  }

  shrinkTo(maxBytes: number): Promise<void> {
    return this.#control({ action: 'shrinkTo', maxBytes });
  }

  truncate(offset: number): Promise<void> {
    return this.#remove({ action: 'truncate', offset });
  }

  compact(): Promise<CompactionFigures> {
    // Or the port would expect its answer at any moment, and wait for it on the spot.
    this.link.countHeld(1);
    return this.#control<CompactionFigures>({ action: 'compact' }).finally(() => this.link.countHeld(-1));
  }

  keepArchiveUp(upkeep: ArchiveUpkeep): Promise<void> {
    return this.#control({ action: 'keepArchiveUp', upkeep });
  }

  async destroy(): Promise<void> {
    if (this.#isDestroyed) return;
    await this.#remove({ action: 'destroy' });
    this.detach();
  }

  protected detach(): void {
    if (this.#isDestroyed) return;
    this.#isDestroyed = true;
    this.releaseWindow();
    this.#onDestroyed();
  }

  async #remove(control: PartitionControl): Promise<void> {
    this.#removalCount += 1;
    this.releaseWindow();
    try {
      await this.#control(control);
    } finally {
      this.#removalCount -= 1;
    }
  }

  #controlOffset<T>(
    action: OffsetAction,
    consumerKey: number,
    generation: number,
    offset = 0,
    detail = 0,
  ): Promise<T> {
    const { link, handle } = this;
    return new Promise((succeed, fail) => {
      const call = link.register({ succeed, fail });
      putOffsetControl(link.out, call, handle, action, consumerKey, generation, offset, detail);
      link.sent();
    });
  }

  #control<T = undefined>(control: PartitionControl): Promise<T> {
    return this.link.control({ action: 'partition', handle: this.handle, control });
  }
}

/** One that the coordinator opens, configures and destroys, by its own port. */
export class AttachedPartition extends RemotePartition {
  constructor(host: PartitionHost, spec: PartitionSpec, placement: Placement) {
    super(host, spec, placement, {
      action: 'partition',
      handle: placement.handle,
      control: { action: 'attach' },
    });
  }

  override async configure(): Promise<void> {}

  override async destroy(): Promise<void> {
    this.detach();
  }
}

class RemotePoll implements PollListener, HeldPoll {
  readonly call: number;
  readonly #partition: RemotePartition;
  readonly #listener: Listener<PolledMessages>;
  readonly #closeCount: number;
  #timer: Timer | undefined;

  constructor(
    partition: RemotePartition,
    listener: Listener<PolledMessages>,
    waitMs: number,
    closeCount: number,
  ) {
    this.#closeCount = closeCount;
    this.#partition = partition;
    this.#listener = listener;
    this.call = partition.link.register(this);
    if (waitMs <= 0) return;
    partition.link.countHeld(1);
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
    this.#partition.link.countHeld(-1);
    return true;
  }

  succeed(inbox: Inbox): void {
    this.#stopTimer();
    const messages = new SlabMessages(this.#partition.link, takeRendered(inbox), inbox.take(), true);
    const window = takeSharedWindow(inbox);
    if (window) this.#partition.keepWindow(window, this.#closeCount);
    this.#listener.succeed(messages);
  }

  fail(error: unknown): void {
    this.#stopTimer();
    this.#listener.fail(error);
  }
}

class SlabMessages implements PolledMessages {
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
    this.nextOffset = rendered.nextOffset;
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
    else this.#link.windowReplies.free(slabAt, this.endAt - slabAt);
  }
}
