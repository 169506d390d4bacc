import { MessageChannel, type MessagePort } from 'node:worker_threads';
import type { Logger } from '../../base/logger.js';
import { type Address, formatAddress } from '../../config/address.js';
import type { ClusterConfig } from '../../config/cluster.js';
import type { ShardPool } from '../../shards/link/pool.js';
import type { Replication } from '../../shards/replication.js';
import type { NodeId } from '../../shards/roles.js';
import { Stat } from '../../shards/setup.js';
import { Calls } from './calls.js';
import { ClusterPartitions, type Leaderships } from './cluster-partitions.js';
import type { ReadsSetup, ThreadSetup } from './cluster-reads.js';
import { type Directory, dial, nameIn, type PeerNode, readPeerCertificates } from './dialler.js';
import { ForwardedCalls, type LeaderHost } from './forwarded-calls.js';
import { ForwardedMemory } from './forwarded-memory.js';
import { type Greeted, type Hello, type NodeIdentity, PEER_VERSIONS, PeerRefusal } from './handshake.js';
import { PeerListener } from './listener.js';
import { NodeLink } from './node-link.js';
import { createRoutes } from './routes.js';

export interface PeerBudget {
  /** For sends that other nodes have forwarded. */
  readonly forwardedBytes: number;
  /** For each thread's messages polled from other nodes. */
  readonly polledBytes: number;
  /** For `NodeCalls` that wait for their sockets. */
  readonly callBytes: number;
}

export interface PeersOptions {
  readonly config: { readonly cluster?: PeerSettings | undefined };
  readonly keyIds: readonly string[];
  readonly pool: ShardPool;
  readonly memory: { readonly memory: WebAssembly.Memory; readonly forwardedAt: number };
  readonly budget: PeerBudget | undefined;
  readonly replication: Pick<Replication, 'connect'>;
  readonly logger: Logger;
}

type PeerSettings = Pick<ClusterConfig, 'name' | 'address' | 'secret' | 'tls' | 'failureTimeoutMs'>;

/** All that passes between this node and the others. It runs on the main thread. */
export class Peers {
  readonly calls: Calls;
  readonly partitions: ClusterPartitions;
  readonly replication: PeersOptions['replication'];
  readonly logger: Logger;
  /** Where it listens. */
  address: Address;
  directory: Directory;
  readonly #settings: PeerSettings;
  readonly #listener = new PeerListener(this);
  readonly #links = new Map<NodeId, NodeLink>();
  /** By node, and then by its thread. */
  readonly #forwarded = new Map<NodeId, Map<number, ForwardedCalls>>();
  readonly #leaderHost: LeaderHost;
  readonly #shared: Omit<ReadsSetup, 'directory'>;
  readonly #threads: MessagePort[] = [];
  readonly #closing = new AbortController();

  /** It refuses every node until `start`. */
  static async listen(options: PeersOptions): Promise<Peers> {
    const peers = new Peers(options);
    peers.address = await peers.#listener.listen(peers.address);
    return peers;
  }

