import { isDeepStrictEqual } from 'node:util';
import type { Created } from '../catalog/changes.js';
import type { Client } from '../clients/client.js';
import { Claim, isSettled, Member } from '../groups/group.js';
import type { GroupView } from '../groups/group-view.js';
import { groupKey } from '../topics/consumer-keys.js';
import type { Assignment, Progress } from './messages.js';

/** Takes every revoked claim, and resolves once the partitions that can move have moved. */
type Report = (progress: readonly Progress[]) => Promise<unknown>;

/** That a settled claim has gone is none. */
function isNews(progress: readonly Progress[], reported: readonly Progress[]): boolean {
  const former = new Map(reported.map((each) => [each.partitionId, each]));
  for (const each of progress) {
    if (!isDeepStrictEqual(each, former.get(each.partitionId))) return true;
    former.delete(each.partitionId);
  }
  return ![...former.values()].every(isSettled);
}

/**
 * One thread's part of a group that is dealt elsewhere. It is told who owns what, keeps how far its own connections
 * have polled and committed, and reports that only for the partitions that are to move.
 */
export class GroupReplica implements GroupView {
  readonly entry: Created;
  readonly consumerKey: number;
  members = new Map<Client, Member<Client>>();
  memberCount = 0;
  readonly #report: Report;
  #reported: readonly Progress[] = [];
  #lastReport: Promise<unknown> | undefined;
  /** The report that this turn is gathering. */
  #nextReport: Promise<unknown> | undefined;
  #claims = new Map<number, Claim<Client>>();
  #unsettled: Uint8Array | undefined;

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
    const formerById = new Map([...formerMembers.values()].map((member) => [member.id, member]));
    const byId = new Map<number, Member<Client>>();
    this.memberCount = assignment.memberCount;
    this.#unsettled = assignment.unsettled;
    this.members = new Map();
    this.#claims = new Map();
    for (const { clientId, attachedTo = 0, id, partitionIds } of assignment.members) {
      const client = clients.get(clientId);
      if (client === undefined) continue;
      client.attachedTo = attachedTo;
      const member = byId.get(id) ?? formerById.get(id) ?? new Member(id, client);
      // The connection that it began with may have left, and must not pass for the member.
      if (!byId.has(id)) member.client = client;
      member.partitionIds = partitionIds;
      byId.set(id, member);
      this.members.set(client, member);
    }
    const fencedIds = new Set<number>();
    for (const { partitionId, memberId, generation, revokedAt } of assignment.claims) {
      const owner = byId.get(memberId);
      if (owner === undefined) continue;
      const former = formerClaims.get(partitionId);
      const isKept = former?.generation === generation && former.owner === owner;
      const claim = isKept ? former : new Claim(partitionId, owner, generation, false);
      const fence = Math.max(generation, assignment.fence ?? 0);
      if (claim.fence !== fence) fencedIds.add(partitionId);
      claim.fence = fence;
      claim.revokedAt = revokedAt;
      this.#claims.set(partitionId, claim);
    }
    for (const claim of this.#claims.values()) this.#progressed(claim);
    if (this.#reported.length > 0) void this.#reportSoon();
    const lostIds = [...formerClaims].flatMap(([id, claim]) =>
      this.#claims.get(id) === claim && claim.revokedAt === 0 && !fencedIds.has(id) ? [] : id,
    );
    for (const client of formerMembers.keys()) {
      const ids = this.members.has(client) ? lostIds : [...formerClaims.keys()];
      if (ids.length > 0) client.cancelHolds((hold) => ids.some((id) => hold.reads(this, id)));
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
    this.assign({ memberCount: 0, members: [], claims: [] }, new Map());
  }

  #progressed(claim: Claim<Client>): Promise<unknown> | undefined {
    if (this.#claims.get(claim.partitionId) !== claim) return undefined;
    // Only a hint for the next deal, so a plain store will do.
    if (this.#unsettled) this.#unsettled[claim.partitionId] = Number(!claim.settled);
    return claim.revokedAt === 0 ? undefined : this.#reportSoon();
  }

  /** A report may be answered with a whole assignment, so there is one a turn, and none that says nothing new. */
  #reportSoon(): Promise<unknown> {
    // Ahead of the replica's `heard`, so that whoever caused the deal finds these partitions moved.
    this.#nextReport ??= Promise.resolve().then(() => {
      this.#nextReport = undefined;
      const progress = [...this.#claims.values()]
        .filter(({ revokedAt }) => revokedAt !== 0)
        .map(({ partitionId, revokedAt, pollsInFlight, polledOffset, committedOffset }) => ({
          partitionId,
          revokedAt,
          pollsInFlight,
          polledOffset,
          committedOffset,
        }));
      if (isNews(progress, this.#reported)) this.#lastReport = this.#report(progress);
      this.#reported = progress;
      return this.#lastReport;
    });
    return this.#nextReport;
  }
}
