import type { InTopic } from '../../protocol/commands.js';
import { declaredCall } from '../commands/declared-calls.js';
import type { CallOptions } from '../connection/call.js';
import type { Link } from '../connection/link.js';
import { numberOption } from '../errors.js';
import { codecs, type Decoder, type Encoder } from '../messages/codecs.js';
import type { HeadersToSend } from '../messages/headers.js';
import { type ParcelOptions, Parcels } from './parcels.js';

export interface RequestorOptions<Request, Reply> extends ParcelOptions {
  readonly requestCodec?: Encoder<Request> | undefined;
  readonly replyCodec?: Decoder<Reply> | undefined;
  /** For each request that does not give its own. By default the client's. */
  readonly timeoutMs?: number | undefined;
}

export interface RequestOptions extends CallOptions {
  readonly headers?: HeadersToSend | undefined;
}

/** Calls the repliers of one topic. It holds nothing, so it needs no closing. */
export class Requestor<Request, Reply> {
  readonly #link: Link;
  readonly #target: InTopic;
  readonly #parcels: Parcels<Request, Reply>;
  readonly #timeoutMs: number;

  /** @internal */
  constructor(link: Link, target: InTopic, options: RequestorOptions<Request, Reply>) {
    const { requestCodec = codecs.bytes, replyCodec = codecs.bytes } = options;
    this.#link = link;
    this.#target = target;
    this.#parcels = new Parcels(requestCodec as Encoder<Request>, replyCodec as Decoder<Reply>, options);
    this.#timeoutMs = numberOption('timeoutMs', options.timeoutMs, link.settings.timeoutMs);
  }

  /** Rejects with `noReplier`, `handlerFailed`, `replierLost` or `timeout`. It is never sent twice. */
  async request(value: Request, options: RequestOptions = {}): Promise<Reply> {
    const { headers, signal, timeoutMs = this.#timeoutMs } = options;
    const call = declaredCall('request', { ...this.#target, ...this.#parcels.pack(value, headers) });
    return this.#parcels.unpack(await this.#link.run(call, { signal, timeoutMs })).value;
  }
}
