import assert from 'node:assert';
import { ClusterState } from '../../../dist/cluster/state/cluster-state.js';
import { setNodeStatus } from '../../../dist/cluster/state/membership.js';

export const LEASE_MS = 5000;
const TIMEOUT_MS = 1000;

/** The cluster's log, which is appended to by compare-and-swap on its head, and the nodes' leases. */
export class Etcd {
  entries = [];
  /** As of the head. */
  state = new ClusterState();
  isDown = false;
  #world;
  #leases = new Map();

  constructor(world) {
    this.#world = world;
  }

  /** False unless the log is still `head` entries long. */
  append(changes, head = this.entries.length) {
    if (head !== this.entries.length) return false;
    if (changes.length === 0) return true;
    this.entries.push(changes);
    this.#world.trace?.(`entry ${head + 1}: ${describe(changes)}`);
    assert(this.state.apply(changes, head + 1));
    for (const { life } of this.#world.nodes) life?.log.watch();
    return true;
  }

  /** Call it whenever a node may have gained or lost its way to etcd. */
  review() {
    const { outside } = this.#world.site;
    for (const node of this.#world.nodes) {
      const isRenewed = node.life?.log.isConnected && !node.life.machine.isPaused;
      if (isRenewed || this.isDown) {
        outside.clearTimeout(this.#leases.get(node));
        this.#leases.delete(node);
        node.life?.log.watch();
      } else if (!this.#leases.has(node)) {
        const end = () => {
          const { incarnation } = this.state.nodes.get(node.id) ?? {};
          this.append(setNodeStatus(this.state, node.id, incarnation ?? -1, 'down'));
        };
        this.#leases.set(node, outside.setTimeout(end, LEASE_MS));
      }
    }
  }
}

/** One process's end of the log. */
export class LogClient {
  state = new ClusterState();
  #world;
  #node;
  #thread;
  #isWatchDue = false;
  #last = Promise.resolve();

  constructor(world, node, thread) {
    this.#world = world;
    this.#node = node;
    this.#thread = thread;
    this.state.restore(world.etcd.state.snapshot());
  }

  get isConnected() {
    return !this.#world.etcd.isDown && !this.#node.isCutFromEtcd;
  }

  watch() {
    if (this.#isWatchDue || this.state.entry === this.#world.etcd.entries.length) return;
    this.#isWatchDue = true;
    const deliver = () => {
      this.#isWatchDue = false;
      if (this.isConnected) this.#catchUp();
    };
    this.#thread.setTimeout(deliver, this.#latencyMs() + this.#node.watchDelayMs);
  }

  append(decide) {
    const appended = this.#last.then(() => this.#append(decide));
    this.#last = appended.catch(() => {});
    return appended;
  }

  async #append(decide) {
    const { etcd, site } = this.#world;
    for (;;) {
      if (!this.isConnected) await this.#timeOut();
      this.#catchUp();
      const head = this.state.entry;
      const changes = decide();
      if (!changes?.length) return;
      const lateMs = this.#node.writeDelayMs;
      let hasLanded = false;
      const land = () => {
        hasLanded = !etcd.isDown && etcd.append(changes, head);
      };
      const outMs = this.#latencyMs() + lateMs;
      site.outside.setTimeout(land, outMs);
      if (lateMs >= TIMEOUT_MS) await this.#timeOut();
      await this.#sleep(outMs + 1);
      if (!this.isConnected) await this.#timeOut();
      if (hasLanded) return this.#catchUp();
    }
  }

  #catchUp() {
    const { entries } = this.#world.etcd;
    while (this.state.entry < entries.length)
      this.state.apply(entries[this.state.entry], this.state.entry + 1);
  }

  #latencyMs() {
    return 0.2 + 3 * this.#world.random.fraction();
  }

  #sleep(durationMs) {
    return new Promise((resolve) => this.#thread.setTimeout(resolve, durationMs));
  }

  async #timeOut() {
    await this.#sleep(TIMEOUT_MS);
    throw new Error('etcd does not answer.');
  }
}

function describe(changes) {
  const one = ({ type, slots: _, node, ...rest }) =>
    `${type} ${JSON.stringify(node ? { id: node.id, incarnation: node.incarnation, ...rest } : rest)}`;
  return changes.map(one).join('; ');
}
