import type { TopicEntry } from '../catalog/state.js';
import type { Client, RemoteClients } from '../clients/client.js';
import type { Assignment, OfGroup, Progress } from '../views/messages.js';
import type { GroupView } from './group-view.js';

export interface Hand {
  readonly id: number;
  readonly partitionIds: number[];
}

/** The coordinator's record of a group, whose members are connections on any thread, or on any node. */
export interface LiveGroup extends GroupView {
  readonly topic: TopicEntry;
  /** Changes whenever any member's partitions may have. */
  readonly generation: number;
  /** What ends each member's wait for the next generation. */
  readonly watchers: Map<Client, () => void>;
  /** Of every member, in order of joining. */
  readonly hands: readonly Hand[];
  handOf(client: Client): Hand | undefined;
  admit(client: Client): void;
  dismiss(clients: readonly Client[]): void;
  /** If who has joined and left so far must yet be dealt with on another node, it resolves when that is done. */
  dealt(): Promise<void> | undefined;
  assignmentFor(acceptor: RemoteClients): Assignment;
  /** An acceptor's revoked claims, all of them. It may return a promise of the moves that they allow. */
  progressed(acceptor: RemoteClients, progress: readonly Progress[]): unknown;
  /** Completes the moves whose old owner has had its time. */
  expireMoves(): void;
  /** After a purge there is nothing left to commit, so no move waits for it. */
  forgetProgress(): void;
}

/** The acceptors' views, which follow the coordinator's. */
export interface GroupFollowers {
  groupChanged(group: LiveGroup): void;
  purged(group: LiveGroup): void;
  caughtUp(): Promise<void>;
}

export function idsOfGroup({ topic, entry }: Pick<LiveGroup, 'topic' | 'entry'>): OfGroup {
  return { streamId: topic.streamId, topicId: topic.id, groupId: entry.id };
}
