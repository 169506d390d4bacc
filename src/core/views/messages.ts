/** What the coordinator and an acceptor's view say to each other, over one port and so in order. */
import type { MessagePort } from 'node:worker_threads';
import type { Command } from '../../protocol/commands.js';
import type { StatusName } from '../../protocol/errors.js';
import type { Placement } from '../../shards/partitions.js';
import type { Change, OfTopic, Snapshot } from '../catalog/changes.js';
import type { Reading } from '../groups/group.js';
import type { CertifiedUser, Peer } from '../service.js';

/** By `partitionKey`. */
export type Placements = ReadonlyMap<string, Placement>;

/** It can be cloned, if `port` is transferred. */
export interface ViewSetup {
  readonly port: MessagePort;
  /** From 1. The coordinator's own thread is 0. */
  readonly index: number;
  /** The coordinator's included. */
  readonly viewCount: number;
  readonly snapshot: Snapshot;
  readonly placements: Placements;
  /** For a `Backlog`. */
  readonly backlog: SharedArrayBuffer;
}

export interface OfGroup extends OfTopic {
  readonly groupId: number;
}

export interface OfConsumer extends OfTopic {
  readonly partitionId: number;
  readonly consumerKey: number;
  readonly isMember: boolean;
}

/** A group, as far as it concerns the clients of one view. */
export interface Assignment extends OfGroup {
  readonly memberCount: number;
  /** See `Claim.fence`. */
  readonly fence?: number;
  /** A member is listed once for each of its connections. */
  readonly members: readonly {
    readonly clientId: number;
    readonly attachedTo?: number;
    readonly id: number;
    readonly partitionIds: number[];
  }[];
  readonly claims: readonly {
    readonly partitionId: number;
    readonly memberId: number;
    readonly generation: number;
    readonly revokedAt: number;
  }[];
  readonly unsettled?: Uint8Array;
}

/** How far one view has seen the owner come in a partition that was revoked at `revokedAt`. */
export interface Progress extends Reading {
  readonly partitionId: number;
  readonly revokedAt: number;
}

export interface Refusal {
  readonly code: StatusName;
  readonly message: string;
}

/** A view answers each with `heard`, once it holds for its clients. */
export type News =
  | { readonly type: 'change'; readonly change: Change; readonly placements: Placements }
  | { readonly type: 'assignment'; readonly assignment: Assignment }
  | { readonly type: 'purged'; readonly group: OfGroup }
  | { readonly type: 'unguarded'; readonly consumer: OfConsumer }
  | { readonly type: 'login'; readonly clientId: number; readonly userId: number | undefined };

export type ToView =
  | News
  | { readonly type: 'result'; readonly callId: number; readonly result: unknown }
  | { readonly type: 'refusal'; readonly callId: number; readonly refusal: Refusal }
  | { readonly type: 'evict'; readonly clientId: number; readonly refusal: Refusal };

export type ToCoordinator =
  | { readonly type: 'heard' }
  | {
      readonly type: 'connected';
      readonly clientId: number;
      readonly peer: Pick<Peer, 'transport' | 'address'> & {
        readonly certificate: CertifiedUser | undefined;
      };
    }
  | { readonly type: 'closed'; readonly clientId: number }
  /** Those that have sent something, or waited in a poll, since the last of these. */
  | { readonly type: 'active'; readonly clientIds: readonly number[] }
  | { readonly type: 'run'; readonly clientId: number; readonly callId: number; readonly command: Command }
  | { readonly type: 'cancel'; readonly callId: number }
  | {
      readonly type: 'progressed';
      /** Its result says that every acceptor knows the next owners. */
      readonly callId: number;
      readonly group: OfGroup;
      readonly progress: readonly Progress[];
    }
  | { readonly type: 'unguarded'; readonly consumer: OfConsumer };
