import { BrokerError } from '../../protocol/errors.js';
import type { Parcel } from '../../protocol/rpc.js';
import type { Change } from '../catalog/changes.js';
import type { CatalogState, TopicEntry } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import type { Cluster } from '../cluster.js';
import type { Call } from '../service.js';
import { Right } from '../users/rights.js';
import {
  type Allowance,
  costBytesOf,
  Exchange,
  PendingRequest,
  Replier,
  tooManyRequests,
  type Withdrawable,
} from './exchange.js';
import { type LocalRepliers, Relay } from './relay.js';

const MAX_REQUESTS_PER_CLIENT = 8192;
const MAX_REPLIERS_PER_CLIENT = 1024;
const MAX_REPLIERS = 65_536;

/** One connection's part in request/reply. */
export class Participant {
  /** Those that it made, and that are unanswered. */
  readonly requests = new Set<Withdrawable>();
  readonly repliers = new Map<number, Replier>();
  lastReplierId = 0;
  /** Ends whatever the connection no longer has the right to. */
  readonly review: () => void;

  constructor(review: () => void) {
    this.review = review;
  }
}

/** Connects callers and repliers to their topics' exchanges, for as long as they have the right. */
export class Switchboard implements LocalRepliers {
  readonly #state: CatalogState;
  readonly #allowance: Allowance;
  readonly #exchanges = new WeakMap<TopicEntry, Exchange>();
  readonly #participants = new Set<Participant>();
  readonly #relay: Relay | undefined;
  /** For the requests that this node's callers have sent on their way. */
  readonly #relayed: Allowance;
  #replierCount = 0;

  constructor(state: CatalogState, maxBytes: number, cluster?: Cluster) {
    this.#state = state;
    this.#relay = cluster && new Relay(cluster, state, this);
    this.#relayed = { freeBytes: cluster ? maxBytes / 2 : 0 };
    this.#allowance = { freeBytes: maxBytes - this.#relayed.freeBytes };
  }

  request(client: Client, topic: TopicEntry, parcel: Parcel, call: Call<Parcel>): void {
    const { requests } = this.#participantOf(client);
    if (requests.size >= MAX_REQUESTS_PER_CLIENT) {
      throw new BrokerError('busy', `A connection may wait for ${MAX_REQUESTS_PER_CLIENT} replies.`);
    }
    if (this.#relay) this.#sendOn(this.#relay, topic, parcel, call, requests);
    else this.enqueue(topic, parcel, call, requests);
  }

  enqueue(topic: TopicEntry, parcel: Parcel, call: Call<Parcel>, requests: Set<Withdrawable>): Withdrawable {
    const exchange = this.#exchangeOf(topic);
    const request = new PendingRequest(exchange, parcel, call, requests);
    exchange.enqueue(request);
    requests.add(request);
    call.cancel = () => exchange.withdraw(request);
    exchange.deal();
    return request;
  }

  /** In a cluster, it resolves once the other nodes know how many repliers the topic has here. */
  announce(topic: TopicEntry): Promise<void> | undefined {
    return this.#relay?.repliersChanged(topic, this.#exchangeOf(topic).repliers.size);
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

  #sendOn(
    relay: Relay,
    topic: TopicEntry,
    parcel: Parcel,
    call: Call<Parcel>,
    requests: Set<Withdrawable>,
  ): void {
    const costBytes = costBytesOf(parcel);
    if (costBytes > this.#relayed.freeBytes) throw tooManyRequests(topic);
    this.#relayed.freeBytes -= costBytes;
    const withdrawal = new AbortController();
    const request = { topic, withdraw: () => withdrawal.abort() };
    requests.add(request);
    call.cancel = request.withdraw;
    relay
      .request(topic, parcel, withdrawal.signal)
      .finally(() => {
        this.#relayed.freeBytes += costBytes;
        requests.delete(request);
      })
      .then(
        (reply) => call.succeed(reply),
        (error) => call.fail(error),
      );
  }

  #review(client: Client, participant: Participant): void {
    const may = (right: Right, { topic }: Pick<Exchange, 'topic'>) =>
      client.user?.rights.has(right, topic.streamId, topic.id);
    for (const request of participant.requests) {
      if (!may(Right.sendMessages, request)) request.withdraw();
    }
    for (const [replierId, replier] of participant.repliers) {
      const { exchange } = replier;
      const exists = this.#state.findTopic({ streamId: exchange.topic.streamId, topicId: exchange.topic.id });
      if (exists && may(Right.pollMessages, exchange) && may(Right.sendMessages, exchange)) continue;
      exchange.lose(replier);
      void this.announce(exchange.topic);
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
