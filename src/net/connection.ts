import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import type { Service, ServiceClient } from '../core/service.js';
import type { Kernel } from '../kernel/kernel.js';
import { BrokerError } from '../protocol/errors.js';
import { Header } from '../protocol/frames.js';
import type { ServerWire } from '../protocol/server-wire.js';
import type { BufferBudget } from './buffer-budget.js';
import { WireCall } from './call.js';
import type { Channel, ChannelOwner } from './channel.js';
import { FrameAssembler, type FrameSink } from './frame-assembler.js';
import type { Origin } from './listener.js';
import { ReplyWriter } from './reply-writer.js';
import type { RequestMemory } from './request-memory.js';
import { type LoanMemory, SocketLoan } from './socket-loan.js';
import { type Pressure, Watchdog } from './watchdog.js';

/** A connection is not read while it has this much under way. A held poll weighs nothing. */
const MAX_WEIGHT = 1024;
/** A read's reply is large, and holds a shard's memory until it is sent. */
const READ_WEIGHT = 32;
/** Nor is it read while its unsent replies take this much memory. */
const ALLOWANCE_BYTES = 192 * 1024;
/** The same before login, and for everyone while the buffers' budget is short. */
const SHORT_ALLOWANCE_BYTES = 8 * 1024;
/** Only messages, uploads and permissions make a larger frame. */
const MAX_READER_FRAME_BYTES = 256 * 1024;
/** Closing on unread input resets the socket, which can take the last replies with it. */
const LINGER_MS = 1000;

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

/** One client of the binary protocol: frames become calls, and outcomes become replies. */
export class ServerConnection implements ChannelOwner, FrameSink {
  isScheduled = false;
  readonly #host: ConnectionHost;
  readonly #channel: Channel;
  readonly #wire: ServerWire;
  readonly #client: ServiceClient;
  readonly #assembler: FrameAssembler;
  readonly #writer: ReplyWriter;
  readonly #loan: SocketLoan;
  readonly #watchdog: Watchdog;
  /** Given to the first request, if the broker has no room for this connection. */
  readonly #refusal: BrokerError | undefined;
  /** Oldest first, for a client that matches replies by order. */
  readonly #inOrder: WireCall[] = [];
  readonly #held = new Set<WireCall>();
  #barrier: WireCall | undefined;
  #weight = 0;
  #allowanceBytes = SHORT_ALLOWANCE_BYTES;
  #callCount = 0;
  #frameCount = 0;
  #receivedBytes = 0;
  #isReading = false;
  #isLastFrame = false;
  /** What it waits for in a holdup, if not for its own calls and replies. */
  #awaits: 'memory' | 'sweep' | undefined;
  #state: 'open' | 'finishing' | 'ended' | 'closed' = 'open';
  #farewell: Uint8Array | undefined;
  #onAnswered: (() => void) | undefined;
  #lingerMs = LINGER_MS;
  #closeTimer: NodeJS.Timeout | undefined;

  constructor(
    host: ConnectionHost,
    service: Service,
    channel: Channel,
    wire: ServerWire,
    origin: Origin,
    refusal?: BrokerError,
  ) {
    this.#host = host;
    this.#channel = channel;
    this.#wire = wire;
    this.#refusal = refusal;
    this.#assembler = new FrameAssembler(host.memory, this);
    this.#loan = new SocketLoan(host.loans);
    this.#writer = new ReplyWriter(channel, this.#loan, host.buffers, () => host.schedule(this));
    this.#watchdog = new Watchdog(host.limits);
    const evict = (error: Error) => this.#evict(error as BrokerError);
    this.#client = service.connect({ ...origin, address: channel.address, evict });
  }

  get loggedIn(): boolean {
    return this.#client.loggedIn;
  }

  get kernel(): Kernel {
    return this.#host.memory.kernel;
  }

  get unsentBytes(): number {
    return this.#writer.unsentBytes;
  }

  get isBlocked(): boolean {
    return this.#isBusy || this.#host.isCongested;
  }

