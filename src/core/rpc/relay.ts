import { BrokerError } from '../../protocol/errors.js';
import type { Parcel } from '../../protocol/rpc.js';
import type { NodeId } from '../../shards/roles.js';
import type { OfTopic } from '../catalog/changes.js';
import type { CatalogState, TopicEntry } from '../catalog/state.js';
import type { Cluster } from '../cluster.js';
import { tellOthers } from '../node-calls.js';
import type { Call } from '../service.js';
import { noReplier, type Withdrawable } from './exchange.js';

/** This node's own repliers. */
export interface LocalRepliers {
  /** Throws if it has none for the topic, or no room. */
  enqueue(topic: TopicEntry, parcel: Parcel, call: Call<Parcel>, siblings: Set<Withdrawable>): Withdrawable;
}

/** A topic's ids are given out again once it is deleted. */
interface TopicName extends OfTopic {
  readonly createdAt: number;
}

type ReplierCount = readonly [topic: TopicName, count: number];

interface Station {
  readonly topic: TopicName;
  replierCount: number;
  /** Of this node's requests. */
  unansweredCount: number;
}

const nameOf = ({ streamId, id, createdAt }: TopicEntry): TopicName => ({ streamId, topicId: id, createdAt });
const keyOf = ({ streamId, topicId, createdAt }: TopicName) => `${streamId}/${topicId}/${createdAt}`;
const loadOf = ({ unansweredCount, replierCount }: Station) => unansweredCount / replierCount;

/**
 * Carries requests between a cluster's nodes. A replier stays with the node of its connection, which tells the others
 * that it has one. So a node's death takes only its own repliers, and nothing has to move.
 */
export class Relay {
  readonly #cluster: Cluster;
  readonly #state: CatalogState;
  readonly #local: LocalRepliers;
  /** By topic, the nodes with repliers, this one included, the longest unused first. */
  readonly #stations = new Map<string, Map<NodeId, Station>>();
  /** Other nodes' requests that are here, by node and their id there. */
  readonly #accepted = new Map<string, Withdrawable>();
  #lastRequestId = 0;

  constructor(cluster: Cluster, state: CatalogState, local: LocalRepliers) {
    this.#cluster = cluster;
    this.#state = state;
    this.#local = local;
    const { calls } = cluster;
    calls.handle('rpc.repliers', (counts: readonly ReplierCount[], from) => {
      for (const [topic, count] of counts) this.#note(from, topic, count);
    });
    calls.handle('rpc.announce', (_, from) => this.#announceAll(from));
    calls.handle('rpc.request', (input: Parcel & { topic: TopicName; id: number }, from, signal) =>
      this.#accept(`${from}/${input.id}`, input.topic, input, signal),
    );
    calls.handle('rpc.withdraw', (id: number, from) => this.#accepted.get(`${from}/${id}`)?.withdraw());
    calls.onLink((nodeId, isUp) => {
      for (const stations of this.#stations.values()) {
        const station = stations.get(nodeId);
        if (station) this.#note(nodeId, station.topic, 0);
      }
      if (isUp) void calls.call(nodeId, 'rpc.announce', null).catch(() => {});
    });
  }

  /** Resolves once the other nodes know. */
  async repliersChanged(topic: TopicEntry, count: number): Promise<void> {
    this.#note(this.#cluster.selfId, nameOf(topic), count);
    await tellOthers(this.#cluster, 'rpc.repliers', [[nameOf(topic), count]]);
  }

  /** It goes on to the next node only if it is known not to have run. Aborting `withdrawal` withdraws it. */
  async request(topic: TopicEntry, parcel: Parcel, withdrawal: AbortSignal): Promise<Parcel> {
    const tried = new Set<NodeId>();
    let refusal = noReplier(topic.name);
    for (let next = this.#pick(topic, tried); next !== undefined; next = this.#pick(topic, tried)) {
      const [nodeId, station] = next;
      tried.add(nodeId);
      station.unansweredCount += 1;
      try {
        return await this.#ask(nodeId, station.topic, parcel, withdrawal);
      } catch (error) {
        const { code } = error as BrokerError;
        if (code === 'outcomeUnknown')
          throw new BrokerError('replierLost', "The replier's node went away, and the request may have run.");
        if (code === 'busy') refusal = error as BrokerError;
        else if (code !== 'noReplier' && code !== 'notLeader') throw error;
        if (withdrawal.aborted)
          throw new BrokerError('transientNotAccepted', 'The request was withdrawn unrun.');
      } finally {
        station.unansweredCount -= 1;
      }
    }
    throw refusal;
  }

  #pick(topic: TopicEntry, tried: ReadonlySet<NodeId>): [NodeId, Station] | undefined {
    const stations = this.#stations.get(keyOf(nameOf(topic)));
    let chosen: [NodeId, Station] | undefined;
    for (const each of stations ?? []) {
      if (!tried.has(each[0]) && (chosen === undefined || loadOf(each[1]) < loadOf(chosen[1]))) chosen = each;
    }
    if (chosen && stations?.delete(chosen[0])) stations.set(...chosen);
    return chosen;
  }

  async #ask(nodeId: NodeId, topic: TopicName, { headers, payload }: Parcel, withdrawal: AbortSignal) {
    const { calls } = this.#cluster;
    const id = ++this.#lastRequestId;
    // Not by the call's own signal, as only that node can say whether a replier had it.
    const withdraw = () => void calls.call(nodeId, 'rpc.withdraw', id).catch(() => {});
    withdrawal.addEventListener('abort', withdraw);
    try {
      return await calls.call<Parcel>(nodeId, 'rpc.request', { topic, id, headers, payload });
    } finally {
      withdrawal.removeEventListener('abort', withdraw);
    }
  }

  async #accept(key: string, name: TopicName, parcel: Parcel, signal: AbortSignal): Promise<Parcel> {
    const topic = this.#state.findTopic(name);
    if (topic?.createdAt !== name.createdAt) throw noReplier(name.topicId);
    let request: Withdrawable | undefined;
    try {
      const { headers, payload } = await new Promise<Parcel>((succeed, fail) => {
        request = this.#local.enqueue(topic, parcel, { succeed, fail, cancel: undefined }, new Set());
        this.#accepted.set(key, request);
        signal.addEventListener('abort', () => request?.withdraw(), { once: true });
      });
      return { headers, payload };
    } finally {
      if (this.#accepted.get(key) === request) this.#accepted.delete(key);
    }
  }

  /** As a call and not as an answer, so that it keeps its place among the changes. */
  async #announceAll(nodeId: NodeId): Promise<void> {
    const counts = [...this.#stations.values()].flatMap((stations): ReplierCount[] => {
      const own = stations.get(this.#cluster.selfId);
      return own ? [[own.topic, own.replierCount]] : [];
    });
    if (counts.length > 0) await this.#cluster.calls.call(nodeId, 'rpc.repliers', counts);
  }

  #note(nodeId: NodeId, topic: TopicName, replierCount: number): void {
    const stations = this.#stations.get(keyOf(topic)) ?? new Map<NodeId, Station>();
    const station = stations.get(nodeId) ?? { topic, replierCount, unansweredCount: 0 };
    station.replierCount = replierCount;
    if (replierCount > 0) stations.set(nodeId, station);
    else stations.delete(nodeId);
    if (stations.size > 0) this.#stations.set(keyOf(topic), stations);
    else this.#stations.delete(keyOf(topic));
  }
}
