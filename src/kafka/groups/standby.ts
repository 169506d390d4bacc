import { setTimeout as sleep } from 'node:timers/promises';
import type { Cluster } from '../../core/cluster.js';
import { tellOthers } from '../../core/node-calls.js';
import type { NodeId } from '../../shards/roles.js';
import type { ClassicGroup, GroupSnapshot } from './group.js';
import { memberBytes } from './member.js';

const KEEP = 'kafka.keepGroup';
const ASK = 'kafka.askForGroups';
const PATIENCE_MS = 1000;

interface OwnGroups {
  all(): ClassicGroup[];
  coordinatorOf(id: string): NodeId | undefined;
  isOurs(id: string): boolean;
  adopt(snapshot: GroupSnapshot): void;
  remove(group: ClassicGroup): void;
  tryCharge(bytes: number): boolean;
}

interface Kept {
  readonly snapshot: GroupSnapshot;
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
    cluster.calls.handle<GroupSnapshot>(KEEP, (snapshot) => this.#keep(snapshot));
    cluster.calls.handle(ASK, (_, from) => this.#tellAll(from));
    this.#stops = [
      cluster.onChange(() => this.#followOwners()),
      cluster.calls.onLink((node, isUp) => isUp && this.#tellAll(node)),
    ];
  }

  /** For a node that has just started, before its first client. */
  async catchUp(): Promise<void> {
    await Promise.race([tellOthers(this.#cluster, ASK, {}), sleep(PATIENCE_MS, undefined, { ref: false })]);
  }

  publish(group: ClassicGroup): void {
    void tellOthers(this.#cluster, KEEP, group.snapshot());
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  /** Our own groups, the empty ones too, and those that the node is to coordinate. */
  async #tellAll(node: NodeId): Promise<void> {
    const settled = this.#own.all().filter(({ state }) => state === 'Stable' || state === 'Empty');
    const theirs = [...this.#kept].filter(([id]) => this.#own.coordinatorOf(id) === node);
    const snapshots = [
      ...settled.map((group) => group.snapshot()),
      ...theirs.map(([, kept]) => kept.snapshot),
    ];
    await Promise.allSettled(snapshots.map((snapshot) => this.#cluster.calls.call(node, KEEP, snapshot)));
  }

  #keep(received: GroupSnapshot): void {
    this.#drop(received.id);
    if (received.members.length === 0) return;
    // Its bytes may lie in the link's buffer.
    const snapshot = { ...received, members: received.members.map(ownCopy) };
    if (this.#own.isOurs(snapshot.id)) {
      this.#own.adopt(snapshot);
      return;
    }
    const bytes = snapshot.members.reduce((sum, member) => sum + memberBytes(member), 0);
    if (this.#own.tryCharge(bytes)) this.#kept.set(snapshot.id, { snapshot, bytes });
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
      if (snapshot) this.#keep(snapshot);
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
