import type { Config } from '../../config/config.js';
import type { Created } from '../catalog/changes.js';
import type { TopicEntry } from '../catalog/state.js';
import type { Clients } from '../clients/clients.js';
import type { Cluster } from '../cluster.js';
import { ClusterGroups } from './cluster-groups.js';
import type { GroupFollowers, LiveGroup } from './live-group.js';
import { LoneGroup } from './lone-group.js';

export interface Groups {
  add(entry: Created, topic: TopicEntry): LiveGroup;
  close?(): void;
}

export interface GroupsOptions {
  readonly config: Config;
  readonly cluster: Cluster | undefined;
  readonly clients: Clients;
  readonly followers: GroupFollowers;
  /** Microseconds since the Unix epoch. */
  readonly startedAt: number;
}

export function createGroups({ config, cluster, clients, followers, startedAt }: GroupsOptions): Groups {
  if (cluster !== undefined) return new ClusterGroups(cluster, config.groups, clients, followers);
  // Above every generation of an earlier run.
  let generation = startedAt;
  const host = {
    moveTimeoutMs: config.groups.rebalanceTimeoutMs,
    followers,
    nextGeneration: () => ++generation,
  };
  return { add: (entry, topic) => new LoneGroup(entry, topic, host) };
}
