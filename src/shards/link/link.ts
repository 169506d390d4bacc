import assert from 'node:assert';
import { Count, Meter, Timing } from '../../base/meter.js';
import { Kernel, scratchOfThread } from '../../kernel/kernel.js';
import type { Report } from '../../log/disk.js';
import { BrokerError } from '../../protocol/errors.js';
import { Doorbell } from '../../ring/doorbell.js';
import { Inbox, Outbox } from '../../ring/mailbox.js';
import { ringDepthBytes } from '../../ring/ring.js';
import type { Scheduler } from '../../ring/scheduler.js';
import { Slabs } from '../../ring/slabs.js';
import {
  type Control,
  type Failure,
  ReplyKind,
  RequestKind,
  takeCounts,
  takeDeduplicated,
} from '../messages.js';
import type { Listener } from '../partitions.js';
import {
  CallCount,
  type LinkMemory,
  type PortSetup,
  Pressure,
  type ShardMemory,
  ShardStatus,
  shardMemoryLayout,
} from '../setup.js';
import { CallTimer } from './call-timer.js';
import { SharedWindows } from './shared-windows.js';

/** Of a shard's reply memory. It is the share by which the shard sizes its read-ahead, so that every reader's window fits. */
const WINDOWS_SHARE = 1 / 5;

export const STOPPING = 'The broker is stopping.';

/** A poll's listener hears the inbox, which stands at the rest of the reply. */
export type PollListener = Listener<Inbox>;

export interface LinkOwner {
  /** Something was put on the link's ring. */
  hasWork(isLent: boolean): void;
  readonly report: Report;
  readonly scheduler: Scheduler;
}

/** A port's end of one shard: two rings, and the calls that the shard has yet to answer. */
export class ShardLink {
  readonly out: Outbox;
  readonly scheduler: Scheduler;
  /** Over the shard's memory. */
  readonly kernel: Kernel;
  /** For the replies that the port makes from windows. */
  readonly windowReplies: Slabs;
  readonly windows: SharedWindows;
  /** Hears a `FromShard`, with the inbox at the rest of it. */
  onReplication: ((subject: number, inbox: Inbox) => void) | undefined;

  readonly #owner: LinkOwner;
  readonly #meter: Meter;
  readonly #arena: WebAssembly.Memory;
  readonly #requests: SharedArrayBuffer;
  readonly #inbox: Inbox;
  readonly #bell: Doorbell;
  readonly #status: Int32Array;
  readonly #counts: Int32Array;
  /** Undefined if nothing is counted. */
  readonly #timer: CallTimer | undefined;
  readonly #listeners: (Listener<unknown> | undefined)[] = [];
  readonly #freeCalls: number[] = [];
  #hasNews = false;
  /** Why calls fail, once they do. */
  #ending: string | undefined;

  constructor(
    { index, portCount, limits, arena, shards, windowBytes }: PortSetup,
    shardIndex: number,
    owner: LinkOwner,
  ) {
    const { windowRepliesAt, windowRepliesBytes } = shardMemoryLayout(limits, portCount);
    const shard = shards[shardIndex] as ShardMemory & LinkMemory;
    const totalBytes = new Int32Array(windowBytes).subarray(shardIndex);
    this.windows = new SharedWindows(totalBytes, limits.replyBytes * WINDOWS_SHARE, owner.scheduler);
    this.#owner = owner;
    this.#arena = arena;
    this.scheduler = owner.scheduler;
    this.#meter = new Meter(shard.linkMeter);
    this.#timer = limits.isCounting === false ? undefined : new CallTimer(this.#meter);
    this.#requests = shard.requests;
    this.out = new Outbox(shard.requests);
    this.#inbox = new Inbox(shard.replies);
    this.#bell = new Doorbell(shard.shardBell);
    this.#status = new Int32Array(shard.status);
    this.#counts = new Int32Array(shard.callCounts);
    this.kernel = new Kernel(shard.memory, scratchOfThread(index + 1));
    this.windowReplies = new Slabs(windowRepliesAt + index * windowRepliesBytes, windowRepliesBytes);
  }

