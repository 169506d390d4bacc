import { randomInt } from 'node:crypto';
import type { Created } from '../catalog/changes.js';
import type { TopicEntry } from '../catalog/state.js';
import type { Client, RemoteClients } from '../clients/client.js';
import type { Clients } from '../clients/clients.js';
import { GroupReplica } from '../views/group-replica.js';
import type { Assignment, Progress } from '../views/messages.js';
import { type Deal, type DealtMember, type GroupName, NO_DEAL, type NodeReport } from './deal.js';
import { type GroupFollowers, type Hand, idsOfGroup, type LiveGroup } from './live-group.js';

/** Above the sessions of logins, for a connection that its certificate logged in. */
const UNNUMBERED_SESSIONS = [2 ** 43, 2 ** 48] as const;

export interface SharedGroupHost {
  readonly clients: Clients;
  readonly followers: GroupFollowers;
  /** Has the dealer fetch this node's report. It resolves once that is dealt with, and never rejects. */
  tellDealer(group: SharedGroup): Promise<void>;
  resized(group: SharedGroup): void;
  purged(group: SharedGroup): void;
  dissolved(group: SharedGroup): void;
}

/**
 * A group on a node of a cluster. It follows the dealer as an acceptor's replica follows the coordinator, and hands
 * each deal on to this node's acceptors.
 */
export class SharedGroup extends GroupReplica implements LiveGroup {
  readonly topic: TopicEntry;
  readonly name: GroupName;
  readonly watchers = new Map<Client, () => void>();
  readonly #host: SharedGroupHost;
  /** Those that joined here, by session. */
  readonly #joined = new Map<number, Client>();
  /** By acceptor. This thread's is under `undefined`. */
  readonly #progress = new Map<RemoteClients | undefined, readonly Progress[]>();
  #deal = NO_DEAL;
  /** By session. */
  #hands = new Map<number, Hand & DealtMember>();
  #telling: Promise<void> = Promise.resolve();
  #nextTelling: Promise<void> | undefined;

  constructor(entry: Created, topic: TopicEntry, host: SharedGroupHost) {
    super(entry, (progress) => this.progressed(undefined, progress));
    this.topic = topic;
    this.name = { ...idsOfGroup(this), createdAt: entry.createdAt };
    this.#host = host;
  }

  get generation(): number {
    return this.#deal.generation;
  }

  get hands(): Hand[] {
    return [...this.#hands.values()];
  }

  get isInUse(): boolean {
    return this.#joined.size > 0 || this.#hands.size > 0;
  }

  hasSession(session: number): boolean {
    return this.#hands.has(session);
  }

  handOf(client: Client): Hand | undefined {
    return client.groups.has(this) ? this.#hands.get(client.session) : undefined;
  }

  admit(client: Client): void {
    client.session ||= randomInt(...UNNUMBERED_SESSIONS);
    client.groups.add(this);
    this.#joined.set(client.session, client);
    this.#joinersChanged();
  }

  dismiss(clients: readonly Client[]): void {
    for (const client of clients) {
      client.groups.delete(this);
      this.#joined.delete(client.session);
      this.watchers.get(client)?.();
    }
    this.#joinersChanged();
  }

  /** One call is under way at a time, and one more covers all that has changed since it began. */
  dealt(): Promise<void> {
    this.#nextTelling ??= this.#telling.then(() => {
      this.#nextTelling = undefined;
      this.#telling = this.#host.tellDealer(this);
      return this.#telling;
    });
    return this.#nextTelling;
  }

  progressed(acceptor: RemoteClients | undefined, progress: readonly Progress[]): Promise<void> {
    this.#progress.set(acceptor, progress);
    return this.dealt();
  }

  /** The dealer's round. */
  async exchange(deal: Deal | undefined): Promise<NodeReport> {
    if (deal !== undefined && deal.generation > this.generation) this.#follow(deal);
    await this.#host.followers.caughtUp();
    return {
      joiners: [...this.#joined].map(([session, { user }]) => ({ session, userId: user?.id ?? -1 })),
      progress: [...this.#progress.values()].flat(),
      generation: this.generation,
      deal: deal === undefined ? this.#deal : undefined,
    };
  }

  /** Gives each thread the claims of the members that have a connection there. */
  reassign(): void {
    this.assign(this.assignmentFor(undefined), this.#host.clients.byId);
    this.#host.followers.groupChanged(this);
  }

  assignmentFor(acceptor: RemoteClients | undefined): Assignment {
    const members = [...this.#hands.values()].flatMap(({ id, session, userId, partitionIds }) =>
      [this.#joined.get(session), ...this.#host.clients.attachments.of(session)].flatMap((client) =>
        client?.user?.id === userId && client.remote === acceptor
          ? { clientId: client.id, attachedTo: client.attachedTo, id, partitionIds }
          : [],
      ),
    );
    const memberIds = new Set(members.map(({ id }) => id));
    const claims = this.#claimsOfToday().flatMap(([memberId, generation, revokedAt], partitionId) =>
      memberIds.has(memberId) ? { partitionId, memberId, generation, revokedAt } : [],
    );
    return { ...idsOfGroup(this), memberCount: this.#hands.size, fence: this.#deal.fence, members, claims };
  }

  expireMoves(): void {}

  override resize(): void {
    this.#follow(this.#deal);
    this.#host.resized(this);
  }

  override forgetProgress(): void {
    this.#host.purged(this);
  }

  /** For this node alone. */
  forgetOwnProgress(): void {
    super.forgetProgress();
    this.#host.followers.purged(this);
  }

  override dissolve(): void {
    this.#host.dissolved(this);
    for (const client of this.#joined.values()) client.groups.delete(this);
    this.#joined.clear();
    this.#follow(NO_DEAL);
  }

  #joinersChanged(): void {
    this.reassign();
    void this.dealt();
  }

  /** The dealer may hear of a change to the topic's partitions before or after this node. */
  #claimsOfToday(): Deal['claims'] {
    return this.#deal.claims.slice(0, this.topic.partitions.length);
  }

  #follow(deal: Deal): void {
    this.#deal = deal;
    const hands = new Map(
      deal.members.map((member) => [member.id, { ...member, partitionIds: [] as number[] }]),
    );
    for (const [partitionId, [memberId, , revokedAt]] of this.#claimsOfToday().entries())
      if (revokedAt === 0) hands.get(memberId)?.partitionIds.push(partitionId);
    this.#hands = new Map([...hands.values()].map((hand) => [hand.session, hand]));
    this.reassign();
    for (const wake of this.watchers.values()) wake();
  }
}