  private constructor({ config, keyIds, pool, memory, budget, replication, logger }: PeersOptions) {
    const settings = config.cluster as PeerSettings;
    const { failureTimeoutMs } = settings;
    const { forwardedBytes, polledBytes, callBytes } = budget as PeerBudget;
    this.#settings = settings;
    this.address = settings.address;
    this.replication = replication;
    this.logger = logger;
    this.directory = {
      credentials: {
        clusterName: settings.name,
        secret: settings.secret?.(),
        keyIds,
        versions: PEER_VERSIONS,
      },
      certificates: readPeerCertificates(settings),
      failureTimeoutMs,
      self: undefined,
      nodes: new Map(),
    };
    this.calls = new Calls(callBytes, (id) => nameIn(this.directory, id));
    this.#shared = { routes: createRoutes(Math.floor(pool.port.stats.length / Stat.rowLength)), polledBytes };
    this.partitions = new ClusterPartitions(pool, { ...this.#shared, directory: this.directory });
    this.#leaderHost = {
      memory: new ForwardedMemory(memory.memory, memory.forwardedAt, forwardedBytes),
      port: pool.port,
      failureTimeoutMs,
      byHandle: (handle) => this.partitions.byHandle(handle),
      locate: (names) => this.partitions.locate(names),
    };
  }

  /** Before joining: would the member at `address` have this node? A `PeerRefusal` says why not. */
  async greet(address: Address, clusterId: string): Promise<void> {
    const options = { purpose: 'check', signal: this.#closing.signal } as const;
    try {
      const { socket } = await dial(
        this.directory,
        { clusterId, id: 0, incarnation: 0 },
        { id: 0, address },
        options,
      );
      socket.destroy('it has answered');
    } catch (error) {
      if (!(error instanceof PeerRefusal)) throw error;
      if (error.isPassing) throw new Error(error.message);
      throw new PeerRefusal(`This node dialled the one at ${formatAddress(address)}, and ${error.message}.`);
    }
  }

  start({ clusterId, id, incarnation }: NodeIdentity): void {
    this.calls.selfId = id;
    this.#publish({ self: { clusterId, id, incarnation } });
    this.#fitLinks();
  }

  /** Every member, up or down. One that is left out is cut off. */
  setNodes(nodes: readonly PeerNode[]): void {
    const entries = nodes.map(
      ({ id, name, address, incarnation, status }) =>
        [id, { id, name, address, incarnation, status }] as const,
    );
    this.#publish({ nodes: new Map(entries) });
    this.#fitLinks();
  }

  /** The members that this node cannot reach, each with the cause. */
  unreached(): [NodeId, string][] {
    return [...this.#links].flatMap(([id, { problem }]) => (problem === undefined ? [] : [[id, problem]]));
  }

  follow(leaderships: Leaderships): void {
    this.partitions.follow(leaderships);
  }

  threadSetup(): ThreadSetup {
    const { port1, port2: news } = new MessageChannel();
    this.#threads.push(port1);
    return { ...this.#shared, directory: this.directory, news };
  }

  /** If a file is unusable this throws, and the old ones stay. Links that are up stay too. */
  reloadCertificates(): void {
    const certificates = readPeerCertificates(this.#settings);
    if (certificates === undefined) return;
    this.#listener.useCertificates(certificates);
    this.#publish({ certificates });
  }

  accept(greeted: Greeted, { purpose, id, thread }: Hello): void {
    const link = this.#links.get(id);
    if (purpose === 'check' || link === undefined) {
      greeted.socket.send(Buffer.alloc(0), () => greeted.socket.destroy('it has been answered'));
    } else if (purpose === 'forwarding') {
      const threads = this.#forwarded.get(id) ?? new Map<number, ForwardedCalls>();
      // What is still on its way by the old connection must not come after what is sent by the new.
      threads.get(thread)?.close('it has dialled again');
      this.#forwarded.set(id, threads.set(thread, new ForwardedCalls(greeted, this.#leaderHost)));
    } else {
      link.add(greeted, purpose);
    }
  }

  /** Forwarded calls are answered first, as they wait on replication. */
  async close(): Promise<void> {
    this.#closing.abort();
    this.#listener.close();
    this.partitions.close();
    const forwarded = [...this.#forwarded.values()].flatMap((threads) => [...threads.values()]);
    await Promise.all(forwarded.map((calls) => calls.leave()));
    await Promise.all([...this.#links.values()].map((link) => link.close('this node is stopping')));
    for (const port of this.#threads) port.close();
  }

  #publish(change: Partial<Directory>): void {
    this.directory = { ...this.directory, ...change };
    this.partitions.useDirectory(this.directory);
    for (const port of this.#threads) port.postMessage(this.directory);
  }

  #fitLinks(): void {
    const { self, nodes } = this.directory;
    if (self === undefined || this.#closing.signal.aborted) return;
    for (const [id, link] of this.#links) {
      if (nodes.has(id)) continue;
      const cause = 'it is no longer a member';
      for (const calls of this.#forwarded.get(id)?.values() ?? []) calls.close(cause);
      this.#forwarded.delete(id);
      this.#links.delete(id);
      void link.close(cause);
    }
    for (const node of nodes.values()) {
      const link = this.#links.get(node.id);
      if (link) link.update(node);
      else if (node.id !== self.id) this.#links.set(node.id, new NodeLink(this, self, node));
    }
  }
}
