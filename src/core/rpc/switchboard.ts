import { BrokerError } from '../../protocol/errors.js';
import type { Parcel } from '../../protocol/rpc.js';
import type { Change } from '../catalog/changes.js';
import type { CatalogState, TopicEntry } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import type { Call } from '../service.js';
import { Right } from '../users/rights.js';
import { type Allowance, Exchange, PendingRequest, Replier } from './exchange.js';

const MAX_REQUESTS_PER_CLIENT = 8192;
const MAX_REPLIERS_PER_CLIENT = 1024;
const MAX_REPLIERS = 65_536;

/** One connection's part in request/reply. */
export class Participant {
  /** Those that it made, and that are unanswered. */
  readonly requests = new Set<PendingRequest>();
  readonly repliers = new Map<number, Replier>();
  lastReplierId = 0;
  /** Ends whatever the connection no longer has the right to. */
  readonly review: () => void;

  constructor(review: () => void) {
    this.review = review;
  }
}

/** Connects callers and repliers to their topics' exchanges, for as long as they have the right. */
export class Switchboard {
  readonly #state: CatalogState;
  readonly #allowance: Allowance;
  readonly #exchanges = new WeakMap<TopicEntry, Exchange>();
  readonly #participants = new Set<Participant>();
  #replierCount = 0;

  constructor(state: CatalogState, maxBytes: number) {
    this.#state = state;
    this.#allowance = { freeBytes: maxBytes };
  }

  request(client: Client, topic: TopicEntry, parcel: Parcel, call: Call<Parcel>): void {
    const { requests } = this.#participantOf(client);
    if (requests.size >= MAX_REQUESTS_PER_CLIENT) {
      throw new BrokerError('busy', `A connection may wait for ${MAX_REQUESTS_PER_CLIENT} replies.`);
    }
    const exchange = this.#exchangeOf(topic);
    const request = new PendingRequest(exchange, parcel, call, requests);
    exchange.enqueue(request);
    requests.add(request);
    call.cancel = () => exchange.withdraw(request);
    exchange.deal();
  }

  open(client: Client, topic: TopicEntry): number {
    const participant = this.#participantOf(client);
    if (participant.repliers.size >= MAX_REPLIERS_PER_CLIENT || this.#replierCount >= MAX_REPLIERS) {
      const message = `There may be ${MAX_REPLIERS_PER_CLIENT} repliers on a connection, and ${MAX_REPLIERS} in all.`;
      throw new BrokerError('busy', message);
    }
    const replier = new Replier(this.#exchangeOf(topic));
    replier.exchange.repliers.add(replier);
    participant.repliers.set(++participant.lastReplierId, replier);
    this.#replierCount += 1;
    return participant.lastReplierId;
  }

  /** Forgets a retired replier once it owes no reply. */
  tidy(participant: Participant, replierId: number): void {
    const replier = participant.repliers.get(replierId);
    if (replier === undefined || replier.running.size > 0 || replier.exchange.repliers.has(replier)) return;
    participant.repliers.delete(replierId);
    this.#replierCount -= 1;
  }

  follow({ type }: Change): void {
    if (type !== 'setPermissions' && type !== 'deleteTopic' && type !== 'deleteStream') return;
    for (const participant of this.#participants) participant.review();
  }

  #review(client: Client, participant: Participant): void {
    const may = (right: Right, { topic }: Exchange) =>
      client.user?.rights.has(right, topic.streamId, topic.id);
    for (const request of participant.requests) {
      if (!may(Right.sendMessages, request.exchange)) request.exchange.withdraw(request);
    }
    for (const [replierId, replier] of participant.repliers) {
      const { exchange } = replier;
      const exists = this.#state.findTopic({ streamId: exchange.topic.streamId, topicId: exchange.topic.id });
      if (exists && may(Right.pollMessages, exchange) && may(Right.sendMessages, exchange)) continue;
      exchange.lose(replier);
      this.tidy(participant, replierId);
    }
    if (client.isClosed) this.#participants.delete(participant);
  }

  #participantOf(client: Client): Participant {
    if (client.participant !== undefined) return client.participant;
    const participant: Participant = new Participant(() => this.#review(client, participant));
    client.participant = participant;
    this.#participants.add(participant);
    return participant;
  }

  #exchangeOf(topic: TopicEntry): Exchange {
    const exchange = this.#exchanges.get(topic) ?? new Exchange(topic, this.#allowance);
    this.#exchanges.set(topic, exchange);
    return exchange;
  }
}
