import { type LeaderRoute, NO_LEADER } from '../../protocol/cluster-routes.js';
import type { InTopic } from '../../protocol/commands.js';
import { declaredCall } from '../commands/declared-calls.js';
import type { Connection } from '../connection/connection.js';
import type { Link } from '../connection/link.js';
import type { Nodes } from './nodes.js';

const RETRY_MS = 1000;

/** Who leads the partitions of one topic. It may be out of date, which costs a hop: every node forwards. */
export class Leaders {
  readonly #link: Link;
  readonly #topic: InTopic;
  #known: readonly LeaderRoute[] = [];
  #version = -1;
  #askedAtMs = -Infinity;
  #asked: Connection | undefined;

  constructor(link: Link, { stream, topic }: InTopic) {
    this.#link = link;
    this.#topic = { stream, topic };
  }

  /** Undefined on a lone node, and until the leader is known and reached. */
  connectionFor(partitionId: number): Connection | undefined {
    const leader = this.leaderOf(partitionId);
    return leader === undefined ? undefined : this.#link.nodes?.connectionTo(leader);
  }

  isLeaderless(partitionId: number): boolean {
    return this.leaderOf(partitionId) === undefined && partitionId < this.#known.length;
  }

  /** Sorts `items` by the connection that serves them: their leader's, or else `home`. */
  split<Item extends { readonly partitionId: number }>(
    items: readonly Item[],
    home: Connection,
    isUsable: (direct: Connection) => boolean = () => true,
  ): Map<Connection, readonly Item[]> {
    if (!home.isInCluster) return new Map([[home, items]]);
    const shares = new Map<Connection, Item[]>();
    for (const item of items) {
      const direct = this.connectionFor(item.partitionId);
      const connection = direct !== undefined && direct !== home && isUsable(direct) ? direct : home;
      if (shares.get(connection)?.push(item) === undefined) shares.set(connection, [item]);
    }
    return shares;
  }

  leaderOf(partitionId: number): number | undefined {
    const { nodes } = this.#link;
    if (nodes === undefined) return undefined;
    const known = this.#known[partitionId];
    const isDue = known === undefined && performance.now() - this.#askedAtMs > RETRY_MS;
    if (isDue || this.#version !== nodes.version) void this.#ask(nodes);
    return known?.leader === NO_LEADER ? undefined : known?.leader;
  }

  async #ask({ informant, version }: Nodes): Promise<void> {
    if (informant === undefined || informant === this.#asked) return;
    this.#asked = informant;
    this.#version = version;
    this.#askedAtMs = performance.now();
    // Whatever stops this also stops the calls that it would route, which report it.
    const known = await informant
      .run({ ...declaredCall('getLeaders', this.#topic), isIdle: true })
      .catch(() => []);
    if (this.#asked !== informant) return;
    this.#known = known;
    this.#asked = undefined;
  }
}
