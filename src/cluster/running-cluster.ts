import { isDeepStrictEqual } from 'node:util';
import { formatAddress } from '../config/address.js';
import type { ClusterConfig } from '../config/cluster.js';
import type { Cluster, ClusterNode, Leadership, NodeCalls, SharedValues } from '../core/cluster.js';
import type { ClusterStatus } from '../protocol/cluster-status.js';
import type { Replication } from '../shards/replication.js';
import type { CopyLag, NodeId, PartitionIds } from '../shards/roles.js';
import type { LocalNode } from './node.js';
import type { Peers } from './peers/peers.js';
import { Survey } from './status.js';

const LAGS_CALL = 'cluster.lags';
const UNREACHED_CALL = 'cluster.unreached';
const ANSWER_TIMEOUT_MS = 750;

type Unreached = [from: NodeId, to: NodeId, cause: string];

/** The cluster as the rest of the broker sees it. */
export class RunningCluster implements Cluster {
  readonly name: string;
  readonly identity: string;
  readonly calls: NodeCalls;
  readonly values: SharedValues;
  readonly #node: LocalNode;
  readonly #settings: ClusterConfig;
  readonly #listeners = new Set<() => void>();
  readonly #linked = new Set<NodeId>();
  #nodes: readonly ClusterNode[] | undefined;

  constructor(
    node: LocalNode,
    settings: ClusterConfig,
    peers: Pick<Peers, 'calls' | 'unreached'>,
    shards: Pick<Replication, 'lags'>,
  ) {
    const { state, log } = node;
    const { calls } = peers;
    this.name = settings.name;
    this.identity = node.clusterId;
    this.calls = calls;
    this.#node = node;
    this.#settings = settings;
    this.values = {
      get: (key) => state.values.get(key),
      swap: (key, expected, value) =>
        log.append(() =>
          isDeepStrictEqual(state.values.get(key), expected)
            ? { changes: [{ type: 'value', key, value }] }
            : undefined,
        ),
    };
    state.onChange(({ hasNodes, partitions }) => {
      if (hasNodes) this.#nodes = undefined;
      if (hasNodes || partitions.length > 0) this.tell();
    });
    calls.handle(LAGS_CALL, () => shards.lags());
    calls.handle(UNREACHED_CALL, () => peers.unreached().map((each): Unreached => [this.selfId, ...each]));
    calls.onLink((id, isUp) => (isUp ? this.#linked.add(id) : this.#linked.delete(id)));
  }

  get selfId(): NodeId {
    return this.#node.self?.id ?? 0;
  }

  get term(): number {
    return this.#node.state.term;
  }

  get unreadiness(): string | undefined {
    const { state, log } = this.#node;
    const status = state.nodes.get(this.selfId)?.status;
    if (status === 'stopping') return 'This node is stopping.';
    if (status !== 'up') return 'The cluster has given this node up, and has not yet taken it back.';
    const hasOthers = this.nodes().some(({ id, isUp }) => isUp && id !== this.selfId);
    const isCutOff = log.problem !== undefined && hasOthers && this.#linked.size === 0;
    return isCutOff ? 'This node reaches neither etcd nor any other node.' : undefined;
  }

  nodes(): readonly ClusterNode[] {
    this.#nodes ??= Array.from(this.#node.state.nodes.values(), ({ id, name, rack, status, advertised }) => ({
      id,
      name,
      rack,
      isUp: status !== 'down',
      advertised,
    }));
    return this.#nodes;
  }

  leadershipOf(partition: PartitionIds): Leadership {
    return this.#node.state.leadershipOf(partition);
  }

  ownerOf(key: string): NodeId | undefined {
    return this.#node.state.ownerOf(key);
  }

  onChange(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  tell(): void {
    for (const listener of this.#listeners) listener();
  }

  status(): Promise<ClusterStatus> {
    const { log, applied } = this.#node;
    return this.survey((survey) => ({
      name: this.name,
      selfId: this.selfId,
      etcd: { urls: this.#settings.etcd.urls, problem: log.problem?.message, entry: applied.number },
      ...survey.summary(),
    }));
  }

  async survey<Result>(look: (survey: Survey) => Result): Promise<Result> {
    const { state, catalog, log } = this.#node;
    const [lags, problems] = await Promise.all([this.#askAll<CopyLag>(LAGS_CALL), this.#problems()]);
    return look(new Survey(state, catalog.state, { lags, problems, hasEtcd: log.problem === undefined }));
  }

  async #problems(): Promise<Map<NodeId, string>> {
    const { nodes } = this.#node.state;
    const problems = new Map<NodeId, string>();
    for (const [from, to, cause] of await this.#askAll<Unreached>(UNREACHED_CALL)) {
      const node = nodes.get(to);
      if (node?.status !== 'up') continue;
      const where = `${node.name} at ${formatAddress(node.address)}`;
      problems.set(to, `Node ${nodes.get(from)?.name} cannot reach ${where}: ${cause}.`);
    }
    return problems;
  }

  /** For what only each node knows, as a leader does how far its copies lag. One that is slow to say is left out. */
  async #askAll<Item>(name: string): Promise<Item[]> {
    const signal = AbortSignal.timeout(ANSWER_TIMEOUT_MS);
    const late = new Promise<Item[]>((resolve) => signal.addEventListener('abort', () => resolve([])));
    const ask = (id: NodeId) => this.calls.call<Item[]>(id, name, undefined, signal).catch((): Item[] => []);
    const up = this.nodes().filter(({ isUp }) => isUp);
    return (await Promise.all(up.map(({ id }) => Promise.race([ask(id), late])))).flat();
  }
}
