/** What an operator is shown of nodes and partitions. */
import { formatAddress } from '../config/address.js';
import type { CatalogState } from '../core/catalog/state.js';
import {
  type ClusterStatus,
  type NodeStatus,
  PARTITION_CONDITIONS,
  type PartitionCondition,
  type PartitionStatus,
} from '../protocol/cluster-status.js';
import type { CopyLag, NodeId, PartitionIds } from '../shards/roles.js';
import type { ClusterState, PartitionState } from './state/cluster-state.js';
import { isAwaited, isTrusted, type Layout, quorumOf } from './state/layout.js';

const LISTED_PARTITIONS = 20;

interface Health {
  readonly leader: NodeId | undefined;
  readonly inSync: readonly NodeId[];
  readonly lagging: readonly NodeId[];
  /** The nodes without any one of which it would take no sends. */
  readonly neededToServe: readonly NodeId[];
  readonly onlyCopy: NodeId | undefined;
  readonly is: Readonly<Record<PartitionCondition, boolean>>;
}

/** What the log does not hold. */
export interface Sightings {
  readonly lags: readonly CopyLag[];
  /** For each node that counts as up, and that another cannot reach. */
  readonly problems: ReadonlyMap<NodeId, string>;
  readonly hasEtcd: boolean;
}

function healthOf(state: ClusterState, layout: Layout, { problems, hasEtcd }: Sightings): Health {
  // Without etcd no leader is replaced, and no copy is taken out of the set that sends wait for.
  const isStuck = (node: NodeId) => !hasEtcd && problems.has(node);
  const leader = state.isDown(layout.leader) || isStuck(layout.leader) ? undefined : layout.leader;
  // With no leader nothing is written, so a copy that is down stays as it was.
  const inSync = layout.copies
    .filter((copy) => isTrusted(copy) && !(leader && state.isDown(copy.node)))
    .map(({ node }) => node);
  const lagging = layout.copies.map(({ node }) => node).filter((node) => !inSync.includes(node));
  const whole = layout.copies.filter(isAwaited);
  const serving = whole.map(({ node }) => node).filter((node) => !state.isDown(node));
  const spareCount = serving.length - quorumOf(layout);
  const isRefusing = spareCount < 0 || serving.some(isStuck);
  const isEachNeeded = !isRefusing && (spareCount === 0 || !hasEtcd);
  const neededToServe = leader !== undefined && isEachNeeded ? serving : [];
  const onlyCopy = whole.length === 1 ? whole[0]?.node : undefined;
  const is = {
    leaderless: leader === undefined,
    refusing: leader !== undefined && isRefusing,
    lagging: lagging.length > 0,
    wouldStop: neededToServe.length > 0,
    wouldLose: onlyCopy !== undefined,
  };
  return { leader, inSync, lagging, neededToServe, onlyCopy, is };
}

const lagKey = ({ streamId, topicId, partitionId }: PartitionIds, node: NodeId) =>
  `${streamId}/${topicId}/${partitionId}/${node}`;

/** One look at the state. Use it within one turn. */
export class Survey {
  readonly #state: ClusterState;
  readonly #catalog: CatalogState;
  readonly #sightings: Sightings;
  readonly #lags: Map<string, number>;
  readonly #healths = new Map<Layout, Health>();

  constructor(state: ClusterState, catalog: CatalogState, sightings: Sightings) {
    const { lags } = sightings;
    this.#sightings = sightings;
    this.#state = state;
    this.#catalog = catalog;
    this.#lags = new Map(
      lags.map(({ partition, node, offsetCount }) => [lagKey(partition, node), offsetCount]),
    );
  }

  isIn(partition: PartitionState, condition: PartitionCondition): boolean {
    return this.#health(partition).is[condition];
  }

  describe(partition: PartitionState): PartitionStatus {
    const { streamId, topicId, partitionId, layout } = partition;
    const { leader, inSync, lagging } = this.#health(partition);
    return {
      streamId,
      topicId,
      partitionId,
      stream: this.#catalog.streams.get(streamId)?.name ?? '',
      topic: this.#catalog.findTopic(partition)?.name ?? '',
      leader,
      epoch: layout.epoch,
      replicas: layout.copies.map(({ node }) => node),
      inSync,
      lagging: lagging.map((node) => ({ node, lag: this.#lags.get(lagKey(partition, node)) })),
    };
  }

  summary(): Pick<ClusterStatus, 'nodes' | 'partitionCount' | 'partitions'> {
    const all = [...this.#state.partitions()];
    const inCondition = (condition: PartitionCondition) => {
      const found = all.filter((partition) => this.isIn(partition, condition));
      return {
        count: found.length,
        first: found.slice(0, LISTED_PARTITIONS).map((each) => this.describe(each)),
      };
    };
    const partitions = {} as Record<PartitionCondition, ReturnType<typeof inCondition>>;
    for (const condition of PARTITION_CONDITIONS) partitions[condition] = inCondition(condition);
    return {
      nodes: this.#nodes(all).sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true })),
      partitionCount: all.length,
      partitions,
    };
  }

  #nodes(all: readonly PartitionState[]): NodeStatus[] {
    const tally = (nodesOf: (health: Health) => readonly (NodeId | undefined)[]) => {
      const counts = new Map<NodeId | undefined, number>();
      for (const partition of all)
        for (const node of nodesOf(this.#health(partition))) counts.set(node, (counts.get(node) ?? 0) + 1);
      return (node: NodeId) => counts.get(node) ?? 0;
    };
    const led = tally(({ leader }) => [leader]);
    const inSync = tally((health) => health.inSync);
    const lagging = tally((health) => health.lagging);
    const stopped = tally(({ neededToServe }) => neededToServe);
    const lost = tally(({ onlyCopy }) => [onlyCopy]);
    return Array.from(
      this.#state.nodes.values(),
      ({ id, name, rack, status, isDraining, version, address, advertised }) => ({
        id,
        name,
        rack,
        state: status,
        isDraining,
        version,
        address: formatAddress(address),
        problem: this.#sightings.problems.get(id),
        advertised: Object.fromEntries(
          Object.entries(advertised).map(([transport, at]) => [transport, formatAddress(at)]),
        ),
        leaderCount: led(id),
        copyCount: inSync(id) + lagging(id),
        laggingCount: lagging(id),
        ifItFails: { stoppedCount: stopped(id), lostCount: lost(id) },
      }),
    );
  }

  #health({ layout }: PartitionState): Health {
    const health = this.#healths.get(layout) ?? healthOf(this.#state, layout, this.#sightings);
    this.#healths.set(layout, health);
    return health;
  }
}
