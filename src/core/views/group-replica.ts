import type { Created } from '../catalog/changes.js';
import type { Client } from '../clients/client.js';
import { Claim, Member } from '../groups/group.js';
import type { GroupView } from '../groups/group-view.js';
import { groupKey } from '../topics/consumer-keys.js';
import type { Assignment } from './messages.js';

/**
 * An acceptor's part of a group. The coordinator says who owns what; this keeps how far its own members have
 * polled and committed, and tells the coordinator only when that lets a partition move.
 */
export class GroupReplica implements GroupView {
  readonly entry: Created;
  readonly consumerKey: number;
  members = new Map<Client, Member<Client>>();
  memberCount = 0;
  readonly #settled: (claim: Claim<Client>) => Promise<unknown>;
  #claims = new Map<number, Claim<Client>>();
  #unsettled: Uint8Array = new Uint8Array(0);

  constructor(entry: Created, settled: (claim: Claim<Client>) => Promise<unknown>) {
    this.entry = entry;
    this.consumerKey = groupKey(entry.id);
    this.#settled = settled;
  }

  /** A client that has left is in `clients` no more, and the next assignment will leave it out. */
  assign(
    assignment: Omit<Assignment, 'streamId' | 'topicId' | 'groupId'>,
    clients: ReadonlyMap<number, Client>,
  ): void {
    const formerMembers = this.members;
    const formerClaims = this.#claims;
    this.memberCount = assignment.memberCount;
    this.#unsettled = assignment.unsettled;
    this.members = new Map();
    this.#claims = new Map();
    for (const { clientId, id, partitionIds } of assignment.members) {
      const client = clients.get(clientId);
      if (client === undefined) continue;
      const former = formerMembers.get(client);
      const member = former?.id === id ? former : new Member(id, client);
      member.partitionIds = partitionIds;
      this.members.set(client, member);
    }
    for (const { partitionId, clientId, generation, revokedAt } of assignment.claims) {
      const client = clients.get(clientId);
      const owner = client && this.members.get(client);
      if (owner === undefined) continue;
      const former = formerClaims.get(partitionId);
      const claim =
        former?.generation === generation ? former : new Claim(partitionId, owner, generation, false);
      claim.revokedAt = revokedAt;
      this.#claims.set(partitionId, claim);
    }
    for (const claim of this.#claims.values()) this.#progressed(claim);
    for (const [partitionId, claim] of formerClaims) {
      if (this.#claims.get(partitionId) === claim && claim.revokedAt === 0) continue;
      claim.owner.client.cancelHolds((hold) => hold.reads(this, partitionId));
    }
  }

  claimOn(partitionId: number): Claim<Client> | undefined {
    return this.#claims.get(partitionId);
  }

  pollStarted(claim: Claim<Client>): void {
    claim.pollsInFlight += 1;
    this.#progressed(claim);
  }

  pollEnded(claim: Claim<Client>, lastOffset: number, autoCommitted: boolean): void {
    claim.notePolled(lastOffset, autoCommitted);
    this.#progressed(claim);
  }

  committed(claim: Claim<Client>, offset: number): Promise<unknown> | undefined {
    claim.committedOffset = offset;
    return this.#progressed(claim);
  }

  forgetProgress(): void {
    for (const claim of this.#claims.values()) {
      claim.polledOffset = -1;
      this.committed(claim, -1);
    }
  }

  /** The new deal follows as an assignment. Until then, no member may be sent to a partition that is gone. */
  resize(partitionCount: number): void {
    for (const member of this.members.values())
      member.partitionIds = member.partitionIds.filter((id) => id < partitionCount);
  }

  dissolve(): void {
    this.assign(
      { generation: 0, memberCount: 0, members: [], claims: [], unsettled: new Uint8Array(0) },
      new Map(),
    );
  }

  #progressed(claim: Claim<Client>): Promise<unknown> | undefined {
    if (this.#claims.get(claim.partitionId) !== claim) return undefined;
    // Only a hint for the next deal, so a plain store will do.
    this.#unsettled[claim.partitionId] = Number(!claim.settled);
    return claim.revokedAt !== 0 && claim.settled ? this.#settled(claim) : undefined;
  }
}
