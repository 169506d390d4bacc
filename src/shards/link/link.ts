import assert from 'node:assert';
import { Count, Meter, Timing } from '../../base/meter.js';
import { Kernel, scratchOfThread } from '../../kernel/kernel.js';
import type { Report } from '../../log/disk.js';
import { BrokerError } from '../../protocol/errors.js';
import { createDoorbell, Doorbell } from '../../ring/doorbell.js';
import { Inbox, Outbox } from '../../ring/mailbox.js';
import { createRing } from '../../ring/ring.js';
import type { Scheduler } from '../../ring/scheduler.js';
import { Slabs } from '../../ring/slabs.js';
import { type Control, type Failure, ReplyKind, RequestKind } from '../messages.js';
import type { Listener } from '../partitions.js';
import { createProgress, Progress } from '../progress.js';
import { ACCEPTOR_REPLY_BYTES, Hunger, type ShardSetup, shardMemoryLayout } from '../setup.js';
import { HELD_NOTICE } from '../worker/responder.js';
import { CallTimer } from './call-timer.js';
import type { ShardThread, Threads } from './threads.js';

/** A poll's listener hears the inbox, which stands at the rest of the reply. */
export type PollListener = Listener<Inbox>;

export interface LinkOwner {
  /** Something was put on the link's ring. */
  hasWork(isLent: boolean): void;
  report: Report;
  died(error: Error): void;
}

type CommonSetup = Pick<
  ShardSetup,
  'index' | 'limits' | 'arena' | 'memory' | 'acceptorBell' | 'figures' | 'loans'
>;

/** The acceptor's end of one shard: its thread, its two rings, and the calls that it has yet to answer. */
export class ShardLink {
  readonly index: number;
  readonly out: Outbox;
  readonly scheduler: Scheduler;
  readonly progress: Progress;
  /** Over the shard's memory. */
  readonly kernel: Kernel;
  /** Where requests lie. */
  readonly arena: WebAssembly.Memory;
  readonly acceptorSlabs: Slabs;
  readonly rings: Pick<ShardSetup, 'requests' | 'replies'>;
  /** What the shard counts, and what this thread counts for it. */
  readonly shardMeter = new Meter();
  readonly acceptorMeter = new Meter();
  partitionCount = 0;
  /** Calls under way, and those of them that may wait for long. */
  callCount = 0;
  heldCount = 0;

  readonly #owner: LinkOwner;
  readonly #inbox: Inbox;
  readonly #bell: Doorbell;
  readonly #hunger: Int32Array;
  readonly #thread: ShardThread;
  /** Undefined if nothing is counted. */
  readonly #timer: CallTimer | undefined;
  readonly #listeners: (Listener<unknown> | undefined)[] = [];
  readonly #freeCalls: number[] = [];
  #hasNews = false;
  #ending: Error | undefined;

