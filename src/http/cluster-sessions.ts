import { BoundedMap } from '../base/bounded-map.js';
import type { GrantCarrier, PortableGrant } from '../core/clients/grant.js';
import type { Cluster } from '../core/cluster.js';
import { tellOthers, upNodeIds } from '../core/node-calls.js';
import type { NodeId } from '../shards/roles.js';
import { type Holder, type Identity, MAX_SESSIONS, type Session, Sessions } from './sessions.js';

/** The list is fetched in this many parts, to keep each small. */
const PART_COUNT = 16;

/** No JWT crosses between nodes, only its digest. */
interface News {
  readonly opened: readonly (Omit<Session, 'grant'> & { readonly grant: PortableGrant })[];
  /** Digests and logins' ids. */
  readonly ended: readonly string[];
}

const partOf = (key: string) => (key.charCodeAt(0) + 3 * key.charCodeAt(1)) % PART_COUNT;

/** Every node of a cluster lists every JWT, so that a login outlives the node that gave it, and needs no etcd. */
export class ClusterSessions extends Sessions {
  readonly #cluster: Cluster;
  readonly #grants: GrantCarrier;
  /** For a node that was out of reach at the time, and would bring them back. */
  readonly #ended = new BoundedMap<string, true>(MAX_SESSIONS);

  constructor(lifetimeMs: number, cluster: Cluster, grants: GrantCarrier) {
    super(lifetimeMs);
    this.#cluster = cluster;
    this.#grants = grants;
    cluster.calls.handle('logins.news', (news: News) => this.#hear(news));
    cluster.calls.handle('logins.list', (part: number): News => {
      const sessions = this.all().filter(({ digest }) => partOf(digest) === part);
      return {
        opened: this.#portable(sessions),
        ended: [...this.#ended.keys()].filter((key) => partOf(key) === part),
      };
    });
    cluster.calls.onLink((nodeId, isUp) => isUp && this.#fetchFrom(nodeId));
  }

  /** Resolves once it has what the other nodes list. */
  async catchUp(): Promise<void> {
    const others = upNodeIds(this.#cluster).filter((id) => id !== this.#cluster.selfId);
    await Promise.all(others.map((id) => this.#fetchFrom(id)));
  }

  override async open(holder: Holder): Promise<Identity> {
    const identity = await super.open(holder);
    await this.#tell({ opened: this.#portable([identity.session]), ended: [] });
    return identity;
  }

  override isOpen(session: Session): boolean {
    return super.isOpen(session) && !this.#hasEnded(session);
  }

  override async revoke(session: Session): Promise<void> {
    await this.#end(session.digest, super.revoke(session));
  }

  override async endLogin(session: Session): Promise<void> {
    await this.#end(session.loginId, super.endLogin(session));
  }

  async #end(key: string, endedHere: unknown): Promise<void> {
    this.#ended.set(key, true);
    await Promise.all([endedHere, this.#tell({ opened: [], ended: [key] })]);
  }

  #hasEnded({ digest, loginId }: Pick<Session, 'digest' | 'loginId'>): boolean {
    return this.#ended.get(digest) === true || this.#ended.get(loginId) === true;
  }

  #tell(news: News): Promise<unknown> {
    return tellOthers(this.#cluster, 'logins.news', news);
  }

  async #fetchFrom(nodeId: NodeId): Promise<void> {
    try {
      for (let part = 0; part < PART_COUNT; part++)
        this.#hear(await this.#cluster.calls.call<News>(nodeId, 'logins.list', part));
    } catch {
      // It serves no HTTP, or its link has ended and this is done again when that returns.
    }
  }

  #portable(sessions: readonly Session[]): News['opened'] {
    return sessions.flatMap((session) => {
      const grant = this.#grants.pack(session.grant);
      return grant ? { ...session, grant } : [];
    });
  }

  #hear({ opened, ended }: News): void {
    for (const key of ended) this.#ended.set(key, true);
    // A renewal names one digest, and is common. A logout or a list is worth a pass over them all.
    if (ended.length > 0 && !(ended.length === 1 && this.drop(ended[0] as string)))
      for (const session of this.all()) if (this.#hasEnded(session)) this.drop(session.digest);
    for (const session of opened) {
      const grant = this.#hasEnded(session) ? undefined : this.#grants.unpack(session.grant);
      const { namespace, release } = session;
      if (grant)
        this.list({ ...session, namespace: namespace ?? undefined, release: release ?? undefined, grant });
    }
  }
}
