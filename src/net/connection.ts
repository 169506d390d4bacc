import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import type { Kernel } from '../kernel/kernel.js';
import { BrokerError } from '../protocol/errors.js';
import type { BufferBudget } from './buffer-budget.js';
import type { Channel, ChannelOwner } from './channel.js';
import { FrameAssembler, type FrameSink } from './frame-assembler.js';
import { ReplyWriter } from './reply-writer.js';
import type { RequestMemory } from './request-memory.js';
import { type LoanMemory, SocketLoan } from './socket-loan.js';
import { type Pressure, Watchdog } from './watchdog.js';

/** A connection is not read while it has this much under way. A held poll weighs nothing. */
export const MAX_WEIGHT = 1024;
/** Nor is it read while its unsent replies take this much memory. */
const ALLOWANCE_BYTES = 192 * 1024;
/** The same before login, and for everyone while the buffers' budget is short. */
const SHORT_ALLOWANCE_BYTES = 8 * 1024;
/** Closing on unread input resets the socket, which can take the last replies with it. */
export const LINGER_MS = 1000;

export interface ConnectionHost {
  readonly memory: RequestMemory;
  readonly loans: LoanMemory;
  readonly buffers: BufferBudget;
  readonly limits: Config['limits'];
  /** While true, no connection may start a request. */
  readonly isCongested: boolean;
  beginRead(): void;
  endRead(): void;
  /** Calls `catchUp` soon, outside any read. */
  schedule(connection: ServerConnection): void;
  whenUncongested(connection: ServerConnection): void;
  log(level: keyof Logger & ('debug' | 'warn'), address: string, message: string): void;
  closed(connection: ServerConnection): void;
}

/** One request, from its frame to its reply, as its connection keeps track of it. */
export abstract class PendingCall {
  cancel: (() => void) | undefined = undefined;
  /** A send's frame, which stays in the arena until the outcome. */
  frameAt = 0;
  frameBytes = 0;
  /** Its share of what one connection may have under way. */
  weight = 0;
  /** Not zero if the socket was lent for its reply. */
  template = 0;
  /** Whether a shard wrote its reply, or the start of it. */
  isWritten = false;
  isDone = false;

  /** Gives back the messages that its result borrows. */
  abstract release(): void;
}

