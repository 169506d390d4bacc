import type { Command, FetchSection, PollResult } from './commands.js';
import type { BrokerError } from './errors.js';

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
  /** Headers, then views of the sections' messages. */
  encodeFetchReply(request: Request, result: readonly FetchSection[]): Uint8Array[];
  encodeError(request: Request, error: BrokerError): Uint8Array;
  /** Whether the connection must close once `encodeError`'s bytes are written. */
  errorEndsConnection(request: Request, error: BrokerError): boolean;
  /** Tells a client why its connection is about to close, if its dialect can. */
  encodeEviction(error: BrokerError): Uint8Array | undefined;
}
