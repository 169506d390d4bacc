import { createHash } from 'node:crypto';
import type { Address } from '../config/address.js';
import type { TopicEntry } from '../core/catalog/state.js';
import type { Client } from '../core/clients/client.js';
import type { Leadership } from '../core/cluster.js';
import { reachableHost } from '../core/system/reachable-host.js';
import { Right } from '../core/users/rights.js';
import { ROOT_ID } from '../core/users/root.js';
import type { CoordinatorView } from '../core/view.js';

const LONE_ID = 1;
const LONE: Omit<Leadership, 'epoch'> = { leader: LONE_ID, replicas: [LONE_ID], inSync: [LONE_ID] };

export interface Broker extends Address {
  readonly nodeId: number;
  readonly rack: string | undefined;
  readonly isFenced: boolean;
}

/** The nodes as Kafka's clients are told of them. One that stands alone is a cluster of one. */
export class Brokers {
  /** The port that is listening. */
  port = 0;
  readonly #view: CoordinatorView;

  constructor(view: CoordinatorView) {
    this.#view = view;
  }

  get selfId(): number {
    return this.#view.cluster?.selfId ?? LONE_ID;
  }

  /** It follows from the catalog's first entry, so it is the same on every node and after a restart. */
  get clusterId(): string {
    const foundedAt = this.#view.state.users.get(ROOT_ID)?.createdAt;
    return createHash('sha256').update(`galgo ${foundedAt}`).digest().toString('base64url', 0, 16);
  }

  /** Those that serve Kafka's clients, up or not. */
  all(client: Client): Broker[] {
    const { cluster, config } = this.#view;
    if (cluster === undefined) {
      const { address, advertised_address: advertised } = config.values.kafka;
      const reachable = advertised ?? { host: reachableHost(address.host, client.host), port: this.port };
      return [{ nodeId: LONE_ID, ...reachable, rack: undefined, isFenced: false }];
    }
    return cluster
      .nodes()
      .flatMap(({ id, rack, isUp, advertised: { kafka } }) =>
        kafka ? { nodeId: id, ...kafka, rack, isFenced: !isUp } : [],
      );
  }

  has(nodeId: number): boolean {
    return this.#view.cluster?.nodes().some(({ id }) => id === nodeId) ?? nodeId === LONE_ID;
  }

  leadershipOf({ streamId, id }: TopicEntry, partitionId: number): Omit<Leadership, 'epoch'> {
    return this.#view.cluster?.leadershipOf({ streamId, topicId: id, partitionId }) ?? LONE;
  }

  coordinatorOf(groupId: string): number | undefined {
    const { cluster } = this.#view;
    return cluster ? cluster.ownerOf(`kafka-group ${groupId}`) : LONE_ID;
  }

  mayInspect({ user, namespace }: Client): boolean {
    return namespace === undefined && user?.rights.has(Right.readServers) === true;
  }
}
