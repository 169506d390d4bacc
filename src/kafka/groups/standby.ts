import type { Cluster } from '../../core/cluster.js';
import { tellOthers } from '../../core/node-calls.js';
import type { NodeId } from '../../shards/roles.js';
import type { ClassicGroup, GroupSnapshot } from './group.js';
import { memberBytes } from './member.js';

const KEEP = 'kafka.keepGroup';

interface OwnGroups {
  all(): ClassicGroup[];
  isOurs(id: string): boolean;
  adopt(snapshot: GroupSnapshot): void;
  remove(group: ClassicGroup): void;
  tryCharge(bytes: number): boolean;
}

interface Kept {
  readonly snapshot: GroupSnapshot;
  readonly from: NodeId;
  readonly bytes: number;
}

/**
 * Keeps the last assignment of the groups that other nodes coordinate, so that a group which moves here goes on
 * with no rebalance, and its members can still commit what they have read. Without one, they join again.
 */
export class Standby {
  readonly #cluster: Cluster;
  readonly #own: OwnGroups;
  readonly #kept = new Map<string, Kept>();
  readonly #stops: (() => void)[];

  constructor(cluster: Cluster, own: OwnGroups) {
    this.#cluster = cluster;
    this.#own = own;
    cluster.calls.handle<GroupSnapshot>(KEEP, (snapshot, from) => this.#keep(snapshot, from));
    this.#stops = [
      cluster.onChange(() => this.#followOwners()),
      cluster.calls.onLink((node, isUp) => {
        if (!isUp) return;
        // Each tells the other afresh, as a group may have ended meanwhile.
        for (const [id, { from }] of this.#kept) if (from === node && !this.#own.isOurs(id)) this.#drop(id);
        for (const group of own.all()) if (group.state === 'Stable') this.#send(node, group.snapshot());
      }),
    ];
  }

  publish(group: ClassicGroup): void {
    void tellOthers(this.#cluster, KEEP, group.snapshot());
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  #send(node: NodeId, snapshot: GroupSnapshot): void {
    this.#cluster.calls.call(node, KEEP, snapshot).catch(() => {});
  }

  #keep(received: GroupSnapshot, from: NodeId): void {
    this.#drop(received.id);
    if (received.members.length === 0) return;
    // Its bytes may lie in the link's buffer.
    const snapshot = { ...received, members: received.members.map(ownCopy) };
    if (this.#own.isOurs(snapshot.id)) {
      this.#own.adopt(snapshot);
      return;
    }
    const bytes = snapshot.members.reduce((sum, member) => sum + memberBytes(member), 0);
    if (this.#own.tryCharge(bytes)) this.#kept.set(snapshot.id, { snapshot, from, bytes });
  }

  #drop(id: string): void {
    this.#own.tryCharge(-(this.#kept.get(id)?.bytes ?? 0));
    this.#kept.delete(id);
  }

  #followOwners(): void {
    for (const group of this.#own.all()) {
      if (this.#own.isOurs(group.id)) continue;
      const snapshot = group.state === 'Stable' ? group.snapshot() : undefined;
      if (snapshot) this.publish(group);
      this.#own.remove(group);
      if (snapshot) this.#keep(snapshot, this.#cluster.selfId);
    }
    for (const [id, { snapshot }] of this.#kept) {
      if (!this.#own.isOurs(id)) continue;
      this.#drop(id);
      this.#own.adopt(snapshot);
    }
  }
}

function ownCopy({ id, profile, assignment }: GroupSnapshot['members'][number]) {
  const protocols = profile.protocols.map(({ name, metadata }) => ({
    name,
    metadata: new Uint8Array(metadata),
  }));
  return { id, profile: { ...profile, protocols }, assignment: new Uint8Array(assignment) };
}
