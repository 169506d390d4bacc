/** How clients learn where a cluster's nodes and leaders are. */
import { type Codec, counted, flag, longText, mapped, struct, u16, u32, u64 } from './codec/codec.js';
import type { ClusterNode } from './records.js';

export interface NodeRoute {
  readonly id: number;
  readonly isUp: boolean;
  /** Where it takes the transport of the connection that asked. Empty and zero if it does not. */
  readonly host: string;
  readonly port: number;
}

export interface NodeRoutes {
  /** Counts the changes of nodes and leaders that the answering node has heard of, from 1. */
  readonly version: number;
  /** The cluster's. */
  readonly name: string;
  readonly selfId: number;
  readonly term: number;
  readonly nodes: readonly NodeRoute[];
}

export const NO_LEADER = 0xffff_ffff;

export interface LeaderRoute {
  /** A node's id, or `NO_LEADER`. */
  readonly leader: number;
  readonly epoch: number;
}

/** Where a client of Iggy 0.9 is to poll and commit, and the login that it attaches itself to there. */
export interface ConsumerRoute {
  readonly session: number;
  readonly node: ClusterNode;
}

const nodeRoute = struct<NodeRoute>({ id: u32, isUp: flag, host: longText, port: u16 });
export const nodeRoutes = struct<NodeRoutes>({
  version: u64,
  name: longText,
  selfId: u32,
  term: u64,
  nodes: counted(u32, nodeRoute),
});
export const leaderRoutes = counted(u32, struct<LeaderRoute>({ leader: u32, epoch: u32 }));

/** Iggy puts a u128 client id before the session and a u64 catalog commit after it. The session alone names a login here. */
export const parentSession: Codec<number> = mapped(
  struct({ clientLow: u64, clientHigh: u64, session: u64, commit: u64 }),
  ({ session }) => session,
  (session) => ({ clientLow: session, clientHigh: 0, session, commit: 0 }),
);
