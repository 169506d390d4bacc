import { setMaxListeners } from 'node:events';
import type { InTopic } from '../../protocol/commands.js';
import type { Parcel, TakenRequest } from '../../protocol/rpc.js';
import { pause } from '../backoff.js';
import { declaredCall } from '../commands/declared-calls.js';
import type { Connection } from '../connection/connection.js';
import type { Link } from '../connection/link.js';
import { type ClientError, hasCode, isTransient, MAX_TIMER_MS, numberOption } from '../errors.js';
import { codecs, type Decoder, type Encoder } from '../messages/codecs.js';
import type { Headers } from '../messages/headers.js';
import { openTopic, type TopicOptions } from '../topics.js';
import { Wakeup } from '../wakeup.js';
import { optionCheck } from '../warnings.js';
import { NO_BYTES, PARCEL_OPTIONS, type ParcelOptions, Parcels } from './parcels.js';

const RETRY_MS = 25;
const MAX_ERROR_CHARACTERS = 2000;

export type RequestHandler<Request, Reply> = (
  request: Request,
  /** `signal` aborts when a closing replier stops waiting for this call. */
  context: { readonly headers: Headers; readonly signal: AbortSignal },
) => Reply | Promise<Reply>;

export interface ReplierOptions<Request, Reply> extends ParcelOptions, Pick<TopicOptions, 'create'> {
  readonly requestCodec?: Decoder<Request> | undefined;
  readonly replyCodec?: Encoder<Reply> | undefined;
  /** How many calls of the handler may overlap. */
  readonly concurrency?: number | undefined;
  /** How long running handlers are waited for once the replier ends. Default: the client's `timeoutMs`. */
  readonly closeTimeoutMs?: number | undefined;
}

const checkOptions = optionCheck<ReplierOptions<unknown, unknown>>('A replier', {
  ...PARCEL_OPTIONS,
  create: true,
  requestCodec: true,
  replyCodec: true,
  concurrency: true,
  closeTimeoutMs: true,
});

interface Service {
  readonly concurrency: number;
  readonly closeTimeoutMs: number;
  handle(request: Parcel, signal: AbortSignal): Promise<Parcel>;
}

type Outcome = Parcel & { readonly failed: boolean };

/** The broker knows a replier only on the connection that opened it. */
interface Seat {
  readonly connection: Connection;
  readonly replierId: number;
}

/** Answers one topic's requests until it is closed, and comes back after a lost connection. */
export class Replier implements AsyncDisposable {
  /** Settles once every handler has ended or been given up: rejected if the broker ended it, as by deleting its topic. */
  readonly closed: Promise<void>;
  readonly #link: Link;
  readonly #target: InTopic;
  readonly #service: Service;
  /** For each running handler, what answers its request in its place. */
  readonly #giveUps = new Set<() => void>();
  readonly #givingUp = new AbortController();
  readonly #closing = new AbortController();
  readonly #handlerEnded = new Wakeup();
  #runningCount = 0;
  #seat: Seat | undefined;

