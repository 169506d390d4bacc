import type { MessagePort } from 'node:worker_threads';
import { ignore } from '../../base/errors.js';
import type { ShardPort } from '../../shards/link/port.js';
import type { RemotePartition } from '../../shards/link/remote-partition.js';
import type {
  AttachedPartitions,
  FetchOutcome,
  FetchQuery,
  HeldPoll,
  Listener,
  Partition,
  PartitionSpec,
  Placement,
  PollBounds,
  Reads,
} from '../../shards/partitions.js';
import type { NodeId } from '../../shards/roles.js';
import { type ClusterHost, ClusterPartition } from './cluster-partition.js';
import { type Directory, nameIn } from './dialler.js';
import { Locator } from './locator.js';
import { PolledRoom } from './polled-room.js';

/** Beyond twice the failure timeout, for an election and for etcd's own. */
const ELECTION_MS = 4000;

/** It can be cloned to another thread. */
export interface ReadsSetup {
  readonly directory: Directory;
  readonly routes: SharedArrayBuffer;
  /** For messages polled from other nodes. */
  readonly polledBytes: number;
}

/** A cluster's partitions as one thread sees them, wherever they are led. */
export class ClusterReads implements Reads, ClusterHost {
  readonly routes: Float64Array;
  readonly holdMs: number;
  protected readonly port: ShardPort;
  /** By handle. */
  protected readonly partitions = new Map<number, ClusterPartition>();
  readonly #locator: Locator;

  constructor(port: ShardPort, thread: number, { directory, routes, polledBytes }: ReadsSetup) {
    const room = new PolledRoom(polledBytes);
    this.routes = new Float64Array(routes);
    this.holdMs = 2 * directory.failureTimeoutMs + ELECTION_MS;
    this.port = port;
    this.#locator = new Locator(directory, thread, room);
    port.otherReplies = room;
  }

  nameOf(node: NodeId): string {
    return nameIn(this.#locator.directory, node);
  }

  get selfId(): NodeId {
    return this.#locator.directory.self?.id ?? 0;
  }

  useDirectory(directory: Directory): void {
    this.#locator.directory = directory;
  }

  fetch(queries: readonly FetchQuery[], totals: PollBounds, listener: Listener<FetchOutcome[]>): HeldPoll {
    return this.port.fetch(queries, totals, listener);
  }

  dropClient(clientId: number): void {
    this.port.dropClient(clientId);
    this.#locator.dropClient(clientId);
  }

  refresh(partitions: readonly Partition[]): Promise<boolean> {
    return this.#locator.refresh(partitions as readonly ClusterPartition[]);
  }

  seek(partition: ClusterPartition): void {
    this.#locator.seek(partition);
  }

  forget(partition: ClusterPartition): void {
    this.partitions.delete(partition.placement.handle);
  }

  /** Fails the calls that are held or on their way to other nodes. */
  close(): void {
    this.#locator.close();
  }

  protected adopt(spec: PartitionSpec, local: Partition): ClusterPartition {
    const partition = new ClusterPartition(this, spec, local as RemotePartition);
    this.partitions.set(local.placement.handle, partition);
    return partition;
  }
}

export interface ThreadSetup extends ReadsSetup {
  /** It brings each new `Directory`, and must be transferred. */
  readonly news: MessagePort;
}

/** For an acceptor on a thread of its own, which has its own connections to the leaders. */
export class AttachedClusterPartitions extends ClusterReads implements AttachedPartitions {
  #flushed: Promise<void> = Promise.resolve();

  constructor(port: ShardPort, thread: number, setup: ThreadSetup) {
    super(port, thread, setup);
    setup.news.on('message', (directory) => this.useDirectory(directory));
  }

  attach(spec: PartitionSpec, placement: Placement): Partition {
    return this.adopt(spec, this.port.attach(spec, placement));
  }

  /** A call that a shard has taken may still come back to be held, so this waits for answers. */
  flushed(): Promise<void> {
    const waits = [this.#flushed, this.port.flushed()];
    for (const { courier } of this.partitions.values()) {
      const settled = courier.settled();
      if (settled) waits.push(settled);
    }
    this.#flushed = Promise.all(waits).then(ignore);
    return this.#flushed;
  }
}
