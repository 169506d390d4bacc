import { setTimeout as sleep } from 'node:timers/promises';
import type { NodeRoutes } from '../../protocol/cluster-routes.js';
import { backoffMs } from '../backoff.js';
import { declaredCall } from '../commands/declared-calls.js';
import { type Address, isOwnMachine } from '../connection/addresses.js';
import { Connection } from '../connection/connection.js';
import type { ConnectionSettings } from '../connection/options.js';
import { authority } from '../connection/transport.js';
import { ClientError, hasCode } from '../errors.js';

const PATROL_MS = 200;
const FIRST_REDIAL_MS = 250;
const NEXT_DIAL_MS = 1000;
/** By then every client of a node that has failed has left it. */
const SETTLING_MS = 4000;
const LAST_REDIAL_MS = 300_000;
/** One node cannot report its own freezing, so a second is always listened to. */
const WATCHED_NODES = 2;

interface Watched {
  readonly connection: Connection;
  /** What its node last said. */
  roster: NodeRoutes;
}

interface Dial {
  failureCount: number;
  /** `Infinity` while it is under way. */
  notBeforeMs: number;
}

const keyOf = ({ host, port }: Address) => authority(host, port);
const isUpIn = (roster: NodeRoutes, nodeId: number) =>
  roster.nodes.some(({ id, isUp }) => id === nodeId && isUp);

/**
 * A client's connections to the nodes of a cluster. Each node tells of every change, and the one that has heard most
 * is believed: a connection to a node that the cluster has given up is dropped, so its calls go elsewhere.
 */
export class Nodes {
  /** Rises whenever leaders may have changed. */
  version = 0;
  readonly #settings: ConnectionSettings;
  readonly #closing: AbortSignal;
  readonly #watched = new Map<number, Watched>();
  readonly #dials = new Map<string, Dial>();
  /** Where each address led when it was last used. */
  readonly #nodeIds = new Map<string, number>();
  /** The advertised addresses that may be used, by node. */
  #advertised = new Map<number, Address>();
  #roster: NodeRoutes | undefined;
  #informant: Watched | undefined;
  #disturbedAtMs = -Infinity;
  #home: Connection | undefined;
  #isLoggedOut = false;
  #timer: NodeJS.Timeout | undefined;
  readonly #checks = new Set<() => boolean>();
  #patrolTimer: NodeJS.Timeout | undefined;