  get #isBusy(): boolean {
    return this.#barrier !== undefined || this.#weight >= MAX_WEIGHT || this.#isOverAllowance;
  }

  get #isOverAllowance(): boolean {
    return this.#writer.heldBytes > this.#allowanceBytes;
  }

  /** Where replies go in order, a later read could hold the memory that an earlier one waits for. */
  get #readWeight(): number {
    return this.#wire.repliesInOrder ? MAX_WEIGHT : READ_WEIGHT;
  }

  readTarget(): Uint8Array {
    return this.#assembler.readTarget();
  }

  received(bytes: number): void {
    this.#host.beginRead();
    if (this.#weight >= MAX_WEIGHT) this.#discountAnswered();
    this.#read(bytes);
    this.#host.endRead();
  }

  /** A read that a shard is writing has all the memory that it needs, so the next need not wait for it. */
  #discountAnswered(): void {
    const call = this.#inOrder[0];
    if (!call?.template || !this.#loan.isBeingAnswered) return;
    this.#weight -= call.weight - 1;
    call.weight = 1;
  }

  #read(bytes: number): void {
    const assembler = this.#assembler;
    this.#receivedBytes += bytes;
    const { loggedIn } = this.#client;
    this.#allowanceBytes = loggedIn && !this.#host.buffers.isShort ? ALLOWANCE_BYTES : SHORT_ALLOWANCE_BYTES;
    this.#isReading = true;
    assembler.received(bytes);
    this.#isReading = false;
    // A stranger gets one allowance of replies for each sweep, or a few could keep the thread to themselves.
    if (!loggedIn && assembler.holdup === 'sink' && this.#isOverAllowance) this.#awaits = 'sweep';
    this.#writer.flush();
    if (this.#state !== 'open') this.#host.schedule(this);
    if (assembler.holdup === undefined) {
      if (bytes === 0) this.#channel.resume();
      return;
    }
    this.#channel.pause();
    this.#loan.interrupt();
    if (assembler.holdup === 'memory') this.#awaitMemory();
    else if (!this.#isBusy) this.#host.whenUncongested(this);
  }

  frameBytes(at: number, available: number): number {
    const { memory, limits } = this.#host;
    const { bytes } = memory.kernel;
    try {
      const frameBytes = this.#wire.frameBytes(bytes, at, available);
      if (frameBytes > limits.maxBytesBeforeLogin && !this.#client.loggedIn) {
        throw new BrokerError(
          'unauthenticated',
          `Before login, a frame may have ${limits.maxBytesBeforeLogin} bytes at most.`,
        );
      }
      if (frameBytes > limits.maxFrameBytes) {
        const message = `A frame of ${frameBytes} bytes is over the limit of ${limits.maxFrameBytes}.`;
        throw new BrokerError('tooBigMessagePayload', message);
      }
      if (frameBytes <= MAX_READER_FRAME_BYTES || this.#client.mayWrite) return frameBytes;
      if (available >= Header.sizeBytes) this.#refuseUnread(at, frameBytes);
      return 0;
    } catch (error) {
      if (!(error instanceof BrokerError)) throw error;
      // A dialect without evictions can still be told, as the answer to the request that it began.
      const wire = this.#wire;
      if (wire.repliesInOrder) this.#farewell = wire.encodeError(wire.decode(bytes, at, at), error);
      this.#evict(error);
      return -1;
    }
  }

  /** Answers from the header alone, so that a user who may write nothing cannot set memory aside. */
  #refuseUnread(at: number, frameBytes: number): void {
    const wire = this.#wire;
    const headerBytes = wire.repliesInOrder ? 0 : Header.sizeBytes;
    const call = new WireCall(this, wire.decode(this.#host.memory.kernel.bytes, at, at + headerBytes));
    this.#assembler.skip(frameBytes);
    this.#frameCount += 1;
    this.#begin(call, 1);
    const message = `This user lacks the sendMessages permission, which a frame of ${frameBytes} bytes needs.`;
    call.fail(new BrokerError('unauthorized', message));
  }

  #begin(call: WireCall, weight: number): void {
    this.#callCount += 1;
    call.weight = weight;
    this.#weight += weight;
    if (this.#wire.repliesInOrder) this.#inOrder.push(call);
  }

  frame(at: number, bytes: number, isLast: boolean): void {
    this.#isLastFrame = isLast;
    const { memory } = this.#host;
    const request = this.#wire.decode(memory.kernel.bytes, at, at + bytes);
    const { command } = request;
    const call = new WireCall(this, request);
    this.#frameCount += 1;
    if (command?.kind === 'send') {
      call.frameAt = at;
      call.frameBytes = bytes;
    } else {
      memory.freeFrame(at, bytes);
    }
    if (request.cancels !== undefined) {
      for (const held of this.#held) if (held.request.number === request.cancels) held.cancel?.();
      return;
    }

    this.#begin(call, command?.kind === 'poll' || command?.kind === 'fetch' ? this.#readWeight : 1);
    if (command === undefined || this.#refusal) call.fail(this.#refusal ?? request.error);
    else if (this.#client.run(command, call) && !call.isDone) this.#barrier = call;
    if (call.cancel === undefined || call.isDone) return;
    this.#weight -= call.weight;
    call.weight = 0;
    this.#held.add(call);
  }

  /** Only a client that waits for each reply gains by it: the others get many replies in one write. */
  lendSocket(call: WireCall, result: unknown): number {
    const loan = this.#loan;
    const { descriptor = -1 } = this.#channel;
    const isAlone = this.#isLastFrame && this.#callCount === loan.lentCount + 1 && this.unsentBytes === 0;
    if (descriptor < 0 || !isAlone || this.#state !== 'open' || !loan.canLend) return 0;
    call.template = loan.lend(descriptor, this.#wire.encodeTemplate(call.request, result));
    return call.template;
  }

  recallSocket(): boolean {
    return this.#loan.recall();
  }

  finished(call: WireCall): void {
    this.#callCount -= 1;
    if (call.frameAt !== 0) this.#host.memory.freeFrame(call.frameAt, call.frameBytes);
    if (call.weight === 0) this.#held.delete(call);
    if (call === this.#barrier) this.#barrier = undefined;
    const loan = call.template === 0 ? 'untouched' : this.#loan.settle(call.template);
    if (this.#state === 'closed') {
      call.release();
      return;
    }
    call.isWritten = loan !== 'untouched';
    if (loan === 'cut short') this.#finishReply(call);
    if (loan !== 'written') this.#loan.interrupt();
    if (!this.#wire.repliesInOrder) this.#reply(call);
    while (this.#inOrder[0]?.isDone) this.#reply(this.#inOrder.shift() as WireCall);
    const isAtRest = this.unsentBytes === 0 && this.#state === 'open' && this.#assembler.holdup === undefined;
    if (!this.#isReading && !(call.isWritten && isAtRest)) this.#host.schedule(this);
  }

  #finishReply(call: WireCall): void {
    const loan = this.#loan;
    // Its shard died halfway through the reply, and whatever came next would be taken for the rest.
    if (call.error) this.#channel.destroy();
    else call.writeRest(loan.head(call.template), loan.unsentBytes(call.template), this.#writer);
  }

  /** Sends what is ready, and then reads on or closes, if it can. */
  catchUp(): void {
    if (this.#state === 'closed') return;
    if (this.#state === 'finishing' && this.#callCount === 0 && this.#farewell) {
      this.#writer.add(this.#farewell);
      this.#farewell = undefined;
    }
    this.#writer.flush();
    const { holdup } = this.#assembler;
    if (holdup !== undefined && this.#awaits === undefined && !this.#isBusy) this.#read(0);
    if (this.#onAnswered !== undefined) this.#reportIfAnswered(this.#onAnswered);
    if (this.#state !== 'finishing' || this.#callCount > 0 || this.unsentBytes > 0) return;
    this.#state = 'ended';
    this.#channel.end();
    this.#destroyWithin(this.#lingerMs);
  }

  /** Takes no more requests, answers those under way, and closes. */
  finish(withinMs: number, lingerMs = LINGER_MS): void {
    if (this.#state !== 'open') return;
    this.#state = 'finishing';
    this.#lingerMs = lingerMs;
    this.#assembler.discard();
    this.#channel.resume();
    this.#loan.interrupt();
    for (const call of this.#held) call.cancel?.();
    this.#destroyWithin(withinMs);
    this.#host.schedule(this);
  }

  sweep(elapsedMs: number, pressure: Pressure): void {
    if (this.#awaits === 'sweep') {
      this.#awaits = undefined;
      this.#host.schedule(this);
    }
    // Its login waits, and a paused socket would not tell that the client has left.
    if (this.#barrier && !this.loggedIn && this.#assembler.holdup) this.#channel.checkPeer?.();
    const vitals = {
      loggedIn: this.#client.loggedIn,
      isMidFrame: this.#assembler.isMidFrame,
      frameCount: this.#frameCount,
      reservedBytes: this.#assembler.reservedBytes,
      receivedBytes: this.#receivedBytes,
      sentBytes: this.#writer.sentBytes,
      unsentBytes: this.unsentBytes,
    };
    const error = this.#watchdog.check(vitals, elapsedMs, pressure);
    if (error === undefined) return;
    this.#evict(error);
    // It holds memory that only closing gives back.
    if (this.unsentBytes > 0) this.#channel.destroy();
    else this.#lingerMs = 0;
  }

  whenAnswered(answered: () => void): void {
    this.#onAnswered = answered;
    // At once if it can be, so that a reply and the end of its stream share a packet.
    this.#reportIfAnswered(answered);
  }

  ended(): void {
    // A login is of no use to a client that will send nothing more, so it does not keep a place in the queue.
    this.finish(this.loggedIn ? this.#host.limits.frameTimeoutMs : LINGER_MS);
  }

  closed(): void {
    this.#state = 'closed';
    clearTimeout(this.#closeTimer);
    this.#assembler.close();
    this.#writer.close();
    this.#loan.close();
    for (const call of this.#inOrder.splice(0)) if (call.isDone) call.release();
    for (const call of this.#held) call.cancel?.();
    this.#client.close();
    this.#host.closed(this);
  }

  #reply(call: WireCall): void {
    const { request, error } = call;
    this.#weight -= call.weight;
    if (!call.isWritten) call.writeReply(this.#wire, this.#writer);
    if (error === undefined) return;
    const isLast = error === this.#refusal || this.#wire.errorEndsConnection(request, error);
    this.#host.log(isLast ? 'warn' : 'debug', this.#channel.address, `Refused a request: ${error.message}`);
    if (isLast) this.finish(LINGER_MS);
  }

  #reportIfAnswered(answered: () => void): void {
    if (this.#state !== 'open' || this.#assembler.holdup !== undefined) return;
    if (this.#callCount > 0 || this.unsentBytes > 0) return;
    this.#onAnswered = undefined;
    if (this.#assembler.isMidFrame)
      this.#evict(new BrokerError('invalidCommand', 'A stream ended within a frame.'));
    else answered();
  }

  #evict(error: BrokerError): void {
    if (this.#state !== 'open') return;
    this.#host.log('warn', this.#channel.address, `Closing a connection: ${error.message}`);
    this.#farewell ??= this.#wire.encodeEviction(error);
    this.finish(LINGER_MS);
  }

  #awaitMemory(): void {
    this.#awaits = 'memory';
    this.#host.memory.arena.whenFreed(() => {
      this.#awaits = undefined;
      this.catchUp();
    });
  }

  #destroyWithin(delayMs: number): void {
    clearTimeout(this.#closeTimer);
    this.#closeTimer = setTimeout(() => this.#channel.destroy(), delayMs);
  }
}