  private constructor(link: Link, target: InTopic, seat: Seat, service: Service) {
    this.#link = link;
    this.#target = target;
    this.#seat = seat;
    this.#service = service;
    setMaxListeners(0, this.#givingUp.signal);
    this.closed = this.#serve();
  }

  /** @internal */
  static async open<Request, Reply>(
    link: Link,
    target: InTopic,
    options: ReplierOptions<Request, Reply>,
    handler: RequestHandler<Request, Reply>,
  ): Promise<Replier> {
    checkOptions(options);
    const { requestCodec = codecs.bytes, replyCodec = codecs.bytes, create = true } = options;
    const parcels = new Parcels(replyCodec as Encoder<Reply>, requestCodec as Decoder<Request>, options);
    const concurrency = Math.floor(numberOption('concurrency', options.concurrency, 16, 1, 65_536));
    const closeTimeoutMs = numberOption('closeTimeoutMs', options.closeTimeoutMs, link.settings.timeoutMs, 0);
    const sit = async () => takeSeat(await link.connected(link.settings.timeoutMs), target);
    // In this order, a replier of a topic that exists needs no right to look it up.
    const seat = await sit().catch(async (error) => {
      if (!hasCode(error, 'streamIdNotFound', 'topicIdNotFound')) throw error;
      await openTopic(link, { ...target, create });
      return sit();
    });
    return new Replier(link, target, seat, {
      concurrency,
      closeTimeoutMs,
      async handle(request, signal) {
        const { value, headers } = parcels.unpack(request);
        return parcels.pack(await handler(value, { headers, signal }));
      },
    });
  }

  /** Takes no more requests, and resolves once those in hand are answered, or failed after `closeTimeoutMs`. */
  async close(): Promise<void> {
    if (!this.#closing.signal.aborted) {
      this.#closing.abort();
      this.#retire();
      this.#handlerEnded.wake();
    }
    await this.closed.catch(() => {});
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** The broker answers the waiting take. If this fails, the seat has gone some other way. */
  #retire(): void {
    const seat = this.#seat;
    seat?.connection.run(declaredCall('closeReplier', { replierId: seat.replierId })).catch(() => {});
  }

  async #serve(): Promise<void> {
    const { signal } = this.#closing;
    try {
      while (!signal.aborted) {
        if (this.#runningCount >= this.#service.concurrency) await this.#handlerEnded.wait();
        else await this.#take().catch((error) => this.#recoverFrom(error));
      }
    } finally {
      const timer = setTimeout(() => this.giveUp(), Math.min(this.#service.closeTimeoutMs, MAX_TIMER_MS));
      while (this.#runningCount > 0) await this.#handlerEnded.wait();
      clearTimeout(timer);
    }
  }

  /** @internal Stops waiting for the handlers that are running. */
  giveUp(): void {
    for (const giveUp of this.#giveUps) giveUp();
    this.#givingUp.abort();
  }

  #outcomeOf(request: TakenRequest): Promise<Outcome> {
    return new Promise((resolve) => {
      const settle = (outcome: Outcome) => {
        this.#giveUps.delete(giveUp);
        resolve(outcome);
      };
      const fail = (error: unknown) =>
        settle({ failed: true, headers: NO_BYTES, payload: Buffer.from(describe(error)) });
      const giveUp = () => fail('The replier closed before its handler returned.');
      this.#giveUps.add(giveUp);
      this.#service
        .handle(request, this.#givingUp.signal)
        .then((reply) => settle({ failed: false, ...reply }), fail);
    });
  }

  async #take(): Promise<void> {
    const { signal } = this.#closing;
    if (this.#seat === undefined) {
      this.#seat = await takeSeat(await this.#link.connected(Infinity, signal), this.#target);
      if (signal.aborted) return this.#retire();
    }
    const seat = this.#seat;
    const count = this.#service.concurrency - this.#runningCount;
    const take = declaredCall('takeRequests', { replierId: seat.replierId, count });
    // Never abandoned on a live connection: its answer may be on its way, with requests in it.
    const requests = await seat.connection.run(take, { timeoutMs: Infinity }).catch((error: ClientError) => {
      if (error.code === 'timeout') seat.connection.drop(error);
      throw error;
    });
    for (const request of requests) void this.#answer(seat, request);
  }

  /** Opening again either works or says why the broker dropped the replier. */
  async #recoverFrom(error: unknown): Promise<void> {
    const { signal } = this.#closing;
    this.#seat = undefined;
    if (signal.aborted) return;
    if (!isTransient(error) && !hasCode(error, 'resourceNotFound')) throw error;
    await pause(RETRY_MS, signal).catch(() => {});
  }

  async #answer({ connection, replierId }: Seat, request: TakenRequest): Promise<void> {
    this.#runningCount += 1;
    const outcome = await this.#outcomeOf(request);
    // If this fails the seat is gone, and the broker has told the caller so.
    await connection
      .run(declaredCall('reply', { replierId, requestId: request.requestId, ...outcome }))
      .catch(() => {});
    this.#runningCount -= 1;
    this.#handlerEnded.wake();
  }
}

async function takeSeat(connection: Connection, target: InTopic): Promise<Seat> {
  try {
    return { connection, replierId: await connection.run(declaredCall('openReplier', target)) };
  } catch (error) {
    // The broker may yet open it, and requests would then wait for a replier that takes none.
    if (hasCode(error, 'timeout')) connection.drop(error as ClientError);
    throw error;
  }
}

function describe(error: unknown): string {
  const text = error instanceof Error ? error.message : error;
  return (typeof text === 'string' && text.slice(0, MAX_ERROR_CHARACTERS)) || 'The handler failed.';
}
