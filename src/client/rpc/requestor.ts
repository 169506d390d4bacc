import { setTimeout as sleep } from 'node:timers/promises';
import type { InTopic } from '../../protocol/commands.js';
import { declaredCall } from '../commands/declared-calls.js';
import type { CallOptions } from '../connection/call.js';
import type { Link } from '../connection/link.js';
import { hasCode, numberOption } from '../errors.js';
import { codecs, type Decoder, type Encoder } from '../messages/codecs.js';
import type { HeadersToSend } from '../messages/headers.js';
import { optionCheck } from '../warnings.js';
import { PARCEL_OPTIONS, type ParcelOptions, Parcels } from './parcels.js';

const RETRY_MS = 50;

export interface RequestorOptions<Request, Reply> extends ParcelOptions {
  readonly requestCodec?: Encoder<Request> | undefined;
  readonly replyCodec?: Decoder<Reply> | undefined;
  /** For each request that does not give its own. By default the client's. */
  readonly timeoutMs?: number | undefined;
}

export interface RequestOptions extends CallOptions {
  readonly headers?: HeadersToSend | undefined;
}

const checkOptions = optionCheck<RequestorOptions<unknown, unknown>>('A requestor', {
  ...PARCEL_OPTIONS,
  requestCodec: true,
  replyCodec: true,
  timeoutMs: true,
});
const checkRequestOptions = optionCheck<RequestOptions>('A request', {
  headers: true,
  signal: true,
  timeoutMs: true,
});

/** Calls the repliers of one topic. It holds nothing, so it needs no closing. */
export class Requestor<Request, Reply> {
  readonly #link: Link;
  readonly #target: InTopic;
  readonly #parcels: Parcels<Request, Reply>;
  readonly #timeoutMs: number;
  readonly #awaited: string;

  /** @internal */
  constructor(link: Link, target: InTopic, options: RequestorOptions<Request, Reply>) {
    checkOptions(options);
    const { requestCodec = codecs.bytes, replyCodec = codecs.bytes } = options;
    this.#link = link;
    this.#target = target;
    this.#awaited = `The handler of /${target.stream}/${target.topic}`;
    this.#parcels = new Parcels(requestCodec as Encoder<Request>, replyCodec as Decoder<Reply>, options);
    this.#timeoutMs = numberOption('timeoutMs', options.timeoutMs, link.settings.timeoutMs);
  }

  /** Rejects with `noReplier`, `handlerFailed`, `replierLost` or `timeout`. No handler gets it twice. */
  async request(value: Request, options: RequestOptions = {}): Promise<Reply> {
    checkRequestOptions(options);
    const { headers, signal, timeoutMs = this.#timeoutMs } = options;
    const call = declaredCall('request', { ...this.#target, ...this.#parcels.pack(value, headers) });
    const startMs = performance.now();
    for (let leftMs = timeoutMs; ; ) {
      try {
        const reply = await this.#link.run(
          { ...call, awaited: this.#awaited },
          { signal, timeoutMs: leftMs },
        );
        return this.#parcels.unpack(reply).value;
      } catch (error) {
        leftMs = timeoutMs - (performance.now() - startMs) - RETRY_MS;
        // The repliers of a node that has failed are on their way to another.
        if (!hasCode(error, 'noReplier') || !this.#link.nodes?.isSettling || leftMs < 1) throw error;
        await sleep(RETRY_MS);
      }
    }
  }
}
