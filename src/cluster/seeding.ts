/** How a cluster's log gets into an etcd that lacks it: from its first node, or after a loss from the node that has most of it. */
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { Serial } from '../base/serial.js';
import type { ClusterConfig } from '../config/cluster.js';
import type { CatalogState } from '../core/catalog/state.js';
import { copiesOf } from '../core/topics/options.js';
import type { Keyring } from '../log/keyring.js';
import type { NodeId } from '../shards/roles.js';
import { secretCheckOf } from './admission.js';
import type { Etcd } from './etcd/etcd.js';
import { type AppliedLog, HistoryLost } from './log/applied-log.js';
import { type Board, CLUSTER_VERSION, type Offer, post } from './log/board.js';
import type { ClusterLog } from './log/cluster-log.js';
import { type LogSnapshot, newToken, seal } from './log/entries.js';
import type { StoredLog } from './log/stored-log.js';
import type { NodeProfile } from './state/changes.js';
import { ClusterState } from './state/cluster-state.js';
import { afterLostLog, joinNode, setNodeStatus } from './state/membership.js';
import { placeTopic } from './state/placement.js';

export interface Seeder {
  readonly clusterId: string;
  readonly settings: ClusterConfig;
  readonly keyring: Keyring;
  readonly stored: StoredLog;
}

/** A cluster of one node, which is down, and holds every partition of its catalog. */
export function firstSnapshot(catalog: CatalogState, profile: NodeProfile): LogSnapshot {
  const state = new ClusterState();
  const { node, changes } = joinNode(state, undefined, profile, 'clean');
  state.apply(changes, 1);
  for (const { streamId, id, partitions, options } of catalog.streams
    .all()
    .flatMap(({ topics }) => topics.all()))
    state.apply(placeTopic(state, { streamId, topicId: id }, partitions.length, copiesOf(options)), 1);
  state.apply(setNodeStatus(state, node.id, node.incarnation, 'down'), 1);
  return {
    number: 1,
    tokens: [newToken()],
    catalog: { ...catalog.snapshot(), cleanups: [] },
    state: state.snapshot(),
  };
}

/** It does nothing if the head has moved since `board` was read. */
export async function seed(
  { clusterId, settings, keyring, stored }: Seeder,
  board: Board,
  snapshot: LogSnapshot,
) {
  const sealed = { number: snapshot.number, sealed: seal(snapshot, keyring), keyId: keyring.ids[0] };
  await stored.seed(board, sealed, snapshot.tokens.at(-1) as number, [
    post('cluster', { id: clusterId, version: CLUSTER_VERSION }),
    post('secret', await secretCheckOf(settings)),
  ]);
}

function offersOn(board: Board, clusterId: string): Offer[] {
  return [...board.all('offers').values()].filter((offer) => offer.clusterId === clusterId);
}

/**
 * A node that was away since before etcd's backup finds nothing amiss in it. Were it to write there, it would part from the
 * others for good, while they waited for its offer. It takes most nodes to say so, as one may have a stray history of its own.
 */
export function isDisowned(board: Board, clusterId: string, state: ClusterState): boolean {
  const ahead = offersOn(board, clusterId).filter(({ number }) => number > (board.get('head')?.number ?? 0));
  return 2 * ahead.length > state.nodes.size;
}

export interface RestorationParts extends Seeder {
  readonly selfId: () => NodeId | undefined;
  readonly lostNodes: readonly string[];
  readonly etcd: Etcd;
  readonly log: ClusterLog;
  readonly applied: AppliedLog;
  readonly state: ClusterState;
  readonly logger: Logger;
}

/**
 * Puts the log back once every node has said that etcd lacks it. One node alone cannot, or a wrong `cluster.etcd` would split
 * the cluster. And an entry that none of them has applied has had no effect, so nothing is lost.
 */
export class Restoration {
  readonly #parts: RestorationParts;
  readonly #steps = new Serial();
  /** An offer lapses now and then, which is no news. */
  #fewestAwaited = Infinity;

  constructor(parts: RestorationParts) {
    this.#parts = parts;
    const { log, logger } = parts;
    log.onRead(() => {
      if (!(log.problem instanceof HistoryLost)) this.#fewestAwaited = Infinity;
      else if (this.#steps.isIdle)
        this.#steps
          .run(() => this.#step())
          .catch((error) => logger.warn(`Cannot yet restore etcd: ${messageOf(error)}`));
    });
  }

  /** Whom it waits for, and what can be done about that. */
  get advice(): string {
    const names = this.#awaited().map(({ name }) => name);
    if (names.length === 0) return '';
    return `The nodes restore it once these have reached it too: ${names.join(', ')}. Name any that is gone for good in cluster.lost_nodes. Only if they are running, and their status says that etcd answers, is this node the stray one: check its cluster.etcd, and if that is right, empty its directory.`;
  }

  #offers(): Offer[] {
    const { log, clusterId } = this.#parts;
    return offersOn(log.board, clusterId);
  }

  #absent() {
    const { state, selfId } = this.#parts;
    const present = [selfId(), ...this.#offers().map(({ node }) => node)];
    return [...state.nodes.values()].filter(({ id }) => !present.includes(id));
  }

  #awaited() {
    const lost = this.#offers().flatMap(({ lostNodes }) => lostNodes);
    return this.#absent().filter(({ name }) => !lost.includes(name));
  }

  async #step(): Promise<void> {
    const { etcd, log, applied, settings, clusterId, lostNodes, logger } = this.#parts;
    const { board } = log;
    const node = this.#parts.selfId();
    if (node === undefined) return;
    const own = { clusterId, node, number: applied.number, lostNodes };
    if (JSON.stringify(board.get(`offers/${node}`)) !== JSON.stringify(own)) {
      // It is not renewed, but made again when it has gone.
      await etcd.write([], [post(`offers/${node}`, own, await etcd.grantLease(settings.leaseMs))]);
      return;
    }
    const { advice } = this;
    const awaitedCount = this.#awaited().length;
    if (advice && awaitedCount < this.#fewestAwaited) logger.warn(`etcd lacks the cluster's log. ${advice}`);
    this.#fewestAwaited = Math.min(awaitedCount, this.#fewestAwaited);
    const [best] = this.#offers().sort((left, right) => right.number - left.number || left.node - right.node);
    if (advice || best?.node !== node) return;
    const isWhole = this.#absent().length === 0;
    const last = await applied.betweenEntries(() => applied.snapshot());
    // A node that is gone may have acted on entries that no other saw. Those that are running stay who they are.
    const nodes = last.state.nodes.map((each) => ({ ...each, status: 'down' as const }));
    const state = isWhole ? last.state : { ...afterLostLog(last.state), nodes };
    const number = last.number + 1;
    const tokens = [...last.tokens, newToken()];
    await seed(this.#parts, board, {
      ...last,
      number,
      tokens,
      state: { ...state, entry: number, term: number },
    });
    logger.warn(`Put the cluster's log back into etcd, from this node's copy of ${last.number} entries.`);
  }
}
