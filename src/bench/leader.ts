import { declaredCall } from '../client/commands/declared-calls.js';
import { Connection, type ConnectionOptions, type InTopic } from '../client/index.js';

/** In a cluster, a topic that has one leader is served there, as the SDK's producers and consumers have it. */
export async function openNear(topic: InTopic, options: ConnectionOptions): Promise<Connection> {
  const first = await Connection.open(options);
  if (!first.isInCluster) return first;
  const direct = await openAtLeader(first, topic, options).catch(() => undefined);
  if (direct) await first.close();
  return direct ?? first;
}

async function openAtLeader(first: Connection, topic: InTopic, options: ConnectionOptions) {
  const { nodes, selfId } = await first.run(declaredCall('watchCluster', { version: 0 }));
  const leaders = new Set((await first.run(declaredCall('getLeaders', topic))).map(({ leader }) => leader));
  const node = leaders.size === 1 ? nodes.find(({ id }) => id !== selfId && leaders.has(id)) : undefined;
  return node && Connection.open({ ...options, addresses: undefined, host: node.host, port: node.port });
}
