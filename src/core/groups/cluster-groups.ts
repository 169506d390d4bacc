import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../../config/config.js';
import { BrokerError } from '../../protocol/errors.js';
import type { NodeId } from '../../shards/roles.js';
import type { Created } from '../catalog/changes.js';
import type { TopicEntry } from '../catalog/state.js';
import type { Clients } from '../clients/clients.js';
import type { Cluster } from '../cluster.js';
import { tellOthers, upNodeIds } from '../node-calls.js';
import type { OfGroup } from '../views/messages.js';
import type { Deal, GroupName, NodeReport } from './deal.js';
import { Dealer } from './dealer.js';
import type { GroupFollowers } from './live-group.js';
import { SharedGroup, type SharedGroupHost } from './shared-group.js';

const FIRST_RETRY_MS = 20;
const MAX_RETRY_MS = 500;

const keyOf = ({ streamId, topicId, groupId }: OfGroup) => `group/${streamId}/${topicId}/${groupId}`;

/** This node's groups, and the dealers of those that it owns. */
export class ClusterGroups implements SharedGroupHost {
  readonly clients: Clients;
  readonly followers: GroupFollowers;
  readonly #cluster: Cluster;
  readonly #settings: Config['groups'];
  readonly #groups = new Map<string, SharedGroup>();
  readonly #dealers = new Map<SharedGroup, Dealer>();
  /** The shards remember a deleted group's generations, so one that gets its ids must start above them. */
  #deletedGeneration = 0;
  #term: number;
  #isClosed = false;

  constructor(cluster: Cluster, settings: Config['groups'], clients: Clients, followers: GroupFollowers) {
    this.#cluster = cluster;
    this.#settings = settings;
    this.clients = clients;
    this.followers = followers;
    this.#term = cluster.term;
    const { calls } = cluster;
    calls.handle('groups.changed', (name: GroupName, from) =>
      this.#dealerOf(this.#ownedBy(cluster.selfId, name)).hear(from),
    );
    calls.handle('groups.exchange', async ({ name, deal }: { name: GroupName; deal?: Deal }, from) => {
      const report = await this.#ownedBy(from, name).exchange(deal ?? undefined);
      return deal ? report : { ...report, generation: Math.max(report.generation, this.#deletedGeneration) };
    });
    calls.handle('groups.purged', (name: GroupName) => this.#groups.get(keyOf(name))?.forgetOwnProgress());
    cluster.onChange(() => this.#followTerm());
    calls.onLink((nodeId, isUp) => isUp && this.#linked(nodeId));
    clients.attachments.onChange = (session) => {
      for (const group of this.#groups.values()) if (group.hasSession(session)) group.reassign();
    };
  }

  add(entry: Created, topic: TopicEntry): SharedGroup {
    const group = new SharedGroup(entry, topic, this);
    this.#groups.set(keyOf(group.name), group);
    return group;
  }

  async tellDealer(group: SharedGroup): Promise<void> {
    const key = keyOf(group.name);
    for (let waitMs = FIRST_RETRY_MS; this.#groups.get(key) === group && !this.#isClosed; ) {
      const owner = this.#cluster.ownerOf(key);
      try {
        if (owner !== undefined) return await this.#cluster.calls.call(owner, 'groups.changed', group.name);
      } catch {
        // The owner has died, or it and this node are in different terms.
      }
      await sleep(waitMs, undefined, { ref: false });
      waitMs = Math.min(2 * waitMs, MAX_RETRY_MS);
    }
  }

  resized(group: SharedGroup): void {
    this.#dealers.get(group)?.resize();
  }

  purged(group: SharedGroup): void {
    if (!group.isInUse) return;
    group.forgetOwnProgress();
    void tellOthers(this.#cluster, 'groups.purged', group.name);
  }

  dissolved(group: SharedGroup): void {
    this.#deletedGeneration = Math.max(this.#deletedGeneration, group.generation);
    this.#groups.delete(keyOf(group.name));
    this.#dealers.get(group)?.end();
    this.#dealers.delete(group);
  }

  close(): void {
    this.#isClosed = true;
    this.#endDealers();
  }

  /** So a dealer that has been replaced is heard only by the nodes that have yet to learn of that. */
  #ownedBy(nodeId: NodeId, name: GroupName): SharedGroup {
    const key = keyOf(name);
    const group = this.#groups.get(key);
    if (!this.#isClosed && group?.name.createdAt === name.createdAt && this.#cluster.ownerOf(key) === nodeId)
      return group;
    throw new BrokerError('notLeader', 'The nodes do not yet agree on this group and its owner.');
  }

  #dealerOf(group: SharedGroup): Dealer {
    this.#followTerm();
    const { calls, term } = this.#cluster;
    const dealer =
      this.#dealers.get(group) ??
      new Dealer({
        term,
        nodeIds: upNodeIds(this.#cluster),
        moveTimeoutMs: this.#settings.rebalanceTimeoutMs,
        memberTimeoutMs: this.#settings.memberTimeoutMs,
        nowMs: () => performance.now(),
        partitionCount: () => group.topic.partitions.length,
        exchange: (nodeId, deal) =>
          calls.call<NodeReport>(nodeId, 'groups.exchange', { name: group.name, deal }),
      });
    this.#dealers.set(group, dealer);
    return dealer;
  }

  #followTerm(): void {
    if (this.#term === this.#cluster.term) return;
    this.#term = this.#cluster.term;
    this.#endDealers();
    for (const group of this.#groups.values()) if (group.isInUse) void group.dealt();
  }

  /** The node may have restarted within the term, and then knows of no deal and has no members. */
  #linked(nodeId: NodeId): void {
    for (const [key, group] of this.#groups) {
      if (!group.isInUse) continue;
      if (this.#cluster.ownerOf(key) === nodeId) void group.dealt();
      else
        this.#dealers
          .get(group)
          ?.hear(nodeId)
          .catch(() => {});
    }
  }

  #endDealers(): void {
    for (const dealer of this.#dealers.values()) dealer.end();
    this.#dealers.clear();
  }
}
