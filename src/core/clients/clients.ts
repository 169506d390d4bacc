import type { Config } from '../../config/config.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Change } from '../catalog/changes.js';
import type { CatalogState, UserEntry } from '../catalog/state.js';
import type { CertifiedUser, Peer } from '../service.js';
import { Right } from '../users/rights.js';
import { Attachments } from './attachments.js';
import { Client, type Hold, type RemoteClients } from './client.js';

/** Held polls are counted by the partitions that they wait on. */
const MAX_HELD_PER_CLIENT = 4096;
const MAX_HELD = 65_536;
const LAST_CLIENT_ID = 2 ** 31 - 1;

export function sweepIntervalMs({ memberTimeoutMs, rebalanceTimeoutMs }: Config['groups']): number {
  return Math.max(10, Math.min(1000, memberTimeoutMs / 4, rebalanceTimeoutMs / 4));
}

/** Every connection, and what ends their logins, memberships and waits. */
export class Clients {
  readonly byId = new Map<number, Client>();
  readonly attachments = new Attachments();
  readonly #state: CatalogState;
  readonly #viewCount: number;
  #lastId: number;
  #heldPartitionCount = 0;

  /** Views take the ids in turn, and share the bound on held polls. */
  constructor(
    state: CatalogState,
    { index, viewCount }: { readonly index: number; readonly viewCount: number },
  ) {
    this.#viewCount = viewCount;
    this.#lastId = index;
    this.#state = state;
  }

  add(peer: Peer): Client {
    const step = this.#viewCount;
    do this.#lastId = (this.#lastId + step > LAST_CLIENT_ID ? this.#lastId % step : this.#lastId) + step;
    while (this.byId.has(this.#lastId));
    return this.#admit(new Client(this.#lastId, peer));
  }

  addRemote(id: number, peer: Peer, remote: RemoteClients): Client {
    return this.#admit(new Client(id, peer, remote));
  }

  #admit(client: Client): Client {
    const { certificate } = client.peer;
    const user = certificate && this.certifiedUser(certificate);
    if (user) client.logIn(user, { certificate });
    this.byId.set(client.id, client);
    return client;
  }

  /** The user that a certificate names, if that one is active and the name was nobody else's after its issue. */
  certifiedUser({ username, issuedAt = 0 }: CertifiedUser): UserEntry | undefined {
    const user = this.#state.users.get(username);
    return user?.status === 'active' && issuedAt >= (user.certifiedFrom ?? 0) ? user : undefined;
  }

  remove(client: Client): void {
    if (client.isClosed) return;
    client.isClosed = true;
    this.byId.delete(client.id);
    client.logOut();
  }

  hasRoomToHold(client: Client, partitionCount: number): boolean {
    return (
      client.heldPartitionCount + partitionCount <= MAX_HELD_PER_CLIENT &&
      this.#heldPartitionCount + partitionCount <=
        Math.max(MAX_HELD_PER_CLIENT, MAX_HELD / Math.max(1, this.#viewCount - 1))
    );
  }

  checkRoomToHold(client: Client, partitionCount: number): void {
    if (!this.hasRoomToHold(client, partitionCount)) {
      const message = `Polls may wait on ${MAX_HELD_PER_CLIENT} partitions for each client, and ${MAX_HELD} in all.`;
      throw new BrokerError('tooManyHeldPolls', message);
    }
  }

  hold(client: Client, hold: Hold): void {
    client.holds.add(hold);
    client.heldPartitionCount += hold.partitionCount;
    this.#heldPartitionCount += hold.partitionCount;
  }

  release(client: Client, hold: Hold): void {
    if (!client.holds.delete(hold)) return;
    client.heldPartitionCount -= hold.partitionCount;
    this.#heldPartitionCount -= hold.partitionCount;
  }

  /** Makes a change to a user take effect on that user's open connections. */
  follow(change: Change): void {
    if (!('userId' in change)) return;
    for (const client of this.byId.values()) {
      const { user, proof: { token, certificate } = {} } = client;
      if (user?.id !== change.userId) continue;
      const lostToken = token !== undefined && !this.#state.tokensByHash.has(token.hash);
      // Applications and connectors are logged in as if by certificate, and a reset is not meant for them.
      const wasReset = change.type === 'setPassword' && change.endsLogins && certificate === undefined;
      if (change.type === 'deleteUser' || user.status !== 'active' || lostToken || wasReset) {
        client.logOut();
      } else if (change.type === 'setPermissions') {
        for (const group of client.groups) {
          if (!user.rights.has(Right.readTopic, group.topic.streamId, group.topic.id))
            group.dismiss([client]);
        }
      }
    }
    this.followRights(change);
  }

  /** Each held poll is answered with nothing, and the poll that follows is checked afresh. */
  followRights(change: Change): void {
    if (change.type !== 'setPermissions') return;
    for (const client of this.byId.values()) if (client.user?.id === change.userId) client.cancelHolds();
  }

  /**
   * Ends expired logins, overdue moves and silent memberships. Silence is counted in calls, not by
   * the clock, so that a broker that was paused does not blame its clients.
   */
  sweep(now: number, intervalMs: number, memberTimeoutMs: number): void {
    for (const client of this.byId.values()) {
      const { token, certificate } = client.proof ?? {};
      if ((token !== undefined && token.expiresAt <= now) || certificate?.isWithdrawn?.()) client.logOut();
      for (const group of client.groups) group.expireMoves();
      client.silentMs = client.holds.size > 0 ? 0 : client.silentMs + intervalMs;
      const isReliedOn = client.groups.size > 0 || Boolean(client.participant?.repliers.size);
      if (!isReliedOn || client.silentMs <= memberTimeoutMs) continue;
      client.logOut();
      const message = `This group member or replier was silent for more than ${memberTimeoutMs} ms.`;
      client.peer.evict(new BrokerError('staleClient', message));
    }
  }
}
