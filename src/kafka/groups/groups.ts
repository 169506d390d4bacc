import { randomUUID } from 'node:crypto';
import type { CoordinatorView } from '../../core/view.js';
import type { BufferBudget } from '../../net/buffer-budget.js';
import type { Brokers } from '../brokers.js';
import { refuse } from '../wire/errors.js';
import { ClassicGroup, type GroupHost, type GroupSnapshot } from './group.js';
import { Standby } from './standby.js';

const TICK_MS = 100;
const GROUP_BYTES = 2048;
/** After this, a group without members is known only by its offsets. */
const KEEP_EMPTY_MS = 10 * 60_000;
const MAX_ID_BYTES = 255;
const MAX_PREFIX_LENGTH = 200;

/** The groups that this node coordinates. Their members are in memory only. */
export class Groups implements GroupHost {
  readonly initialDelayMs: number;
  readonly #brokers: Brokers;
  readonly #buffers: BufferBudget;
  readonly #groups = new Map<string, ClassicGroup>();
  readonly #standby: Standby | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor({ config, cluster }: CoordinatorView, brokers: Brokers, buffers: BufferBudget) {
    this.initialDelayMs = config.values.kafka.initial_rebalance_delay;
    this.#brokers = brokers;
    this.#buffers = buffers;
    this.#standby = cluster && new Standby(cluster, this);
  }

  all(): ClassicGroup[] {
    return [...this.#groups.values()];
  }

  async catchUp(): Promise<void> {
    await this.#standby?.catchUp();
  }

  coordinatorOf(id: string): number | undefined {
    return this.#brokers.coordinatorOf(id);
  }

  isOurs(id: string): boolean {
    return this.coordinatorOf(id) === this.#brokers.selfId;
  }

  /** Throws unless this node is to answer for the group. */
  find(id: string): ClassicGroup | undefined {
    if (id === '' || Buffer.byteLength(id) > MAX_ID_BYTES)
      refuse('invalidGroupId', `A group's id has 1 to ${MAX_ID_BYTES} bytes.`);
    if (!this.isOurs(id)) refuse('notCoordinator', 'Another node coordinates this group.');
    return this.#groups.get(id);
  }

  findOrCreate(id: string): ClassicGroup {
    return (
      this.find(id) ??
      this.#create(id) ??
      refuse('coordinatorNotAvailable', 'There is no memory for one more group.')
    );
  }

  /** Carries on where another node left off, unless members have joined here since. */
  adopt(snapshot: GroupSnapshot): void {
    const group = this.#groups.get(snapshot.id) ?? this.#create(snapshot.id);
    if (!group?.isUnused) return;
    group.restore(snapshot);
    this.settled(group);
  }

  remove(group: ClassicGroup): void {
    if (this.#groups.get(group.id) !== group) return;
    this.#groups.delete(group.id);
    group.dissolve();
    this.tryCharge(-GROUP_BYTES);
    if (this.#groups.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  close(): void {
    this.#standby?.close();
    for (const group of this.all()) this.remove(group);
  }

  newMemberId(prefix: string): string {
    return `${prefix.length > MAX_PREFIX_LENGTH ? 'member' : prefix}-${randomUUID()}`;
  }

  tryCharge(bytes: number): boolean {
    if (bytes > 0) return this.#buffers.tryLease(bytes);
    this.#buffers.endLease(-bytes);
    return true;
  }

  settled(group: ClassicGroup): void {
    this.#standby?.publish(group);
  }

  #create(id: string): ClassicGroup | undefined {
    if (!this.tryCharge(GROUP_BYTES)) return undefined;
    const group = new ClassicGroup(id, this);
    this.#groups.set(id, group);
    this.#timer ??= setInterval(() => this.#tick(), TICK_MS).unref();
    return group;
  }

  /** Time is counted in ticks, so that a broker that was paused does not blame its clients. */
  #tick(): void {
    for (const group of this.#groups.values()) {
      group.elapse(TICK_MS);
      if (group.isUnused && (group.generation === 0 || group.stateMs > KEEP_EMPTY_MS)) this.remove(group);
    }
  }
}
