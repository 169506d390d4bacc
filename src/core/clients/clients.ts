import { BrokerError } from '../../protocol/errors.js';
import type { Change } from '../catalog/changes.js';
import type { CatalogState, UserEntry } from '../catalog/state.js';
import type { Peer } from '../service.js';
import { Right } from '../users/rights.js';
import { Client, type Hold } from './client.js';

/** Held polls are counted by the partitions that they wait on. */
const MAX_HELD_PER_CLIENT = 4096;
const MAX_HELD = 65_536;
const LAST_CLIENT_ID = 2 ** 31 - 1;

/** Every connection, and what ends their logins, memberships and waits. */
export class Clients {
  readonly byId = new Map<number, Client>();
  readonly #state: CatalogState;
  #lastId = 0;
  #heldPartitionCount = 0;

  constructor(state: CatalogState) {
    this.#state = state;
  }

  add(peer: Peer): Client {
    do this.#lastId = (this.#lastId % LAST_CLIENT_ID) + 1;
    while (this.byId.has(this.#lastId));
    const client = new Client(this.#lastId, peer);
    client.user = this.certifiedUser(client);
    this.byId.set(client.id, client);
    return client;
  }

  /** The user that the client's certificate names, if that one exists and is active. */
  certifiedUser({ peer }: Client): UserEntry | undefined {
    const user = peer.certificate && this.#state.users.get(peer.certificate.username);
    return user?.status === 'active' ? user : undefined;
  }

  remove(client: Client): void {
    if (client.isClosed) return;
    client.isClosed = true;
    this.byId.delete(client.id);
    client.logOut();
  }

  checkRoomToHold(client: Client, partitionCount: number): void {
    if (
      client.heldPartitionCount + partitionCount > MAX_HELD_PER_CLIENT ||
      this.#heldPartitionCount + partitionCount > MAX_HELD
    ) {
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
      const { user, token } = client;
      if (user?.id !== change.userId) continue;
      const lostToken = token !== undefined && !this.#state.tokensByHash.has(token.hash);
      if (change.type === 'deleteUser' || user.status !== 'active' || lostToken) {
        client.logOut();
      } else if (change.type === 'setPermissions') {
        for (const group of client.groups) {
          if (!user.rights.has(Right.readTopic, group.topic.streamId, group.topic.id))
            group.dismiss([client]);
        }
        // Each is answered with nothing, and the poll that follows is checked afresh.
        client.cancelHolds();
      }
    }
  }

  /**
   * Ends expired logins, overdue moves and silent memberships. Silence is counted in calls, not by
   * the clock, so that a broker that was paused does not blame its clients.
   */
  sweep(now: number, intervalMs: number, memberTimeoutMs: number): void {
    for (const client of this.byId.values()) {
      if (client.token !== undefined && client.token.expiresAt <= now) client.logOut();
      for (const group of client.groups) group.expireMoves();
      client.silentMs = client.holds.size > 0 ? 0 : client.silentMs + intervalMs;
      const isReliedOn = client.groups.size > 0 || Boolean(client.party?.repliers.size);
      if (!isReliedOn || client.silentMs <= memberTimeoutMs) continue;
      client.logOut();
      const message = `This group member or replier was silent for more than ${memberTimeoutMs} ms.`;
      client.peer.evict(new BrokerError('staleClient', message));
    }
  }
}
