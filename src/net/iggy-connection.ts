import type { Service, ServiceClient } from '../core/service.js';
import { BrokerError } from '../protocol/errors.js';
import { Header } from '../protocol/frames.js';
import type { ServerWire } from '../protocol/server-wire.js';
import { WireCall } from './call.js';
import type { Channel } from './channel.js';
import { type ConnectionHost, LINGER_MS, MAX_WEIGHT, ServerConnection } from './connection.js';
import type { Origin } from './listener.js';

/** A read's reply is large, and holds a shard's memory until it is sent. */
const READ_WEIGHT = 32;
/** Only messages, uploads and permissions make a larger frame. */
const MAX_READER_FRAME_BYTES = 256 * 1024;

/** One client of Iggy's binary protocol: frames become commands, and outcomes become replies. */
export class IggyConnection extends ServerConnection<WireCall> {
  readonly #wire: ServerWire;
  readonly #client: ServiceClient;
  /** Given to the first request, if the broker has no room for this connection. */
  readonly #refusal: BrokerError | undefined;
  #isLastFrame = false;

  constructor(
    host: ConnectionHost,
    service: Service,
    channel: Channel,
    wire: ServerWire,
    origin: Origin,
    refusal?: BrokerError,
  ) {
    super(host, channel);
    this.#wire = wire;
    this.#refusal = refusal;
    const evict = (error: Error) => this.evict(error as BrokerError);
    this.#client = service.connect({ ...origin, address: channel.address, evict });
  }

  get loggedIn(): boolean {
    return this.#client.loggedIn;
  }

  protected get repliesInOrder(): boolean {
    return this.#wire.repliesInOrder;
  }

  /** Where replies go in order, a later read could hold the memory that an earlier one waits for. */
  get #readWeight(): number {
    return this.#wire.repliesInOrder ? MAX_WEIGHT : READ_WEIGHT;
  }

  frameBytes(at: number, available: number): number {
    const { memory, limits } = this.host;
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
      this.evict(
        error,
        wire.repliesInOrder ? wire.encodeError(wire.decode(bytes, at, at), error) : undefined,
      );
      return -1;
    }
  }

  /** Answers from the header alone, so that a user who may write nothing cannot set memory aside. */
  #refuseUnread(at: number, frameBytes: number): void {
    const wire = this.#wire;
    const headerBytes = wire.repliesInOrder ? 0 : Header.sizeBytes;
    const call = new WireCall(this, wire.decode(this.host.memory.kernel.bytes, at, at + headerBytes));
    this.assembler.skip(frameBytes);
    this.begin(call, 1);
    const message = `This user lacks the sendMessages permission, which a frame of ${frameBytes} bytes needs.`;
    call.fail(new BrokerError('unauthorized', message));
  }

  frame(at: number, bytes: number, isLast: boolean): void {
    this.#isLastFrame = isLast;
    const { memory } = this.host;
    const request = this.#wire.decode(memory.kernel.bytes, at, at + bytes);
    const { command } = request;
    const call = new WireCall(this, request);
    if (command?.kind === 'send') {
      call.frameAt = at;
      call.frameBytes = bytes;
    } else {
      memory.freeFrame(at, bytes);
    }
    if (request.cancels !== undefined) {
      this.cancelHeld((held) => held.request.number === request.cancels);
      return;
    }

    this.begin(call, command?.kind === 'poll' || command?.kind === 'fetch' ? this.#readWeight : 1);
    if (command === undefined || this.#refusal) call.fail(this.#refusal ?? request.error);
    else this.started(call, this.#client.run(command, call));
  }

  /** Only a client that waits for each reply gains by it: the others get many replies in one write. */
  lendSocket(call: WireCall, result: unknown): number {
    const loan = this.loan;
    const { descriptor = -1 } = this.channel;
    if (descriptor < 0 || !this.#isLastFrame || !this.isAtNewestCall || !loan.canLend) return 0;
    call.template = loan.lend(descriptor, this.#wire.encodeTemplate(call.request, result));
    return call.template;
  }

  protected override finishLentReply(call: WireCall): void {
    const { loan } = this;
    // Its shard died halfway through the reply, and whatever came next would be taken for the rest.
    if (call.error) this.channel.destroy();
    else call.writeRest(loan.head(call.template), loan.unsentBytes(call.template), this.writer);
  }

  protected writeReply(call: WireCall): void {
    const { request, error } = call;
    if (!call.isWritten) call.writeReply(this.#wire, this.writer);
    if (error === undefined) return;
    const isLast = error === this.#refusal || this.#wire.errorEndsConnection(request, error);
    this.host.log(isLast ? 'warn' : 'debug', this.channel.address, `Refused a request: ${error.message}`);
    if (isLast) this.finish(LINGER_MS);
  }

  protected override farewellFor(error: BrokerError): Uint8Array | undefined {
    return this.#wire.encodeEviction(error);
  }

  protected closeClient(): void {
    this.#client.close();
  }
}
