import { Writer } from './codec/writer.js';
import type {
  Command,
  ConsumerOffset,
  FetchSection,
  Login,
  PartitionRoute,
  PollResult,
  SendReceipt,
} from './commands.js';
import { Dialects, isClassic } from './dialects.js';
import type { BrokerError } from './errors.js';
import { Operation } from './frames.js';
import { registrationReply } from './login.js';
import { CLUSTER_SUFFIX, KEYS_SUFFIX } from './releases.js';
import * as replies from './reply-encoder.js';
import { RequestDecoder } from './request-decoder.js';
import { WireRequest } from './wire-request.js';

export interface ServerWireOptions {
  /** What a classic client is taken to speak when none of its bytes says. */
  readonly classicDialect: '0.6' | '0.7' | '0.8';
  readonly serverVersion: string;
}

/** One decoded frame. Exactly one of `command`, `error` and `cancels` is set. */
export interface Request {
  /** As the client numbered it, which need not be unique. Classic requests are counted from 1. */
  readonly number: number;
  readonly command: Command | undefined;
  /** What to answer with. */
  readonly error: BrokerError | undefined;
  /** The connection must close once `error` is answered. */
  readonly fatal: boolean;
  /** The number of a held request that should be answered now. The cancel itself gets no reply. */
  readonly cancels: number | undefined;
}

/** The server's side of one connection's protocol. It touches no socket, thread or clock. */
export interface ServerWire {
  /** Whether the client matches replies to requests by order. Settled by the first frame. */
  readonly repliesInOrder: boolean;
  /**
   * The whole size of the frame that starts at `at`, or zero if `available` bytes are too few to
   * tell. Throws a `BrokerError` for an impossible size, or for bytes that are no Iggy client's.
   */
  frameBytes(bytes: Buffer, at: number, available: number): number;
  /** Never throws. Only the positions in a send's `messages` refer to `bytes` afterwards. */
  decode(bytes: Buffer, at: number, end: number): Request;
  /** `result` is the command's entry in `Results`. Not for polls and fetches. */
  encodeReply(request: Request, result: unknown): Uint8Array;
  /** Writes the headers into the messages' headroom, and returns a view of both. */
  encodePollReply(request: Request, result: PollResult): Uint8Array;
  /** For a send or a poll whose shard is to finish the reply. `result` is what is known so far. */
  encodeTemplate(request: Request, result: unknown): replies.ReplyTemplate;
  /** Headers, then views of the sections' messages. */
  encodeFetchReply(request: Request, result: readonly FetchSection[]): Uint8Array[];
  encodeError(request: Request, error: BrokerError): Uint8Array;
  /** Whether the connection must close once `encodeError`'s bytes are written. */
  errorEndsConnection(request: Request, error: BrokerError): boolean;
  /** Tells a client why its connection is about to close, if its dialect can. */
  encodeEviction(error: BrokerError): Uint8Array | undefined;
}

export function createServerWire(options: ServerWireOptions): ServerWire {
  return new ConnectionWire(options);
}

class ConnectionWire implements ServerWire {
  readonly #decoder: RequestDecoder;
  readonly #serverVersion: string;
  #registration: WireRequest | undefined;
  /**
   * The highest catalog commit in a reply. An Iggy 0.10 client keeps a route only while no reply to
   * a catalog write has a higher commit, so each such reply goes up by one and no route goes below.
   */
  #commit = 1;

  constructor(options: ServerWireOptions) {
    this.#decoder = new RequestDecoder(Dialects[options.classicDialect]);
    this.#serverVersion = options.serverVersion;
  }

  get repliesInOrder(): boolean {
    return isClassic(this.#decoder.dialect);
  }

  frameBytes(bytes: Buffer, at: number, available: number): number {
    return this.#decoder.frameBytes(bytes, at, available);
  }

  decode(bytes: Buffer, at: number, end: number): Request {
    const request = this.#decoder.decode(bytes, at, end);
    if (request.operation === Operation.register) this.#registration = request;
    return request;
  }

  encodeReply(request: WireRequest, result: unknown): Uint8Array {
    switch (request.command?.kind) {
      case 'send':
        return replies.sendReply(request, result as SendReceipt, this.#commit);
      case 'storeOffset':
      case 'deleteOffset':
        return replies.emptyReply(request, this.#commit);
      case 'getOffset':
        return result
          ? replies.offsetReply(request, result as ConsumerOffset)
          : replies.emptyReply(request, 0);
      default:
        return this.#encodeDeclared(request, result);
    }
  }

  #encodeDeclared(request: WireRequest, result: unknown): Uint8Array {
    this.#commit = Math.max(this.#commit, this.#decoder.clientCommit);
    if (request.operation !== Operation.byCode) this.#commit += 1;
    const writer = new Writer();
    if (request.operation === Operation.register) {
      const protocolVersion = this.#decoder.protocolVersion;
      const login = result as Login;
      const version =
        this.#serverVersion + (login.isInCluster && request.dialect.native ? CLUSTER_SUFFIX : '');
      registrationReply.write(writer, {
        ...login,
        protocolVersion,
        serverVersion: version + (request.dialect === Dialects.galgoKeyed ? KEYS_SUFFIX : ''),
      });
    } else if (request.command?.kind === 'getPartitionRoute') {
      const route = result as PartitionRoute;
      this.#commit = Math.max(this.#commit, route.metadataCommit);
      request.reply?.write(writer, { ...route, metadataCommit: this.#commit });
    } else {
      request.reply?.write(writer, result);
    }
    return replies.payloadReply(request, writer.written(), this.#commit);
  }

  encodePollReply(request: WireRequest, result: PollResult): Uint8Array {
    return replies.pollReply(request, result);
  }

  encodeTemplate(request: WireRequest, result: unknown): replies.ReplyTemplate {
    return request.command?.kind === 'send'
      ? replies.sendTemplate(request, result as SendReceipt, this.#commit)
      : replies.pollTemplate(request, result as PollResult);
  }

  encodeFetchReply(request: WireRequest, result: readonly FetchSection[]): Uint8Array[] {
    return replies.fetchReply(request, result);
  }

  encodeError(request: WireRequest, error: BrokerError): Uint8Array {
    if (isUnanswerable(request, error)) return new Uint8Array(0);
    return isEviction(request, error) ? replies.eviction(request, error) : replies.errorReply(request, error);
  }

  errorEndsConnection(request: WireRequest, error: BrokerError): boolean {
    return request.fatal || isEviction(request, error) || isUnanswerable(request, error);
  }

  encodeEviction(error: BrokerError): Uint8Array | undefined {
    if (this.repliesInOrder) return undefined;
    return replies.eviction(this.#registration ?? new WireRequest(this.#decoder.dialect), error);
  }
}

/** Iggy's SDKs have no status for a change that may have been made, and know a lost connection to mean that. */
function isUnanswerable({ dialect, command }: WireRequest, error: BrokerError): boolean {
  if (error.code !== 'outcomeUnknown' || dialect.native || command === undefined) return false;
  if (command.kind === 'poll' || command.kind === 'fetch') return command.autoCommit;
  return !command.kind.startsWith('get') && command.kind !== 'storeOffset';
}

/** Iggy's SDKs expect a refused login to arrive as an eviction. */
function isEviction(request: WireRequest, error: BrokerError): boolean {
  if (isClassic(request.dialect)) return false;
  if (request.fatal) return true;
  return (
    request.operation === Operation.register && !request.dialect.native && replies.hasEvictionReason(error)
  );
}
