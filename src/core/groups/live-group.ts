import type { Created } from '../catalog/changes.js';
import type { TopicEntry } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import { groupKey } from '../topics/consumer-keys.js';
import { Group } from './group.js';
import type { GroupView } from './group-view.js';

export interface GroupHost {
  readonly moveTimeoutMs: number;
  /** Called as the group begins to change. It returns a number above every earlier one. */
  nextGeneration(group: LiveGroup): number;
  purged(group: LiveGroup): void;
}

/** The coordinator's record of a group, whose members are connections on any thread. */
export class LiveGroup extends Group<Client> implements GroupView {
  readonly entry: Created;
  readonly topic: TopicEntry;
  readonly consumerKey: number;
  /** What ends each member's wait for the next generation. */
  readonly watchers = new Map<Client, () => void>();
  readonly #host: GroupHost;
  #unsettled: Uint8Array | undefined;

  constructor(entry: Created, topic: TopicEntry, host: GroupHost) {
    super(topic.partitions.length, host.moveTimeoutMs, {
      nowMs: () => performance.now(),
      nextGeneration: () => {
        for (const wake of this.watchers.values()) wake();
        return host.nextGeneration(this);
      },
      revoked: (member, partitionId) => member.client.cancelHolds((hold) => hold.reads(this, partitionId)),
      isRemote: (client) => client.remote !== undefined,
      seemsBusy: (partitionId) => this.#unsettled?.[partitionId] === 1,
    });
    this.entry = entry;
    this.topic = topic;
    this.consumerKey = groupKey(entry.id);
    this.#host = host;
  }

  get memberCount(): number {
    return this.members.size;
  }

  /** Shared memory in which other threads mark the partitions that could not move at once. */
  get unsettled(): Uint8Array {
    const count = this.topic.partitions.length;
    if (this.#unsettled?.length !== count) this.#unsettled = new Uint8Array(new SharedArrayBuffer(count));
    return this.#unsettled;
  }

  admit(client: Client): void {
    client.groups.add(this);
    this.join(client);
  }

  dismiss(clients: readonly Client[]): void {
    for (const client of clients) client.groups.delete(this);
    this.leave(clients);
  }

  dissolve(): void {
    this.dismiss([...this.members.keys()]);
  }

  override forgetProgress(): void {
    super.forgetProgress();
    this.#host.purged(this);
  }
}
