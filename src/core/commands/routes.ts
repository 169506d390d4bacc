/** What tells clients where to go in a cluster. Every node serves every request, so no route is ever refused. */
import { NO_LEADER, type NodeRoutes } from '../../protocol/cluster-routes.js';
import { BrokerError } from '../../protocol/errors.js';
import type * as records from '../../protocol/records.js';
import type { Client } from '../clients/client.js';
import type { Cluster, ClusterNode } from '../cluster.js';
import { reachableHost } from '../system/reachable-host.js';
import { Right } from '../users/rights.js';
import type { CoordinatorView } from '../view.js';
import { replicaIdOf } from './describe.js';
import { type Entries, immediate } from './entry.js';
import { idsOf, topicOf } from './lookup.js';
import type { About } from './system.js';

/** Each node calls itself the leader, so that Iggy's clients stay spread over the nodes. */
function describeNode(node: ClusterNode, selfId: number, client: Client): records.ClusterNode {
  const { tcp, quic, http, websocket } = node.advertised;
  return {
    replicaId: replicaIdOf(node.id),
    name: node.name,
    ip: (node.advertised[client.peer.transport] ?? tcp ?? http)?.host ?? '',
    tcpPort: tcp?.port ?? 0,
    quicPort: quic?.port ?? 0,
    httpPort: http?.port ?? 0,
    websocketPort: websocket?.port ?? 0,
    role: node.id === selfId ? 'leader' : 'follower',
    status: node.isUp || node.id === selfId ? 'healthy' : 'unreachable',
  };
}

/** The node that answers comes first. */
function rosterFor({ cluster, config }: CoordinatorView, about: About, client: Client): records.Cluster {
  const nodes = cluster?.nodes() ?? [];
  const self = nodes.find(({ id }) => id === cluster?.selfId);
  if (cluster !== undefined && self?.advertised[client.peer.transport] !== undefined) {
    const ordered = [self, ...nodes.filter((node) => node !== self)];
    return { name: cluster.name, nodes: ordered.map((node) => describeNode(node, self.id, client)) };
  }
  const { tcp = 0, quic = 0, http = 0, websocket = 0 } = about.listenerPorts();
  const ports = { tcpPort: tcp, quicPort: quic, httpPort: http, websocketPort: websocket };
  const ip = reachableHost(config.tcp.host, client.host);
  // Iggy's names for a broker that stands alone.
  const only = {
    replicaId: replicaIdOf(cluster?.selfId ?? 0),
    name: self?.name ?? 'iggy-node',
    ip,
    ...ports,
  };
  return { name: cluster?.name ?? 'single-node', nodes: [{ ...only, role: 'leader', status: 'healthy' }] };
}

function clusterOf({ cluster }: CoordinatorView): Cluster {
  if (cluster !== undefined) return cluster;
  throw new BrokerError('featureUnavailable', 'This broker is not part of a cluster.');
}

/** The connections that wait for the next change of nodes or leaders. Each has one wait, which bounds them. */
class ClusterWatch {
  version = 1;
  readonly waiters = new Map<Client, () => void>();
  readonly #cluster: Cluster;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    cluster.onChange(() => {
      this.version += 1;
      for (const wake of this.waiters.values()) wake();
    });
  }

  routesFor({ peer }: Client): NodeRoutes {
    const { name, selfId, term } = this.#cluster;
    const nodes = this.#cluster.nodes().map(({ id, isUp, advertised }) => {
      const { host = '', port = 0 } = advertised[peer.transport] ?? {};
      return { id, isUp, host, port };
    });
    return { version: this.version, name, selfId, term, nodes };
  }
}

export function routeCommands(
  about: About,
): Entries<'getCluster' | 'watchCluster' | 'getLeaders' | 'getConsumerRoute' | 'attachSession'> {
  let clusterWatch: ClusterWatch | undefined;
  return {
    getCluster: immediate('anyUser', ({ view, client }) => rosterFor(view, about, client)),

    watchCluster: {
      access: 'anyUser',
      blocks: false,
      start(view, client, command, call) {
        clusterWatch ??= new ClusterWatch(clusterOf(view));
        const watch = clusterWatch;
        if (command.version !== watch.version) return call.succeed(watch.routesFor(client));
        watch.waiters.get(client)?.();
        call.cancel = () => {
          watch.waiters.delete(client);
          call.succeed(watch.routesFor(client));
        };
        watch.waiters.set(client, call.cancel);
      },
    },

    getLeaders: immediate(Right.pollOrSendMessages, ({ view, command }) => {
      const topic = topicOf(view, command);
      const cluster = clusterOf(view);
      return topic.partitions.map(({ id }) => {
        const { leader = NO_LEADER, epoch } = cluster.leadershipOf({ ...idsOf(topic), partitionId: id });
        return { leader, epoch };
      });
    }),

    // A frozen leader would hold that SDK for 30 s, where a forwarded call ends when the leader is given up.
    getConsumerRoute: immediate('anyUser', ({ view, client }) => {
      clusterOf(view);
      return {
        session: client.session,
        node: rosterFor(view, about, client).nodes[0] as records.ClusterNode,
      };
    }),

    attachSession: immediate('anyUser', ({ view, client, command }) => {
      clusterOf(view);
      view.clients.attachments.attach(client, command.session);
    }),
  };
}
