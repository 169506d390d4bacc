import { BrokerError } from '../../protocol/errors.js';
import type { Created } from '../catalog/changes.js';
import type { Client } from '../clients/client.js';
import type { Claim, Member } from './group.js';

/** A group as a thread with members in it needs to know it, to serve their polls and commits. */
export interface GroupView {
  readonly entry: Created;
  readonly consumerKey: number;
  /** At least those whose connections this thread has. */
  readonly members: ReadonlyMap<Client, Member<Client>>;
  /** On all threads. */
  readonly memberCount: number;
  claimOn(partitionId: number): Claim<Client> | undefined;
  pollStarted(claim: Claim<Client>): void;
  pollEnded(claim: Claim<Client>, lastOffset: number, autoCommitted: boolean): void;
  /** If that lets the partition move, it may return a promise of the move. */
  committed(claim: Claim<Client>, offset: number): unknown;
  /** Its topic has this many partitions now. */
  resize(partitionCount: number): void;
  /** It has been deleted. */
  dissolve(): void;
}

export function notMember(group: GroupView): BrokerError {
  const message = `This client is not a member of group ${JSON.stringify(group.entry.name)}; join it first.`;
  return new BrokerError('groupMemberNotFound', message);
}

export function memberOf(group: GroupView, client: Client): Member<Client> {
  const member = group.members.get(client);
  if (member === undefined) throw notMember(group);
  return member;
}

/** The client's claim, if it has one. `generation` is the one that it means, or zero for any. */
export function claimOf(
  group: GroupView,
  client: Client,
  partitionId: number,
  generation: number,
): Claim<Client> | undefined {
  const claim = group.claimOn(partitionId);
  if (claim === undefined) return undefined;
  // In a cluster, a member may have several connections.
  if (claim.owner.client !== client && claim.owner !== group.members.get(client)) return undefined;
  return generation === 0 || generation === claim.generation ? claim : undefined;
}

/** As `claimOf`, but a partition on its way to another member is no longer read. */
export function readingClaimOf(
  group: GroupView,
  client: Client,
  partitionId: number,
  generation: number,
): Claim<Client> | undefined {
  const claim = claimOf(group, client, partitionId, generation);
  return claim?.revokedAt === 0 ? claim : undefined;
}

export function notOwned(group: GroupView, partitionId: number): BrokerError {
  const message = `This client does not own partition ${partitionId} in group ${JSON.stringify(group.entry.name)}.`;
  return new BrokerError('partitionNotOwned', message);
}
