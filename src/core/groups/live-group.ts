import { BrokerError } from '../../protocol/errors.js';
import type { Created } from '../catalog/changes.js';
import type { TopicEntry } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import { groupKey } from '../topics/consumer-keys.js';
import { type Claim, Group, type Member } from './group.js';

/** A group whose members are connections. */
export class LiveGroup extends Group<Client> {
  readonly entry: Created;
  readonly topic: TopicEntry;
  readonly consumerKey: number;
  /** What ends each member's wait for the next generation. */
  readonly watchers = new Map<Client, () => void>();

  constructor(entry: Created, topic: TopicEntry, moveTimeoutMs: number, nextGeneration: () => number) {
    super(topic.partitions.length, moveTimeoutMs, {
      nowMs: () => performance.now(),
      nextGeneration: () => {
        for (const wake of this.watchers.values()) wake();
        return nextGeneration();
      },
      revoked: (member, partitionId) => member.client.cancelHolds((hold) => hold.reads(this, partitionId)),
    });
    this.entry = entry;
    this.topic = topic;
    this.consumerKey = groupKey(entry.id);
  }

  admit(client: Client): void {
    client.groups.add(this);
    this.join(client);
  }

  dismiss(clients: readonly Client[]): void {
    for (const client of clients) client.groups.delete(this);
    this.leave(clients);
  }

  memberFor(client: Client): Member<Client> {
    const member = this.members.get(client);
    if (member !== undefined) return member;
    const message = `This client is not a member of group ${JSON.stringify(this.entry.name)}; join it first.`;
    throw new BrokerError('groupMemberNotFound', message);
  }

  /** The client's claim, if it has one. `generation` is the one that it means, or zero for any. */
  claimOf(client: Client, partitionId: number, generation: number): Claim<Client> | undefined {
    const claim = this.claimOn(partitionId);
    if (claim === undefined || claim.owner.client !== client) return undefined;
    return generation === 0 || generation === claim.generation ? claim : undefined;
  }

  /** As `claimOf`, but a partition on its way to another member is no longer read. */
  readingClaimOf(client: Client, partitionId: number, generation: number): Claim<Client> | undefined {
    const claim = this.claimOf(client, partitionId, generation);
    return claim?.successor === undefined ? claim : undefined;
  }

  notOwned(partitionId: number): BrokerError {
    const message = `This client does not own partition ${partitionId} in group ${JSON.stringify(this.entry.name)}.`;
    return new BrokerError('partitionNotOwned', message);
  }
}
