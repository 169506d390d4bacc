import { BoundedMap } from '../../base/bounded-map.js';
import { parseAddress } from '../../config/address.js';
import type { Identifier } from '../../protocol/records.js';
import type { StoredToken } from '../catalog/changes.js';
import type { UserEntry } from '../catalog/state.js';
import type { GroupView } from '../groups/group-view.js';
import type { LiveGroup } from '../groups/live-group.js';
import type { Participant } from '../rpc/switchboard.js';
import type { CertifiedUser, Peer } from '../service.js';
import { namedConsumerKey } from '../topics/consumer-keys.js';

const MAX_REMEMBERED_NAMES = 32;

/** A poll or fetch that waits on a shard. */
export interface Hold {
  readonly partitionCount: number;
  reads(group: GroupView, partitionId: number): boolean;
  cancel(): void;
}

/** What a login rests on, unless that is a password. */
export interface Proof {
  readonly token?: StoredToken;
  readonly certificate?: CertifiedUser;
}

/** The thread that has a client's connection, as the coordinator sees it. */
export interface RemoteClients {
  loginChanged(client: Client): void;
}

/** One connection: who it is, and what it has joined and waits for. */
export class Client {
  readonly id: number;
  readonly peer: Peer;
  /** Set if this stands in for a connection of another thread. */
  readonly remote: RemoteClients | undefined;
  /** The only stream that it may see, if its certificate names one. */
  readonly namespace: string | undefined;
  user: UserEntry | undefined;
  proof: Proof | undefined;
  /** Names its login throughout a cluster. Zero until a login command, or a join there, gives it one. */
  session = 0;
  /** The session whose memberships it shares. */
  attachedTo = 0;
  detach: (() => void) | undefined;
  isClosed = false;
  /** Kept only by a replica. */
  hasUsedShards = false;
  /** Reset by each command. */
  silentMs = 0;
  readonly groups = new Set<LiveGroup>();
  readonly holds = new Set<Hold>();
  heldPartitionCount = 0;
  /** Its requests and repliers, once it has had any. */
  participant: Participant | undefined;
  readonly #keysByName = new BoundedMap<string, number>(MAX_REMEMBERED_NAMES);

  constructor(id: number, peer: Peer, remote?: RemoteClients) {
    this.remote = remote;
    this.id = id;
    this.peer = peer;
    this.namespace = peer.certificate?.namespace;
  }

  get mayWrite(): boolean {
    return this.user?.rights.mayWrite === true;
  }

  get host(): string {
    const { address } = this.peer;
    return parseAddress(address)?.host ?? address.replace(/:\d+$/, '');
  }

  /** The key of a consumer outside any group. */
  consumerKey(consumer: Identifier): number {
    if (typeof consumer === 'number') return consumer;
    let key = this.#keysByName.get(consumer);
    if (key === undefined) {
      key = namedConsumerKey(consumer);
      this.#keysByName.set(consumer, key);
    }
    return key;
  }

  cancelHolds(matches: (hold: Hold) => boolean = () => true): void {
    for (const hold of [...this.holds].filter(matches)) hold.cancel();
  }

  logIn(user: UserEntry, proof: Proof): void {
    this.user = user;
    this.proof = proof;
    this.remote?.loginChanged(this);
  }

  logOut(): void {
    this.user = undefined;
    this.proof = undefined;
    this.remote?.loginChanged(this);
    for (const group of this.groups) group.dismiss([this]);
    this.session = 0;
    this.detach?.();
    this.cancelHolds();
    this.participant?.review();
  }
}
