/** Wires a node of a cluster: its log, its links, its agent and its shards. A node that stands alone never loads it. */
import type { Listening } from '../cluster/advertised.js';
import { Enrolment, type EnrolmentOptions } from '../cluster/enrolment.js';
import { LocalNode } from '../cluster/node.js';
import { addClusterOperations } from '../cluster/operations.js';
import { PeerRefusal } from '../cluster/peers/handshake.js';
import { Peers, type PeersOptions } from '../cluster/peers/peers.js';
import { RunningCluster } from '../cluster/running-cluster.js';
import { Agent } from '../cluster/state/agent.js';
import { ConfigError } from '../config/config-error.js';
import type { Operations } from '../core/commands/operations.js';
import type { FormatGate } from '../log/format-gate.js';
import { nodeScheduler } from '../ring/scheduler.js';
import { ReplicationLink } from '../shards/link/replication-link.js';

/** Takes what ends a part. They are to be run in reverse. */
type OnClose = (closer: () => unknown) => void;

/** Refuses a node that must not join, before anything is written. */
export async function checkCluster(options: EnrolmentOptions, onClose: OnClose): Promise<Enrolment> {
  const enrolment = new Enrolment(options);
  onClose(() => enrolment.close());
  await enrolment.check();
  return enrolment;
}

export interface ClusterParts extends Pick<PeersOptions, 'pool' | 'memory' | 'budget'> {
  readonly enrolment: Enrolment;
  readonly format: FormatGate;
  onFault(error: Error): void;
  readonly onClose: OnClose;
}

export class ClusterMember {
  readonly cluster: RunningCluster;
  readonly peers: Peers;
  readonly #node: LocalNode;
  readonly #replication: ReplicationLink;
  readonly #options: EnrolmentOptions;
  #agent: Agent | undefined;

  /** Resolves once the catalog is the cluster's. The directory must be locked, and no partition open. */
  static async open({ enrolment, format, onFault, onClose, ...parts }: ClusterParts): Promise<ClusterMember> {
    const { config, keyring, logger } = enrolment.options;
    const replication = new ReplicationLink(parts.pool);
    const peers = await Peers.listen({ ...parts, config, keyIds: keyring.ids, replication, logger });
    onClose(() => peers.close());
    const node = await LocalNode.open(enrolment, format, onFault);
    const member = new ClusterMember(node, peers, replication, enrolment.options);
    onClose(() => member.leave());
    await member.#greet();
    return member;
  }

  private constructor(
    node: LocalNode,
    peers: Peers,
    replication: ReplicationLink,
    options: EnrolmentOptions,
  ) {
    this.#node = node;
    this.#replication = replication;
    this.#options = options;
    this.peers = peers;
    // Before the cluster's own listeners, which may call a node that has just joined.
    node.state.onChange(({ hasNodes }) => hasNodes && this.#tellPeers());
    this.cluster = new RunningCluster(node, options.settings, peers, replication);
    peers.follow(this.cluster);
  }

  get catalog() {
    return this.#node.catalog;
  }

  /** Call it once the partitions are open. */
  async join(operations: Operations): Promise<void> {
    const { peers } = this;
    const { state, log, clusterId } = this.#node;
    const self = await this.#node.join(peers.address, peers.calls);
    const agent = new Agent({
      self,
      state,
      log: { append: (decide) => log.write(() => decide() ?? []) },
      calls: peers.calls,
      shards: this.#replication,
      scheduler: nodeScheduler,
      logger: this.#options.logger,
    });
    this.#agent = agent;
    this.#replication.onReports = (reports) => agent.hear(reports);
    peers.start({ clusterId, id: self.id, incarnation: self.incarnation });
    this.#tellPeers();
    this.cluster.tell();
    addClusterOperations(operations, this.#node, this.cluster);
  }

  advertise(listening: Listening): Promise<void> {
    return this.#node.advertise(listening);
  }

  /** Gives what it leads to other nodes, while it still serves. */
  async handOver(): Promise<void> {
    if (!this.#node.log.problem && (await this.#agent?.handOver())) return;
    this.#options.logger.warn('Stopping before other nodes have taken over all that this one leads.');
  }

  /** Call it once the clients have gone. It may be repeated. */
  leave(): Promise<void> {
    this.#agent?.stop();
    return this.#node.leave();
  }

  /** Call it once the shards have synced and stopped. */
  markCleanStop(): Promise<void> {
    return this.#node.markCleanStop();
  }

  #tellPeers(): void {
    if (this.#node.self) this.peers.setNodes([...this.#node.state.nodes.values()]);
  }

  /** So that a node which the others would refuse does not become a member. One that does not answer may be dead. */
  async #greet(): Promise<void> {
    const { state, clusterId, name } = this.#node;
    const others = [...state.nodes.values()].filter((node) => state.isUp(node.id) && node.name !== name);
    const refusals = others.map((node) =>
      this.peers.greet(node.address, clusterId).then(
        () => undefined,
        (error) =>
          error instanceof PeerRefusal
            ? `No link with the node "${node.name}": ${error.message}`
            : Promise.reject(error),
      ),
    );
    const refusal = await Promise.any(refusals).catch(() => undefined);
    if (refusal) throw new ConfigError(refusal);
  }
}
