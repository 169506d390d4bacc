import { readU64 } from '../base/integers.js';
import type { Codec } from './codec/codec.js';
import type { Command } from './commands.js';
import type { Dialect } from './dialects.js';
import type { BrokerError } from './errors.js';
import { ReplyHeader, RequestHeader } from './frames.js';
import type { Request } from './server-wire.js';

/** A request, with what its reply must repeat. Wide fields are kept as 32-bit words, which cost no allocation. */
export class WireRequest implements Request {
  number = 0;
  command: Command | undefined = undefined;
  error: BrokerError | undefined = undefined;
  fatal = false;
  cancels: number | undefined = undefined;

  dialect: Dialect;
  /** Undefined for the commands whose replies are written by hand. */
  reply: Codec<unknown> | undefined = undefined;
  operation = 0;

  #client0 = 0;
  #client1 = 0;
  #client2 = 0;
  #client3 = 0;
  #checksum0 = 0;
  #checksum1 = 0;
  #checksum2 = 0;
  #checksum3 = 0;
  #numberLow = 0;
  #numberHigh = 0;
  #incarnationLow = 0;
  #incarnationHigh = 0;

  constructor(dialect: Dialect) {
    this.dialect = dialect;
  }

  readHeader(view: DataView, at: number): void {
    this.number = readU64(view, at + RequestHeader.numberAt);
    this.operation = view.getUint8(at + RequestHeader.operationAt);
    this.#client0 = view.getInt32(at + RequestHeader.clientAt, true);
    this.#client1 = view.getInt32(at + RequestHeader.clientAt + 4, true);
    this.#client2 = view.getInt32(at + RequestHeader.clientAt + 8, true);
    this.#client3 = view.getInt32(at + RequestHeader.clientAt + 12, true);
    this.#checksum0 = view.getInt32(at + RequestHeader.checksumAt, true);
    this.#checksum1 = view.getInt32(at + RequestHeader.checksumAt + 4, true);
    this.#checksum2 = view.getInt32(at + RequestHeader.checksumAt + 8, true);
    this.#checksum3 = view.getInt32(at + RequestHeader.checksumAt + 12, true);
    this.#numberLow = view.getInt32(at + RequestHeader.numberAt, true);
    this.#numberHigh = view.getInt32(at + RequestHeader.numberAt + 4, true);
    this.#incarnationLow = view.getInt32(at + RequestHeader.incarnationAt, true);
    this.#incarnationHigh = view.getInt32(at + RequestHeader.incarnationAt + 4, true);
  }

  /** `at` is where the field starts. */
  echoClient(view: DataView, at: number): void {
    view.setInt32(at, this.#client0, true);
    view.setInt32(at + 4, this.#client1, true);
    view.setInt32(at + 8, this.#client2, true);
    view.setInt32(at + 12, this.#client3, true);
  }

  /** `at` is where the reply's header starts. */
  echo(view: DataView, at: number): void {
    this.echoClient(view, at + ReplyHeader.clientAt);
    view.setInt32(at + ReplyHeader.requestChecksumAt, this.#checksum0, true);
    view.setInt32(at + ReplyHeader.requestChecksumAt + 4, this.#checksum1, true);
    view.setInt32(at + ReplyHeader.requestChecksumAt + 8, this.#checksum2, true);
    view.setInt32(at + ReplyHeader.requestChecksumAt + 12, this.#checksum3, true);
    view.setInt32(at + ReplyHeader.numberAt, this.#numberLow, true);
    view.setInt32(at + ReplyHeader.numberAt + 4, this.#numberHigh, true);
    view.setUint8(at + ReplyHeader.operationAt, this.operation);
    if (this.dialect.release < 10) return;
    view.setInt32(at + ReplyHeader.incarnationAt, this.#incarnationLow, true);
    view.setInt32(at + ReplyHeader.incarnationAt + 4, this.#incarnationHigh, true);
  }
}