/** One client of a binary protocol: its bounds, the order of its replies, and its end. A subclass knows the frames. */
export abstract class ServerConnection<Call extends PendingCall = PendingCall>
  implements ChannelOwner, FrameSink
{
  isScheduled = false;
  protected readonly host: ConnectionHost;
  protected readonly channel: Channel;
  protected readonly assembler: FrameAssembler;
  protected readonly writer: ReplyWriter;
  protected readonly loan: SocketLoan;
  readonly #watchdog: Watchdog;
  /** Oldest first, for a client that matches replies by order. */
  readonly #inOrder: Call[] = [];
  readonly #held = new Set<Call>();
  #barrier: Call | undefined;
  #weight = 0;
  #allowanceBytes = SHORT_ALLOWANCE_BYTES;
  #callCount = 0;
  #frameCount = 0;
  #receivedBytes = 0;
  #isReading = false;
  /** What it waits for in a holdup, if not for its own calls and replies. */
  #awaits: 'memory' | 'sweep' | undefined;
  #state: 'open' | 'finishing' | 'ended' | 'closed' = 'open';
  #farewell: Uint8Array | undefined;
  #onAnswered: (() => void) | undefined;
  #lingerMs = LINGER_MS;
  #closeTimer: NodeJS.Timeout | undefined;

  constructor(host: ConnectionHost, channel: Channel) {
    this.host = host;
    this.channel = channel;
    this.assembler = new FrameAssembler(host.memory, this);
    this.loan = new SocketLoan(host.loans);
    this.writer = new ReplyWriter(channel, this.loan, host.buffers, () => host.schedule(this));
    this.#watchdog = new Watchdog(host.limits);
  }

  abstract get loggedIn(): boolean;
  protected abstract get repliesInOrder(): boolean;
  abstract frameBytes(at: number, available: number): number;
  abstract frame(at: number, bytes: number, isLast: boolean): void;
  /** Adds the reply to `writer`, unless a shard has written it. */
  protected abstract writeReply(call: Call): void;
  /** The connection is gone. */
  protected abstract closeClient(): void;

  get kernel(): Kernel {
    return this.host.memory.kernel;
  }

  get unsentBytes(): number {
    return this.writer.unsentBytes;
  }

  get isBlocked(): boolean {
    return this.#isBusy || this.host.isCongested;
  }

  get #isBusy(): boolean {
    return this.#barrier !== undefined || this.#weight >= MAX_WEIGHT || this.#isOverAllowance;
  }

  get #isOverAllowance(): boolean {
    return this.writer.heldBytes > this.#allowanceBytes;
  }

  readTarget(): Uint8Array {
    return this.assembler.readTarget();
  }

  received(bytes: number): void {
    this.host.beginRead();
    if (this.#weight >= MAX_WEIGHT) this.#discountAnswered();
    this.#read(bytes);
    this.host.endRead();
  }

  /** A read that a shard is writing has all the memory that it needs, so the next need not wait for it. */
  #discountAnswered(): void {
    const call = this.#inOrder[0];
    if (!call?.template || !this.loan.isBeingAnswered) return;
    this.#weight -= call.weight - 1;
    call.weight = 1;
  }

  #read(bytes: number): void {
    const assembler = this.assembler;
    this.#receivedBytes += bytes;
    const { loggedIn } = this;
    this.#allowanceBytes = loggedIn && !this.host.buffers.isShort ? ALLOWANCE_BYTES : SHORT_ALLOWANCE_BYTES;
    this.#isReading = true;
    assembler.received(bytes);
    this.#isReading = false;
    // A stranger gets one allowance of replies for each sweep, or a few could keep the thread to themselves.
    if (!loggedIn && assembler.holdup === 'sink' && this.#isOverAllowance) this.#awaits = 'sweep';
    this.writer.flush();
    if (this.#state !== 'open') this.host.schedule(this);
    if (assembler.holdup === undefined) {
      if (bytes === 0) this.channel.resume();
      return;
    }
    this.channel.pause();
    this.loan.interrupt();
    if (assembler.holdup === 'memory') this.#awaitMemory();
    else if (!this.#isBusy) this.host.whenUncongested(this);
  }

  protected begin(call: Call, weight: number): void {
    this.#frameCount += 1;
    this.#callCount += 1;
    call.weight = weight;
    this.#weight += weight;
    if (this.repliesInOrder) this.#inOrder.push(call);
  }

  /** After `begin`, once the call is running. Later frames wait behind a barrier. */
  protected started(call: Call, isBarrier: boolean): void {
    if (call.isDone) return;
    if (isBarrier) this.#barrier = call;
    if (call.cancel === undefined) return;
    this.#weight -= call.weight;
    call.weight = 0;
    this.#held.add(call);
  }

  /** For a frame that is no call. */
  protected cancelHeld(matches: (call: Call) => boolean): void {
    this.#frameCount += 1;
    for (const call of this.#held) if (matches(call)) call.cancel?.();
  }

  /** Whether nothing is under way but what shards are answering, and the newest call. */
  protected get isAtNewestCall(): boolean {
    return this.#callCount === this.loan.lentCount + 1 && this.unsentBytes === 0 && this.#state === 'open';
  }

  recallSocket(): boolean {
    return this.loan.recall();
  }

  finished(call: Call): void {
    this.#callCount -= 1;
    if (call.frameAt !== 0) this.host.memory.freeFrame(call.frameAt, call.frameBytes);
    if (call.weight === 0) this.#held.delete(call);
    if (call === this.#barrier) this.#barrier = undefined;
    const loan = call.template === 0 ? 'untouched' : this.loan.settle(call.template);
    if (this.#state === 'closed') {
      call.release();
      return;
    }
    call.isWritten = loan !== 'untouched';
    if (loan === 'cut short') this.finishLentReply?.(call);
    if (loan !== 'written') this.loan.interrupt();
    if (!this.repliesInOrder) this.#reply(call);
    while (this.#inOrder[0]?.isDone) this.#reply(this.#inOrder.shift() as Call);
    const isAtRest = this.unsentBytes === 0 && this.#state === 'open' && this.assembler.holdup === undefined;
    if (!this.#isReading && !(call.isWritten && isAtRest)) this.host.schedule(this);
  }

  /** For a subclass that lends its socket: a shard wrote only the start of the reply. */
  protected finishLentReply?(call: Call): void;

  /** Sends what is ready, and then reads on or closes, if it can. */
  catchUp(): void {
    if (this.#state === 'closed') return;
    if (this.#state === 'finishing' && this.#callCount === 0 && this.#farewell) {
      this.writer.add(this.#farewell);
      this.#farewell = undefined;
    }
    this.writer.flush();
    const { holdup } = this.assembler;
    if (holdup !== undefined && this.#awaits === undefined && !this.#isBusy) this.#read(0);
    if (this.#onAnswered !== undefined) this.#reportIfAnswered(this.#onAnswered);
    if (this.#state !== 'finishing' || this.#callCount > 0 || this.unsentBytes > 0) return;
    this.#state = 'ended';
    this.channel.end();
    this.#destroyWithin(this.#lingerMs);
  }

  /** Takes no more requests, answers those under way, and closes. */
  finish(withinMs: number, lingerMs = LINGER_MS): void {
    if (this.#state !== 'open') return;
    this.#state = 'finishing';
    this.#lingerMs = lingerMs;
    this.assembler.discard();
    this.channel.resume();
    this.loan.interrupt();
    for (const call of this.#held) call.cancel?.();
    this.#destroyWithin(withinMs);
    this.host.schedule(this);
  }

  sweep(elapsedMs: number, pressure: Pressure): void {
    if (this.#awaits === 'sweep') {
      this.#awaits = undefined;
      this.host.schedule(this);
    }
    // Its login waits, and a paused socket would not tell that the client has left.
    if (this.#barrier && !this.loggedIn && this.assembler.holdup) this.channel.checkPeer?.();
    const vitals = {
      loggedIn: this.loggedIn,
      isMidFrame: this.assembler.isMidFrame,
      frameCount: this.#frameCount,
      reservedBytes: this.assembler.reservedBytes,
      receivedBytes: this.#receivedBytes,
      sentBytes: this.writer.sentBytes,
      unsentBytes: this.unsentBytes,
    };
    const error = this.#watchdog.check(vitals, elapsedMs, pressure);
    if (error === undefined) return;
    this.evict(error);
    // It holds memory that only closing gives back.
    if (this.unsentBytes > 0) this.channel.destroy();
    else this.#lingerMs = 0;
  }

  whenAnswered(answered: () => void): void {
    this.#onAnswered = answered;
    // At once if it can be, so that a reply and the end of its stream share a packet.
    this.#reportIfAnswered(answered);
  }

  ended(): void {
    // A login is of no use to a client that will send nothing more, so it does not keep a place in the queue.
    this.finish(this.loggedIn ? this.host.limits.frameTimeoutMs : LINGER_MS);
  }

  closed(): void {
    this.#state = 'closed';
    clearTimeout(this.#closeTimer);
    this.assembler.close();
    this.writer.close();
    this.loan.close();
    for (const call of this.#inOrder.splice(0)) if (call.isDone) call.release();
    for (const call of this.#held) call.cancel?.();
    this.closeClient();
    this.host.closed(this);
  }

  #reply(call: Call): void {
    this.#weight -= call.weight;
    this.writeReply(call);
  }

  #reportIfAnswered(answered: () => void): void {
    if (this.#state !== 'open' || this.assembler.holdup !== undefined) return;
    if (this.#callCount > 0 || this.unsentBytes > 0) return;
    this.#onAnswered = undefined;
    if (this.assembler.isMidFrame)
      this.evict(new BrokerError('invalidCommand', 'A stream ended within a frame.'));
    else answered();
  }

  /** The last bytes for a client that is evicted, if its protocol has any. */
  protected farewellFor?(error: BrokerError): Uint8Array | undefined;

  protected evict(error: BrokerError, farewell = this.farewellFor?.(error)): void {
    if (this.#state !== 'open') return;
    this.host.log('warn', this.channel.address, `Closing a connection: ${error.message}`);
    this.#farewell = farewell;
    this.finish(LINGER_MS);
  }

  #awaitMemory(): void {
    this.#awaits = 'memory';
    this.host.memory.arena.whenFreed(() => {
      this.#awaits = undefined;
      this.catchUp();
    });
  }

  #destroyWithin(delayMs: number): void {
    clearTimeout(this.#closeTimer);
    this.#closeTimer = setTimeout(() => this.channel.destroy(), delayMs);
  }
}