  constructor(settings: ConnectionSettings, closing: AbortSignal) {
    this.#settings = settings;
    this.#closing = closing;
    closing.addEventListener('abort', () => {
      clearTimeout(this.#timer);
      for (const { connection } of this.#watched.values()) void connection.close();
    });
  }

  /** The connection to the node with the newest news. */
  get informant(): Connection | undefined {
    return this.#informant?.connection;
  }

  /** A node has lately come or gone, so other clients may be between nodes. */
  get isSettling(): boolean {
    return performance.now() - this.#disturbedAtMs < SETTLING_MS;
  }

  /** Calls `check` a few times a second, until it returns false. */
  patrol(check: () => boolean): void {
    this.#checks.add(check);
    this.#patrolTimer ??= setInterval(() => {
      for (const each of this.#checks) if (!each()) this.#checks.delete(each);
      if (this.#checks.size > 0) return;
      clearInterval(this.#patrolTimer);
      this.#patrolTimer = undefined;
    }, PATROL_MS).unref();
  }

  /** Those to try for a new connection: first the nodes that are up, and last `lost`. */
  addresses(lost?: Address): Address[] {
    const all = [...this.#settings.addresses, ...this.#advertised.values()];
    const rank = (address: Address) => {
      const id = this.#nodeIds.get(keyOf(address));
      const isDown = id !== undefined && this.#roster !== undefined && !isUpIn(this.#roster, id);
      return Number(isDown) + Number(lost !== undefined && keyOf(address) === keyOf(lost));
    };
    return [...new Map(all.map((address) => [keyOf(address), address])).values()].sort(
      (a, b) => rank(a) - rank(b),
    );
  }

  /** Undefined until there is one, and meanwhile another node forwards. */
  connectionTo(nodeId: number): Connection | undefined {
    if (this.#isLoggedOut) return undefined;
    const connection = this.#watched.get(nodeId)?.connection;
    if (connection?.isClosed === false) return connection;
    const address = this.#advertised.get(nodeId);
    if (address !== undefined && this.#roster !== undefined && isUpIn(this.#roster, nodeId))
      this.#dial(address);
    return undefined;
  }

  /** An open connection that can take the place of a lost one. */
  spare(): Connection | undefined {
    if (this.informant?.isClosed) this.#review(undefined);
    return this.informant;
  }

  /** Resolves once the node has told what it knows. */
  async makeHome(connection: Connection, signal: AbortSignal | undefined): Promise<void> {
    this.#home = connection;
    this.#isLoggedOut = false;
    if ([...this.#watched.values()].some((watched) => watched.connection === connection)) return;
    const roster = await connection.run(declaredCall('watchCluster', { version: 0 }), { signal });
    if (roster.name !== (this.#roster ?? roster).name) this.#forgetCluster();
    this.#watched.get(roster.selfId)?.connection.drop(new ClientError('closed', 'It has been replaced.'));
    void this.#watch({ connection, roster });
  }

  /** The other connections keep their logins, so until there is a new home every call goes by the one that has none. */
  noteLogout(): void {
    this.#isLoggedOut = true;
  }

  forbids(connection: Connection): boolean {
    return this.#isLoggedOut && connection !== this.#home;
  }

  #forgetCluster(): void {
    for (const { connection } of this.#watched.values())
      connection.drop(new ClientError('closed', 'The address now leads to another cluster.'));
    this.#watched.clear();
    this.#nodeIds.clear();
  }

  async #watch(watched: Watched): Promise<void> {
    const { connection } = watched;
    const { selfId } = watched.roster;
    if (!this.#settings.isLocal) connection.dropWhenSilent();
    this.#watched.set(selfId, watched);
    this.#nodeIds.set(keyOf(connection.address), selfId);
    this.#review(undefined);
    while (!connection.isClosed) {
      const watch = { ...declaredCall('watchCluster', { version: watched.roster.version }), isIdle: true };
      try {
        watched.roster = await connection.run(watch, { timeoutMs: Infinity });
        this.#review(watched);
      } catch (error) {
        if (hasCode(error, 'busy')) {
          await sleep(FIRST_REDIAL_MS, undefined, { ref: false });
          continue;
        }
        // After a logout the connection is still the caller's.
        if (connection === this.#home && hasCode(error, 'unauthenticated')) break;
        connection.drop(error as ClientError);
      }
    }
    this.#disturbedAtMs = performance.now();
    if (this.#watched.get(selfId) === watched) this.#watched.delete(selfId);
    this.#review(undefined);
  }

  #review(speaker: Watched | undefined): void {
    const open = [...this.#watched.values()].filter(({ connection }) => !connection.isClosed);
    // A node that is cut off reports no changes, so among equals the last to report one is believed.
    let best = open.find((watched) => watched === (speaker ?? this.#informant));
    for (const watched of open) if (watched.roster.term > (best?.roster.term ?? -1)) best = watched;
    this.#informant = best;
    this.version += 1;
    if (best === undefined || this.#closing.aborted) return;
    this.#adopt(best);
    const { roster } = best;
    const givenUp = open.filter((watched) => !isUpIn(roster, watched.roster.selfId));
    // With nowhere else to go, a node that is out of the cluster may yet come back to it.
    if (givenUp.length < open.length) {
      for (const { connection } of givenUp) {
        const message = `The cluster has given up the node at ${keyOf(connection.address)}.`;
        connection.drop(new ClientError('connectionLost', message));
      }
    }
    this.#keepWatching();
  }

  #adopt({ connection, roster }: Watched): void {
    const before = this.#roster;
    this.#roster = roster;
    if (roster.term > (before ?? roster).term) this.#disturbedAtMs = performance.now();
    // Or the client's login would go to whatever listens on its own machine.
    const isRemote = !isOwnMachine(connection.address.host);
    const usable = roster.nodes.filter(({ host }) => host !== '' && !(isRemote && isOwnMachine(host)));
    this.#advertised = new Map(
      this.#settings.discover ? usable.map(({ id, host, port }) => [id, { host, port }]) : [],
    );
    for (const [id, address] of this.#advertised) {
      const key = keyOf(address);
      if (!this.#nodeIds.has(key)) this.#nodeIds.set(key, id);
      const hasReturned = before !== undefined && isUpIn(roster, id) && !isUpIn(before, id);
      if (hasReturned && this.#dials.get(key)?.notBeforeMs !== Infinity) this.#dials.delete(key);
    }
    const known = new Set(this.addresses().map(keyOf));
    for (const byAddress of [this.#nodeIds, this.#dials])
      for (const key of byAddress.keys()) if (!known.has(key)) byAddress.delete(key);
  }

  /** An address that has led to a watched node is tried too, and last, as it may be a load balancer's. */
  readonly #keepWatching = (): void => {
    clearTimeout(this.#timer);
    const upCount = this.#roster?.nodes.filter(({ isUp }) => isUp).length ?? 0;
    if (this.#watched.size === 0 || this.#closing.aborted || this.#settings.isLocal) return;
    if (this.#watched.size >= Math.min(WATCHED_NODES, upCount)) return;
    const isTaken = (address: Address) => this.#watched.has(this.#nodeIds.get(keyOf(address)) ?? -1);
    const all = this.addresses();
    const ordered = [...all.filter((address) => !isTaken(address)), ...all.filter(isTaken)];
    ordered.some((address) => this.#dial(address));
    this.#timer = setTimeout(this.#keepWatching, NEXT_DIAL_MS).unref();
  };

  /** False if the address is being tried, or has failed too lately. */
  #dial(address: Address): boolean {
    const key = keyOf(address);
    const dial = this.#dials.get(key) ?? { failureCount: 0, notBeforeMs: 0 };
    if (performance.now() < dial.notBeforeMs || this.#closing.aborted) return false;
    this.#dials.set(key, dial);
    dial.notBeforeMs = Infinity;
    void this.#open(address).then((isOfUse) => {
      dial.failureCount = isOfUse ? 0 : dial.failureCount + 1;
      dial.notBeforeMs =
        performance.now() + backoffMs(dial.failureCount + 1, FIRST_REDIAL_MS, LAST_REDIAL_MS);
      if (!isOfUse) this.#keepWatching();
    });
    return true;
  }

  /** True if it reached a node of this cluster to which there was no connection. */
  async #open(address: Address): Promise<boolean> {
    let connection: Connection | undefined;
    try {
      connection = await Connection.openAt(this.#settings, address, this.#closing, true);
      const roster = await connection.run({ ...declaredCall('watchCluster', { version: 0 }), isIdle: true });
      const isNew = this.#watched.get(roster.selfId)?.connection.isClosed !== false;
      if (roster.name === this.#roster?.name && !this.#closing.aborted) {
        this.#nodeIds.set(keyOf(address), roster.selfId);
        if (isNew) void this.#watch({ connection, roster });
        if (isNew) return !connection.isClosed;
      }
    } catch {
      // Whatever it was, another node forwards.
    }
    await connection?.close();
    return false;
  }
}