  get arenaBytes(): Buffer {
    return Buffer.from(this.#arena.buffer);
  }

  /** Whether a call is under way that does not wait for messages. */
  get expectsReply(): boolean {
    return (this.#counts[CallCount.all] as number) > (this.#counts[CallCount.held] as number);
  }

  /** Whether the shard has yet to take a call from the ring. */
  get hasUntakenCalls(): boolean {
    return this.#counts[CallCount.all] !== 0 && (this.out.isCongested || ringDepthBytes(this.#requests) > 0);
  }

  /** The shard's end counts as a reply to every call. */
  get hasReplies(): boolean {
    return !this.#ending && (!this.#inbox.isEmpty || this.#hasShardEnded);
  }

  get #hasShardEnded(): boolean {
    return Atomics.load(this.#status, ShardStatus.hasEnded) !== 0;
  }

  get isSpinning(): boolean {
    return this.#bell.isSpinning;
  }

  get isPressed(): boolean {
    return Atomics.load(this.#status, ShardStatus.pressure) === Pressure.pressed;
  }

  /** Numbers a call. Put its request on `out`, then call `sent`. */
  register<T>(listener: Listener<T>): number {
    const call = this.#freeCalls.pop() ?? this.#listeners.length;
    this.#listeners[call] = listener as Listener<unknown>;
    this.#count(CallCount.all, 1);
    this.#timer?.start(call);
    return call;
  }

  /** A call has begun, or ceased, to wait for messages. */
  countHeld(change: 1 | -1): void {
    this.#count(CallCount.held, change);
  }

  #count(cell: number, change: number): void {
    this.#counts[cell] = (this.#counts[cell] as number) + change;
  }

  /** A poll was answered from a window, so the shard never saw it. */
  noteWindowPoll(count: number, bytes: number): void {
    if (this.#timer === undefined) return;
    this.#meter.add(Count.cacheHits, 1);
    this.#meter.add(Count.polledMessages, count);
    this.#meter.add(Count.polledBytes, bytes);
  }

  /** `isLent` says that the shard may answer the client by itself, and not wake us. */
  sent(isLent = false): void {
    this.out.publish();
    this.#hasNews = true;
    if (this.#ending) this.end(this.#ending);
    else this.#owner.hasWork(isLent && !this.out.isCongested);
  }

  get hasEnded(): boolean {
    return this.#ending !== undefined;
  }

  /** A message that needs no answer. */
  tell(kind: number, subject: number): void {
    if (this.#ending) return;
    this.out.begin(2).put(kind).put(subject);
    this.sent();
  }

  /** A call that may wait for long is cancelled by whoever holds it. */
  dropClient(clientId: number): void {
    if (this.#ending || !this.expectsReply) return;
    this.out.begin(3).put(RequestKind.clientLeft).put(0).put(clientId);
    this.sent();
  }

  /** A shard that is parked needs the slab only under pressure, so otherwise it sleeps on. */
  release(slabAt: number): void {
    if (this.#ending) return;
    this.out.begin(2).put(RequestKind.release).put(slabAt);
    // We publish and then load the flag; the shard stores the flag and then looks at the ring.
    this.out.publish();
    if (Atomics.load(this.#status, ShardStatus.pressure) !== Pressure.none || this.out.isCongested)
      this.sent();
  }

  control<T = undefined>(control: Control): Promise<T> {
    return new Promise((succeed, fail) => {
      this.out.putWithValue(RequestKind.control, this.register({ succeed, fail }), control);
      this.sent();
    });
  }

  wake(): void {
    this.#timer?.endRun();
    if (this.out.isCongested) this.out.publish();
    else if (!this.#hasNews) return;
    this.#hasNews = false;
    this.#bell.ring();
  }

  /** Hands over up to `limit` replies. */
  drain(limit: number): void {
    const inbox = this.#inbox;
    if (!this.hasReplies) return;
    // The shard's last replies were published before its end was, so an inbox that is still empty stays so.
    if (inbox.isEmpty) {
      this.end(STOPPING);
      return;
    }
    for (let left = limit; left > 0 && inbox.next(); left--) this.#deliver(inbox.take(), inbox.take() | 0);
    if (inbox.release()) this.#bell.ring();
  }

  #deliver(kind: number, call: number): void {
    const inbox = this.#inbox;
    if (kind === ReplyKind.report) {
      this.#owner.report(...(inbox.takeValue() as Parameters<Report>));
      return;
    }
    if (kind === ReplyKind.replication) {
      this.onReplication?.(call, inbox);
      return;
    }
    if (kind === ReplyKind.held) {
      this.#timer?.forget(call);
      return;
    }
    const listener = this.#listeners[call];
    assert(listener, 'a shard answered a call twice');
    this.#listeners[call] = undefined;
    this.#freeCalls.push(call);
    this.#count(CallCount.all, -1);
    const writtenAtMs = kind === ReplyKind.appended || kind === ReplyKind.polled ? inbox.take() : 0;
    if (kind === ReplyKind.appended) this.#timer?.finish(call, Timing.send, writtenAtMs);
    else if (kind === ReplyKind.polled) this.#timer?.finish(call, Timing.poll, writtenAtMs);
    if (kind === ReplyKind.appended) listener.succeed(inbox.take());
    else if (kind === ReplyKind.polled) listener.succeed(inbox);
    else if (kind === ReplyKind.deduplicated) listener.succeed(takeDeduplicated(inbox, this.#arena));
    else if (kind === ReplyKind.counts) listener.succeed(takeCounts(inbox));
    else if (kind === ReplyKind.value) listener.succeed(inbox.takeValue());
    else {
      const { code, message } = inbox.takeValue() as Failure;
      listener.fail(new BrokerError(code, message));
    }
  }

  /** Fails the calls under way, and all later ones. */
  end(reason: string): void {
    this.#ending ??= reason;
    this.#freeCalls.length = 0;
    this.#counts[CallCount.all] = 0;
    for (const listener of this.#listeners.splice(0)) listener?.fail(new BrokerError('internal', reason));
  }
}
