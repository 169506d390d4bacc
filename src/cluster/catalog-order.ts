/** The catalog's changes as entries of the cluster's log, each with what it does to the placement of partitions. */
import { ignore } from '../base/errors.js';
import type { CatalogOrder } from '../core/catalog/catalog.js';
import type { Change, TopicOptions } from '../core/catalog/changes.js';
import { type CatalogState, known } from '../core/catalog/state.js';
import { copiesOf } from '../core/topics/options.js';
import { BrokerError } from '../protocol/errors.js';
import type { ClusterLog } from './log/cluster-log.js';
import type { ClusterChange } from './state/changes.js';
import type { ClusterState } from './state/cluster-state.js';
import { placeTopic } from './state/placement.js';

function checkCopies(state: ClusterState, options: TopicOptions, former?: TopicOptions): void {
  const asked = Number(options.chosen.replication_factor ?? 1);
  if (asked <= state.nodes.size || (former && asked === copiesOf(former))) return;
  const message = `replication_factor is ${asked}, which is more than the cluster has nodes (${state.nodes.size}).`;
  throw new BrokerError('invalidReplicationFactor', message);
}

function placementFor(change: Change, catalog: CatalogState, state: ClusterState): ClusterChange[] {
  if (change.type === 'deleteStream') return [{ type: 'dropTopics', streamId: change.streamId }];
  if (change.type === 'createTopic') {
    checkCopies(state, change.options);
    const ids = { streamId: change.streamId, topicId: change.id };
    return placeTopic(state, ids, change.partitionCount, copiesOf(change.options));
  }
  if (!('topicId' in change)) return [];
  const { streamId, topicId } = change;
  const { partitions, options } = known(catalog.findTopic(change));
  switch (change.type) {
    case 'deleteTopic':
      return [{ type: 'dropTopics', streamId, topicId }];
    case 'updateTopic':
      checkCopies(state, change.options, options);
      return placeTopic(state, change, partitions.length, copiesOf(change.options));
    case 'createPartitions':
      return placeTopic(state, change, partitions.length + change.count, copiesOf(options));
    case 'deletePartitions':
      return placeTopic(state, change, partitions.length - change.count, copiesOf(options));
    default:
      return [];
  }
}

export function catalogOrder(
  log: ClusterLog,
  catalog: CatalogState,
  state: ClusterState,
  confirm: () => Promise<void> | undefined,
): CatalogOrder {
  return {
    // What only reads the catalog goes on without etcd.
    catchUp: () => log.catchUp().catch(ignore),
    append: (change, commit) =>
      log.append(() =>
        catalog.commit === commit
          ? { catalog: { change, commit: commit + 1 }, changes: placementFor(change, catalog, state) }
          : undefined,
      ),
    async confirm(changes) {
      if (changes.some(({ type }) => type !== 'reserveSessions')) await confirm();
    },
  };
}
