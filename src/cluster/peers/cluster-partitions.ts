import type { Topology } from '../../core/cluster.js';
import { partitionKey } from '../../log/data-directory.js';
import type { ShardPool } from '../../shards/link/pool.js';
import type { RemotePartition } from '../../shards/link/remote-partition.js';
import type { Partition, PartitionSpec, Partitions } from '../../shards/partitions.js';
import type { ClusterPartition } from './cluster-partition.js';
import { ClusterReads, type ReadsSetup } from './cluster-reads.js';
import type { Location, PackedName } from './forwarded.js';
import { within } from './locator.js';
import { routeOf } from './routes.js';

/** How long the partitions of one call wait for one whose shard has yet to say that it leads. */
const LOCATE_MS = 100;

export type Leaderships = Pick<Topology, 'leadershipOf' | 'onChange'>;

/** For the coordinator. It opens every partition on this node, and keeps the routes that all threads go by. */
export class ClusterPartitions extends ClusterReads implements Partitions {
  readonly #pool: ShardPool;
  readonly #byKey = new Map<string, ClusterPartition>();
  #leaderships: Leaderships | undefined;

  constructor(pool: ShardPool, setup: ReadsSetup) {
    super(pool.port, 0, setup);
    this.#pool = pool;
  }

  follow(leaderships: Leaderships): void {
    const routeAll = () => {
      for (const partition of this.partitions.values()) this.#route(partition);
    };
    this.#leaderships = leaderships;
    leaderships.onChange(routeAll);
    routeAll();
  }

  open(spec: PartitionSpec): Partition {
    const partition = this.adopt(spec, this.#pool.open(spec));
    this.#byKey.set(partitionKey(spec), partition);
    this.#route(partition);
    return partition;
  }

  removeDirectory(streamId: number, topicId?: number): Promise<void> {
    return this.#pool.removeDirectory(streamId, topicId);
  }

  override forget(partition: ClusterPartition): void {
    super.forget(partition);
    this.#byKey.delete(partitionKey(partition.spec));
  }

  byHandle(handle: number): RemotePartition | undefined {
    return this.partitions.get(handle)?.local;
  }

  /** For another node. Undefined for those that this one does not lead, or not yet. */
  async locate(names: readonly PackedName[]): Promise<(Location | undefined)[]> {
    const locations: (Location | undefined)[] = names.map(() => undefined);
    const work = names.map(async ([streamId, topicId, partitionId, incarnation], index) => {
      const partition = this.#byKey.get(partitionKey({ streamId, topicId, partitionId, incarnation }));
      locations[index] = await partition?.locateHere();
    });
    await within(LOCATE_MS, Promise.all(work));
    return locations;
  }

  #route(partition: ClusterPartition): void {
    const { spec, placement } = partition;
    const leadership = this.#leaderships?.leadershipOf(spec);
    this.routes[placement.row] = routeOf(leadership?.leader, leadership?.epoch ?? 0);
    if (partition.isSeeking) this.seek(partition);
  }
}