  constructor(common: CommonSetup, threads: Threads, owner: LinkOwner) {
    const layout = shardMemoryLayout(common.limits);
    const { isCounting = true } = common.limits;
    const setup: ShardSetup = {
      ...common,
      requests: createRing(threads.ringWords),
      replies: createRing(threads.ringWords),
      shardBell: createDoorbell(),
      hunger: new SharedArrayBuffer(4),
      progress: createProgress(),
      meter: isCounting ? this.shardMeter.buffer : undefined,
    };
    this.index = common.index;
    this.rings = setup;
    this.arena = common.arena;
    this.scheduler = threads.scheduler;
    this.progress = new Progress(setup.progress, threads.scheduler);
    this.#timer = isCounting ? new CallTimer() : undefined;
    this.#owner = owner;
    this.out = new Outbox(setup.requests);
    this.#inbox = new Inbox(setup.replies);
    this.#bell = new Doorbell(setup.shardBell);
    this.#hunger = new Int32Array(setup.hunger);
    this.kernel = new Kernel(setup.memory, scratchOfThread(1));
    this.acceptorSlabs = new Slabs(layout.acceptorAt, ACCEPTOR_REPLY_BYTES);
    this.#thread = threads.start(setup, (cause) => {
      if (this.#ending) return;
      const error = new Error(`Shard ${common.index} died: ${cause.message}`, { cause });
      this.#end(error);
      owner.died(error);
    });
  }

  get hasReplies(): boolean {
    return !this.#inbox.isEmpty;
  }

  get isSpinning(): boolean {
    return this.#bell.isSpinning;
  }

  get isPressed(): boolean {
    return Atomics.load(this.#hunger, 0) === Hunger.pressed;
  }

  /** Numbers a call. Put its request on `out`, then call `sent`. */
  register<T>(listener: Listener<T>, meter: Meter): number {
    const call = this.#freeCalls.pop() ?? this.#listeners.length;
    this.#listeners[call] = listener as Listener<unknown>;
    this.callCount += 1;
    this.#timer?.start(call, meter);
    return call;
  }

  /** A poll was answered from a lent window, so the shard never saw it. */
  noteWindowPoll(meter: Meter, count: number, bytes: number): void {
    if (this.#timer === undefined) return;
    meter.add(Count.cacheHits, 1);
    meter.add(Count.polledMessages, count);
    meter.add(Count.polledBytes, bytes);
  }

  /** `isLent` says that the shard may answer the client by itself, and not wake us. */
  sent(isLent = false): void {
    this.out.publish();
    this.#hasNews = true;
    if (this.#ending) this.#end(this.#ending);
    else this.#owner.hasWork(isLent && !this.out.isCongested);
  }

  /** A message that needs no answer. */
  tell(kind: number, subject: number): void {
    if (this.#ending) return;
    this.out.begin(2).put(kind).put(subject);
    this.sent();
  }

  /** A call that may wait for long is cancelled by whoever holds it. */
  dropClient(clientId: number): void {
    if (this.#ending || this.callCount === this.heldCount) return;
    this.out.begin(3).put(RequestKind.clientLeft).put(0).put(clientId);
    this.sent();
  }

  /** A shard that is parked needs the slab only if it is hungry, so otherwise it sleeps on. */
  release(slabAt: number): void {
    if (this.#ending) return;
    this.out.begin(2).put(RequestKind.release).put(slabAt);
    // We publish and then load the flag; the shard stores the flag and then looks at the ring.
    this.out.publish();
    if (Atomics.load(this.#hunger, 0) !== Hunger.none || this.out.isCongested) this.sent();
  }

  begin<T>(control: Control, listener: Listener<T>): number {
    const call = this.register(listener, this.acceptorMeter);
    this.out.putWithValue(RequestKind.control, call, control);
    this.sent();
    return call;
  }

  control<T = undefined>(control: Control): Promise<T> {
    return new Promise((succeed, fail) => this.begin(control, { succeed, fail }));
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
    if (inbox.isEmpty || this.#ending) return;
    for (let left = limit; left > 0 && inbox.next(); left--) this.#deliver(inbox.take(), inbox.take() | 0);
    if (inbox.release()) this.#bell.ring();
  }

  #deliver(kind: number, call: number): void {
    const inbox = this.#inbox;
    if (kind === ReplyKind.report) {
      this.#owner.report(...(inbox.takeValue() as Parameters<Report>));
      return;
    }
    if (kind === HELD_NOTICE) {
      this.#timer?.forget(call);
      return;
    }
    const listener = this.#listeners[call];
    assert(listener, 'a shard answered a call twice');
    this.#listeners[call] = undefined;
    this.#freeCalls.push(call);
    this.callCount -= 1;
    const writtenAtMs = kind === ReplyKind.appended || kind === ReplyKind.polled ? inbox.take() : 0;
    if (kind === ReplyKind.appended) this.#timer?.finish(call, Timing.send, writtenAtMs);
    else if (kind === ReplyKind.polled) this.#timer?.finish(call, Timing.poll, writtenAtMs);
    if (kind === ReplyKind.appended) listener.succeed(inbox.take());
    else if (kind === ReplyKind.polled) listener.succeed(inbox);
    else if (kind === ReplyKind.value) listener.succeed(inbox.takeValue());
    else {
      const { code, message } = inbox.takeValue() as Failure;
      listener.fail(new BrokerError(code, message));
    }
  }

  /** Syncs and closes the shard's partitions, then ends its thread. */
  async stop(): Promise<void> {
    try {
      if (!this.#ending) await this.control({ action: 'stop' });
    } finally {
      this.#end(new Error('The broker is stopping.'));
      await this.#thread.terminate();
    }
  }

  #end(reason: Error): void {
    this.#ending ??= reason;
    this.#freeCalls.length = 0;
    this.callCount = 0;
    for (const listener of this.#listeners.splice(0))
      listener?.fail(new BrokerError('internal', reason.message));
  }
}
