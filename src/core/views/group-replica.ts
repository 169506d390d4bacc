import type { Created } from '../catalog/changes.js';
import type { Client } from '../clients/client.js';
import { Claim, Member } from '../groups/group.js';
import type { GroupView } from '../groups/group-view.js';
import { groupKey } from '../topics/consumer-keys.js';
import type { Assignment, Settlement } from './messages.js';

/** Resolves once the partitions have moved. */
type Report = (settlements: readonly Settlement[]) => Promise<unknown>;

/**
 * An acceptor's part of a group. The coordinator says who owns what; this keeps how far its own members have
 * polled and committed, and tells the coordinator only when that lets a partition move.
 */
export class GroupReplica implements GroupView {
  readonly entry: Created;
  readonly consumerKey: number;
  members = new Map<Client, Member<Client>>();
  memberCount = 0;
  readonly #report: Report;
  readonly #reported = new WeakMap<Claim<Client>, { revokedAt: number; moved: Promise<unknown> }>();
  /** The report that this turn is gathering. */
  #next: { settlements: Settlement[]; moved: Promise<unknown> } | undefined;
  #claims = new Map<number, Claim<Client>>();
  #unsettled: Uint8Array = new Uint8Array(0);

  constructor(entry: Created, report: Report) {
    this.entry = entry;
    this.consumerKey = groupKey(entry.id);
    this.#report = report;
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
    return claim.revokedAt !== 0 && claim.settled ? this.#settle(claim) : undefined;
  }

  /** Each report is answered with a whole assignment, so a claim is reported once, and with its turn's others. */
  #settle(claim: Claim<Client>): Promise<unknown> {
    const { partitionId, revokedAt } = claim;
    const earlier = this.#reported.get(claim);
    if (earlier?.revokedAt === revokedAt) return earlier.moved;
    if (this.#next === undefined) {
      const settlements: Settlement[] = [];
      // Ahead of the replica's `heard`, so that whoever caused the deal finds these partitions moved.
      const moved = Promise.resolve().then(() => {
        this.#next = undefined;
        return this.#report(settlements);
      });
      this.#next = { settlements, moved };
    }
    const { settlements, moved } = this.#next;
    settlements.push({ partitionId, revokedAt });
    this.#reported.set(claim, { revokedAt, moved });
    return moved;
  }
}
