/** `cluster.*`, by which an operator sees the cluster and changes its nodes. */
import { z } from 'zod/v3';
import type { Cluster } from '../core/cluster.js';
import type { Operations } from '../core/commands/operations.js';
import {
  type Draining,
  PARTITION_CONDITIONS,
  type PartitionsPage,
  type Rebalancing,
} from '../protocol/cluster-status.js';
import { BrokerError } from '../protocol/errors.js';
import type { NodeId } from '../shards/roles.js';
import type { LocalNode } from './node.js';
import type { ClusterChange } from './state/changes.js';
import type { ClusterState } from './state/cluster-state.js';
import { copyOn } from './state/layout.js';
import { drainNode, removeNode, spreadOwners } from './state/membership.js';
import { planMoves, wantedCopies } from './state/moves.js';
import type { Survey } from './status.js';

const MAX_MOVES = 64;
const identifier = z.union([z.string(), z.number().int().nonnegative()]);
const partitionsQuery = z
  .object({
    stream: identifier.optional(),
    topic: identifier.optional(),
    node: z.string().optional(),
    condition: z.enum(PARTITION_CONDITIONS).optional(),
    skip: z.number().int().nonnegative().default(0),
    limit: z.number().int().min(1).max(1000).default(100),
  })
  .refine(({ stream, topic }) => topic === undefined || stream !== undefined, {
    path: ['stream'],
    message: 'Required with a topic',
  });

function found<Entry>(entry: Entry | undefined, what: string, name: unknown): Entry {
  if (entry !== undefined) return entry;
  throw new BrokerError('resourceNotFound', `The cluster has no ${what} ${JSON.stringify(name)}.`);
}

function movedCountOf(changes: readonly ClusterChange[]): number {
  const topics = changes.flatMap((change) => (change.type === 'assign' ? change.topics : []));
  return topics.reduce((count, numbers) => count + numbers.length / 2 - 1, 0);
}

/** How many of a draining node's copies have nowhere to go. */
function stuckCopies(state: ClusterState, node: NodeId): number {
  const willingCount = [...state.nodes.values()].filter(({ isDraining }) => !isDraining).length;
  return [...state.topics()]
    .filter((topic) => wantedCopies(state, topic) > willingCount)
    .flatMap(({ partitions }) => partitions)
    .filter(({ layout }) => copyOn(layout, node)).length;
}

export function addClusterOperations(
  operations: Pick<Operations, 'add'>,
  node: LocalNode,
  cluster: Pick<Cluster, 'status'> & { survey<Result>(look: (survey: Survey) => Result): Promise<Result> },
): void {
  const { state, log, catalog } = node;
  const idOf = (name: string) =>
    found(
      [...state.nodes.values()].find((each) => each.name === name),
      'node',
      name,
    ).id;
  const change = async (decide: () => ClusterChange[]) => {
    await log.write(decide);
    await node.confirm();
  };

  operations.add('inspect', 'cluster.status', z.object({}), () => cluster.status());

  operations.add('inspect', 'cluster.partitions', partitionsQuery, (query) =>
    cluster.survey((survey): PartitionsPage => {
      const { condition, skip, limit } = query;
      const stream =
        query.stream === undefined
          ? undefined
          : found(catalog.state.streams.get(query.stream), 'stream', query.stream);
      const topic =
        query.topic === undefined ? undefined : found(stream?.topics.get(query.topic), 'topic', query.topic);
      const nodeId = query.node === undefined ? undefined : idOf(query.node);
      const matches = [...state.partitions()].filter(
        (partition) =>
          (!stream || partition.streamId === stream.id) &&
          (!topic || partition.topicId === topic.id) &&
          (!nodeId || copyOn(partition.layout, nodeId)) &&
          (!condition || survey.isIn(partition, condition)),
      );
      return {
        total: matches.length,
        partitions: matches.slice(skip, skip + limit).map((each) => survey.describe(each)),
      };
    }),
  );

  const drain = z.object({ node: z.string(), undo: z.boolean().default(false) });
  operations.add('manage', 'cluster.drain', drain, async ({ node: name, undo }): Promise<Draining> => {
    await change(() => drainNode(state, idOf(name), !undo));
    return { stuckCount: undo ? 0 : stuckCopies(state, idOf(name)) };
  });

  const remove = z.object({ node: z.string(), force: z.boolean().default(false) });
  operations.add('manage', 'cluster.remove', remove, ({ node: name, force }) =>
    change(() => {
      const id = idOf(name);
      if (id === node.self?.id)
        throw new BrokerError('invalidCommand', `Ask another node to remove "${name}".`);
      return removeNode(state, id, force);
    }),
  );

  operations.add('manage', 'cluster.rebalance', z.object({}), async (): Promise<Rebalancing> => {
    let movedCount = 0;
    await change(() => {
      const moves = planMoves(state, MAX_MOVES);
      movedCount = movedCountOf(moves);
      return [...spreadOwners(state), ...moves];
    });
    return { movedCount };
  });
}
