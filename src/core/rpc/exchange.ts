import { BrokerError } from '../../protocol/errors.js';
import { MAX_PARCEL_BYTES, type Parcel, parcelBytes, type TakenRequest } from '../../protocol/rpc.js';
import type { TopicEntry } from '../catalog/state.js';
import type { Call } from '../service.js';

/** What a request costs besides its parcel, so that empty ones are bounded too. */
const OVERHEAD_BYTES = 1024;
const MAX_TOPIC_BYTES = 16 * 1024 * 1024;

/** The bytes that the requests of all topics may still take. */
export interface Allowance {
  freeBytes: number;
}

/** An unanswered request, as its caller's connection holds it. */
export interface Withdrawable {
  readonly topic: TopicEntry;
  /** Its caller stops waiting. */
  withdraw(): void;
}

export function costBytesOf(parcel: Parcel): number {
  return parcelBytes(parcel) + OVERHEAD_BYTES;
}

export function tooManyRequests({ name }: TopicEntry): BrokerError {
  return new BrokerError(
    'busy',
    `Too many requests are unanswered to take one for topic ${JSON.stringify(name)}.`,
  );
}

export class PendingRequest implements Withdrawable {
  readonly exchange: Exchange;
  readonly parcel: Parcel;
  readonly costBytes: number;
  /** Its caller's unanswered requests. */
  readonly #siblings: Set<Withdrawable>;
  #call: Call<Parcel> | undefined;

  constructor(exchange: Exchange, parcel: Parcel, call: Call<Parcel>, siblings: Set<Withdrawable>) {
    this.exchange = exchange;
    this.parcel = parcel;
    this.costBytes = costBytesOf(parcel);
    this.#call = call;
    this.#siblings = siblings;
  }

  get topic(): TopicEntry {
    return this.exchange.topic;
  }

  withdraw(): void {
    this.exchange.withdraw(this);
  }

  /** The caller hears only the first outcome. */
  answer(outcome: Parcel | BrokerError): void {
    const call = this.#call;
    if (call === undefined) return;
    this.#call = undefined;
    this.#siblings.delete(this);
    if (outcome instanceof BrokerError) call.fail(outcome);
    else call.succeed(outcome);
  }
}

export class Replier {
  readonly exchange: Exchange;
  /** Handed over and not yet replied to, by id. They never go back to the queue. */
  readonly running = new Map<number, PendingRequest>();
  lastRequestId = 0;
  take: { readonly count: number; readonly call: Call<readonly TakenRequest[]> } | undefined;

  constructor(exchange: Exchange) {
    this.exchange = exchange;
  }

  answerTake(requests: readonly TakenRequest[]): void {
    const take = this.take;
    this.take = undefined;
    take?.call.succeed(requests);
  }
}

export function noReplier(topic: string | number): BrokerError {
  return new BrokerError('noReplier', `Topic ${JSON.stringify(topic)} has no replier.`);
}

/** One topic's repliers, and the requests that wait for them. It does no I/O and reads no clock. */
export class Exchange {
  readonly topic: TopicEntry;
  /** Those that take new requests, the longest unused first. */
  readonly repliers = new Set<Replier>();
  readonly #allowance: Allowance;
  readonly #queue = new Set<PendingRequest>();
  #usedBytes = 0;

  constructor(topic: TopicEntry, allowance: Allowance) {
    this.topic = topic;
    this.#allowance = allowance;
  }

  /** Throws if there is no room. Call `deal` next. */
  enqueue(request: PendingRequest): void {
    if (this.repliers.size === 0) throw noReplier(this.topic.name);
    if (request.costBytes > Math.min(MAX_TOPIC_BYTES - this.#usedBytes, this.#allowance.freeBytes))
      throw tooManyRequests(this.topic);
    this.#charge(request.costBytes);
    this.#queue.add(request);
  }

  /** Its caller stops waiting. A request that a replier has stays charged until the reply. */
  withdraw(request: PendingRequest): void {
    if (this.#queue.delete(request)) {
      this.#settle(request, new BrokerError('transientNotAccepted', 'The request was withdrawn unrun.'));
    } else {
      request.answer(new BrokerError('replierLost', 'The wait was ended while a replier had the request.'));
    }
  }

  /** Hands queued requests to the least busy of the repliers that ask, a fair share at a time. */
  deal(): void {
    while (this.#queue.size > 0) {
      let chosen: Replier | undefined;
      for (const replier of this.repliers) {
        if (replier.take && replier.running.size < (chosen?.running.size ?? Infinity)) chosen = replier;
      }
      if (chosen?.take === undefined) return;
      this.#handOver(chosen, Math.min(chosen.take.count, Math.ceil(this.#queue.size / this.repliers.size)));
    }
  }

  reply(replier: Replier, requestId: number, outcome: Parcel | BrokerError): void {
    const request = replier.running.get(requestId);
    if (request === undefined) {
      throw new BrokerError('resourceNotFound', `This replier has no request ${requestId}.`);
    }
    replier.running.delete(requestId);
    this.#settle(request, outcome);
  }

  /** It gets no more requests, but may reply to those that it has. */
  retire(replier: Replier): void {
    this.repliers.delete(replier);
    replier.answerTake([]);
    if (this.repliers.size > 0) return;
    const error = noReplier(this.topic.name);
    for (const request of this.#queue) this.#settle(request, error);
    this.#queue.clear();
  }

  lose(replier: Replier): void {
    this.retire(replier);
    const error = new BrokerError('replierLost', 'The replier went away, and may have run the request.');
    for (const requestId of replier.running.keys()) this.reply(replier, requestId, error);
  }

  #handOver(replier: Replier, count: number): void {
    const taken: TakenRequest[] = [];
    let bytes = 0;
    for (const request of this.#queue) {
      if (taken.length === count || bytes >= MAX_PARCEL_BYTES) break;
      const requestId = ++replier.lastRequestId;
      this.#queue.delete(request);
      replier.running.set(requestId, request);
      taken.push({ requestId, headers: request.parcel.headers, payload: request.parcel.payload });
      bytes += request.costBytes;
    }
    this.repliers.delete(replier);
    this.repliers.add(replier);
    replier.answerTake(taken);
  }

  #settle(request: PendingRequest, outcome: Parcel | BrokerError): void {
    this.#charge(-request.costBytes);
    request.answer(outcome);
  }

  #charge(bytes: number): void {
    this.#usedBytes += bytes;
    this.#allowance.freeBytes -= bytes;
  }
}
