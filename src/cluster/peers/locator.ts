import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../base/errors.js';
import type { NodeId } from '../../shards/roles.js';
import type { ClusterPartition } from './cluster-partition.js';
import { type Directory, dial } from './dialler.js';
import { Forwarder } from './forwarder.js';
import type { PolledRoom } from './polled-room.js';
import { leaderOf, type Route } from './routes.js';

/** How often a partition whose calls are held looks for its leader. */
const LOOK_MS = 10;
/** A node that could not be dialled is left alone for this long. */
const REDIAL_MS = 50;
const REFRESH_MS = 1000;
const PARTITIONS_A_CALL = 2048;

/** Finds partitions' leaders for one thread, many in one call, and keeps the connections to them. */
export class Locator {
  directory: Directory;
  readonly #thread: number;
  readonly #room: PolledRoom;
  readonly #forwarders = new Map<NodeId, Forwarder>();
  readonly #dials = new Map<NodeId, Promise<Forwarder | undefined>>();
  /** Each with the route that is being asked about, if one is. */
  readonly #seeking = new Map<ClusterPartition, Route | undefined>();
  readonly #closing = new AbortController();
  #newcomers: ClusterPartition[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor(directory: Directory, thread: number, room: PolledRoom) {
    this.directory = directory;
    this.#thread = thread;
    this.#room = room;
  }

  seek(partition: ClusterPartition): void {
    if (this.#seeking.has(partition)) return;
    this.#seeking.set(partition, undefined);
    if (this.#newcomers.push(partition) === 1) setImmediate(() => this.#look(this.#newcomers.splice(0)));
    this.#timer ??= setInterval(() => this.#lookAtAll(), LOOK_MS);
  }

  /** See `Reads.refresh`. */
  async refresh(partitions: readonly ClusterPartition[]): Promise<boolean> {
    const stale = new Set(partitions.filter(({ leader }) => !leader?.isLocal));
    const led = () => [...stale].filter(({ route }) => leaderOf(route) !== 0);
    let isLate = false;
    const tries = async () => {
      for (let isFirst = true; !isLate && led().length > 0; isFirst = false) {
        if (!isFirst) await sleep(LOOK_MS);
        await this.#locate(led(), (partition, isFound) => isFound && stale.delete(partition));
      }
    };
    await within(REFRESH_MS, tries());
    isLate = true;
    return stale.size === 0;
  }

  dropClient(clientId: number): void {
    for (const partition of this.#seeking.keys()) partition.dropClient(clientId);
    for (const forwarder of this.#forwarders.values()) forwarder.dropClient(clientId);
  }

  close(): void {
    this.#closing.abort();
    for (const forwarder of this.#forwarders.values()) forwarder.close('this node is stopping');
    this.#lookAtAll();
  }

  #lookAtAll(): void {
    const isClosed = this.#closing.signal.aborted;
    const nowMs = isClosed ? Infinity : performance.now();
    for (const partition of this.#seeking.keys()) {
      partition.courier.advance();
      partition.courier.expire(nowMs);
      if (!partition.isSeeking || isClosed) this.#seeking.delete(partition);
    }
    this.#look([...this.#seeking.keys()]);
    if (this.#seeking.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  #look(partitions: readonly ClusterPartition[]): void {
    const seeking = this.#seeking;
    const asked = new Map<ClusterPartition, Route>();
    for (const partition of partitions) {
      const { route } = partition;
      if (partition.isLocated || leaderOf(route) === 0 || seeking.get(partition) === route) continue;
      if (seeking.has(partition)) seeking.set(partition, route);
      asked.set(partition, route);
    }
    void this.#locate([...asked.keys()], (partition) => {
      if (seeking.get(partition) === asked.get(partition)) seeking.set(partition, undefined);
    });
  }

  /** It never rejects. */
  async #locate(partitions: readonly ClusterPartition[], asked: Asked): Promise<void> {
    const work: Promise<unknown>[] = [];
    const byNode = new Map<NodeId, [ClusterPartition, Route][]>();
    for (const partition of partitions) {
      const { route } = partition;
      const node = leaderOf(route);
      if (partition.isLedHere) work.push(partition.locateHere().then((found) => asked(partition, !!found)));
      else if (!byNode.get(node)?.push([partition, route])) byNode.set(node, [[partition, route]]);
    }
    for (const [node, routed] of byNode)
      while (routed.length > 0) work.push(this.#locateAt(node, routed.splice(0, PARTITIONS_A_CALL), asked));
    await Promise.all(work);
  }

  async #locateAt(node: NodeId, routed: readonly [ClusterPartition, Route][], asked: Asked): Promise<void> {
    const forwarder = await this.#forwarderTo(node);
    const locations = await forwarder?.locate(routed.map(([{ spec }]) => spec)).catch(ignore);
    for (const [index, [partition, route]] of routed.entries()) {
      const location = locations?.[index];
      if (forwarder && location) partition.locatedAt(route, forwarder, location);
      asked(partition, !!location);
    }
  }

  #forwarderTo(node: NodeId): Forwarder | Promise<Forwarder | undefined> {
    const forwarder = this.#forwarders.get(node);
    if (forwarder?.isOpen) return forwarder;
    const dialling = this.#dials.get(node) ?? this.#dial(node).finally(() => this.#dials.delete(node));
    this.#dials.set(node, dialling);
    return dialling;
  }

  async #dial(id: NodeId): Promise<Forwarder | undefined> {
    const { directory } = this;
    const { signal } = this.#closing;
    const node = directory.nodes.get(id);
    if (node === undefined || directory.self === undefined || signal.aborted) return undefined;
    const options = { purpose: 'forwarding', thread: this.#thread, signal } as const;
    // The node's own link to it fails for the same reason, and says so.
    const greeted = await dial(directory, directory.self, node, options).catch(() =>
      sleep(REDIAL_MS, undefined),
    );
    if (greeted === undefined) return undefined;
    const forwarder = new Forwarder(greeted, this.#room, directory);
    this.#forwarders.set(id, forwarder);
    return forwarder;
  }
}

type Asked = (partition: ClusterPartition, isFound: boolean) => unknown;

/** Resolves when `work` does, or the time is up. */
export async function within(limitMs: number, work: Promise<unknown>): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  await Promise.race([work, new Promise((resolve) => (timer = setTimeout(resolve, limitMs)))]);
  clearTimeout(timer);
}
