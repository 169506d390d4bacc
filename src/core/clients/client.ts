import { parseAddress } from '../../config/address.js';
import type { Identifier } from '../../protocol/records.js';
import type { StoredToken } from '../catalog/changes.js';
import type { UserEntry } from '../catalog/state.js';
import type { LiveGroup } from '../groups/live-group.js';
import type { Party } from '../rpc/switchboard.js';
import type { CertifiedUser, Peer } from '../service.js';
import { namedConsumerKey } from '../topics/consumer-keys.js';

const MAX_REMEMBERED_NAMES = 32;

/** A poll or fetch that waits on a shard. */
export interface Hold {
  readonly partitionCount: number;
  reads(group: LiveGroup, partitionId: number): boolean;
  cancel(): void;
}

/** What a login rests on, unless that is a password. */
export interface Proof {
  readonly token?: StoredToken;
  readonly certificate?: CertifiedUser;
}

/** One connection: who it is, and what it has joined and waits for. */
export class Client {
  readonly id: number;
  readonly peer: Peer;
  /** The only stream that it may see, if its certificate names one. */
  readonly namespace: string | undefined;
  user: UserEntry | undefined;
  proof: Proof | undefined;
  isClosed = false;
  /** Reset by each command. */
  silentMs = 0;
  readonly groups = new Set<LiveGroup>();
  readonly holds = new Set<Hold>();
  heldPartitionCount = 0;
  /** Its requests and repliers, once it has had any. */
  party: Party | undefined;
  readonly #keysByName = new Map<string, number>();

  constructor(id: number, peer: Peer) {
    this.id = id;
    this.peer = peer;
    this.namespace = peer.certificate?.namespace;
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
      if (this.#keysByName.size === MAX_REMEMBERED_NAMES) this.#keysByName.clear();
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
  }

  logOut(): void {
    this.user = undefined;
    this.proof = undefined;
    for (const group of this.groups) group.dismiss([this]);
    this.cancelHolds();
    this.party?.review();
  }
}
