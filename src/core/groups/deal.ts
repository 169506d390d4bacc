/** What the node that deals a group's partitions and the others say to each other. Each says all that it knows. */
import type { NodeId } from '../../shards/roles.js';
import type { OfGroup, Progress } from '../views/messages.js';

/** A group's ids are given out again once it is deleted. */
export interface GroupName extends OfGroup {
  readonly createdAt: number;
}

/** A member is a login, so that the connections which attach themselves to that can read for it on any node. */
export interface Joiner {
  readonly session: number;
  readonly userId: number;
}

export interface DealtMember extends Joiner {
  readonly id: number;
  /** Where it joined. It is a member for as long as that node is up and says so. */
  readonly nodeId: NodeId;
}

export type DealtClaim = readonly [memberId: number, generation: number, revokedAt: number];

export interface Deal {
  readonly generation: number;
  /** See `Claim.fence`. */
  readonly fence: number;
  readonly members: readonly DealtMember[];
  /** By partition id. */
  readonly claims: readonly DealtClaim[];
}

export const NO_DEAL: Deal = { generation: 0, fence: 0, members: [], claims: [] };

/** A node's answer, once all its threads go by the deal that it was sent. */
export interface NodeReport {
  readonly joiners: readonly Joiner[];
  /** A claim is listed once for each thread on which its member has a connection. */
  readonly progress: readonly Progress[];
  /** The highest that it has heard for these ids, from any dealer. */
  readonly generation: number;
  /** The last one that it heard, if it was sent none. */
  readonly deal?: Deal | undefined;
}
