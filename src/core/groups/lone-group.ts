import type { Created } from '../catalog/changes.js';
import type { TopicEntry } from '../catalog/state.js';
import type { Client, RemoteClients } from '../clients/client.js';
import { groupKey } from '../topics/consumer-keys.js';
import type { Assignment, Progress } from '../views/messages.js';
import { Group, isSettled } from './group.js';
import { type GroupFollowers, type Hand, idsOfGroup, type LiveGroup } from './live-group.js';

export interface LoneGroupHost {
  readonly moveTimeoutMs: number;
  readonly followers: GroupFollowers;
  /** A number above every earlier one. */
  nextGeneration(): number;
}

/** A group on a node that stands alone, which deals its partitions on the spot. */
export class LoneGroup extends Group<Client> implements LiveGroup {
  readonly entry: Created;
  readonly topic: TopicEntry;
  readonly consumerKey: number;
  readonly watchers = new Map<Client, () => void>();
  readonly #followers: GroupFollowers;
  /** Shared memory in which other threads mark the partitions that could not move at once. */
  #unsettled: Uint8Array | undefined;

  constructor(entry: Created, topic: TopicEntry, host: LoneGroupHost) {
    super(topic.partitions.length, host.moveTimeoutMs, {
      nowMs: () => performance.now(),
      nextGeneration: () => {
        for (const wake of this.watchers.values()) wake();
        host.followers.groupChanged(this);
        return host.nextGeneration();
      },
      revoked: (member, partitionId) => member.client.cancelHolds((hold) => hold.reads(this, partitionId)),
      isRemote: (client) => client.remote !== undefined,
      seemsBusy: (partitionId) => this.#unsettled?.[partitionId] === 1,
    });
    this.entry = entry;
    this.topic = topic;
    this.consumerKey = groupKey(entry.id);
    this.#followers = host.followers;
  }

  get memberCount(): number {
    return this.members.size;
  }

  get hands(): Hand[] {
    return [...this.members.values()];
  }

  handOf(client: Client): Hand | undefined {
    return this.members.get(client);
  }

  admit(client: Client): void {
    client.groups.add(this);
    this.join(client);
  }

  dismiss(clients: readonly Client[]): void {
    for (const client of clients) client.groups.delete(this);
    this.leave(clients);
  }

  dealt(): undefined {
    return undefined;
  }

  dissolve(): void {
    this.dismiss([...this.members.keys()]);
  }

  assignmentFor(acceptor: RemoteClients): Assignment {
    const members = [...this.members.values()].filter(({ client }) => client.remote === acceptor);
    const claims = this.claims.filter(({ owner }) => owner.client.remote === acceptor);
    const count = this.topic.partitions.length;
    if (this.#unsettled?.length !== count) this.#unsettled = new Uint8Array(new SharedArrayBuffer(count));
    return {
      ...idsOfGroup(this),
      memberCount: this.memberCount,
      members: members.map(({ client, id, partitionIds }) => ({ clientId: client.id, id, partitionIds })),
      claims: claims.map(({ partitionId, owner, generation, revokedAt }) => ({
        partitionId,
        memberId: owner.id,
        generation,
        revokedAt,
      })),
      unsettled: this.#unsettled,
    };
  }

  progressed(_acceptor: RemoteClients, progress: readonly Progress[]): void {
    for (const { partitionId, revokedAt } of progress.filter(isSettled)) this.release(partitionId, revokedAt);
  }

  override forgetProgress(): void {
    super.forgetProgress();
    this.#followers.purged(this);
  }
}
