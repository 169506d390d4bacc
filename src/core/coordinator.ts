import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import type { Disk } from '../log/disk.js';
import type { FormatGate } from '../log/format-gate.js';
import type { Keyring } from '../log/keyring.js';
import type { Command, CommandKind } from '../protocol/commands.js';
import type { Partitions } from '../shards/partitions.js';
import { Catalog } from './catalog/catalog.js';
import { refuseUnlistedStreams } from './catalog/upgrade.js';
import type { Client } from './clients/client.js';
import { Clients, sweepIntervalMs } from './clients/clients.js';
import { type Grant, GrantCarrier, grantOf, resumeGrant } from './clients/grant.js';
import type { Cluster } from './cluster.js';
import { authorize } from './commands/access.js';
import { type Entries, runEntry } from './commands/entry.js';
import type { Authenticator } from './commands/logins.js';
import { isRequestReply, messageCommands } from './commands/message-table.js';
import { Operations } from './commands/operations.js';
import type { ListenerPorts } from './commands/system.js';
import { commandTable } from './commands/table.js';
import { createGroups, type Groups } from './groups/groups.js';
import { tellOthers } from './node-calls.js';
import { Switchboard } from './rpc/switchboard.js';
import type { Call, CoordinatorClient, Intent, Peer, Service } from './service.js';
import { HostStats } from './system/host-stats.js';
import { Cleanups } from './topics/cleanups.js';
import { LiveTopics } from './topics/live-topics.js';
import { SizeCaps } from './topics/size-caps.js';
import { LoginThrottle } from './users/login-throttle.js';
import { Passwords } from './users/passwords.js';
import { type Credentials, ROOT_ID, setRoot } from './users/root.js';
import { Sessions } from './users/sessions.js';
import type { CoordinatorView } from './view.js';
import type { OfConsumer, ViewSetup } from './views/messages.js';
import { Replicas } from './views/replicas.js';

const GROUP_CLEANUP_MS = 10_000;

export interface CoordinatorOptions {
  readonly config: Config;
  readonly disk: Disk;
  readonly keyring?: Keyring;
  readonly format?: FormatGate;
  readonly partitions: Partitions;
  /** In a cluster, the catalog is open already, and follows the cluster's log. */
  readonly member?: { readonly cluster: Cluster; readonly catalog: Catalog } | undefined;
  readonly logger: Logger;
  readonly version: string;
  /** How many acceptors will have threads of their own. */
  readonly replicaCount?: number;
  /** Microseconds since the Unix epoch. */
  now(): number;
  /** The root user to create. Called only at first start, and only if the settings name none. */
  root(): Credentials | Promise<Credentials>;
  listenerPorts(): ListenerPorts;
  readonly holderOf?: Authenticator['holderOf'];
}

/** Orders the catalog's changes, and owns logins, groups and request/reply. It serves its own thread's clients whole. */
export class Coordinator implements Service<CoordinatorClient> {
  readonly view: CoordinatorView;
  readonly operations = new Operations();
  readonly startedAt: number;
  readonly grants: GrantCarrier;
  readonly #groups: Groups;
  readonly authenticator: Authenticator;
  readonly #table: Entries<CommandKind>;
  readonly #replicas = new Replicas();
  readonly #viewCount: number;
  readonly #timers: NodeJS.Timeout[];

  /** Opens the catalog and every partition in it. The data directory must exist and be locked. */
  static async open(options: CoordinatorOptions): Promise<Coordinator> {
    const { config, disk, logger } = options;
    const catalog =
      options.member?.catalog ??
      (await Catalog.open(disk, join(config.system.path, 'catalog'), {
        keyring: options.keyring,
        format: options.format,
        report: (level, message, fields) => logger[level](fields, message),
      }));
    let coordinator: Coordinator | undefined;
    try {
      coordinator = new Coordinator(options, catalog, await openAuthenticator(options, catalog));
      const { cleanups } = coordinator.view;
      await catalog.write((commit) => cleanups.settle(commit));
      return coordinator;
    } catch (error) {
      await (coordinator ?? catalog).close();
      throw error;
    }
  }

  private constructor(options: CoordinatorOptions, catalog: Catalog, authenticator: Authenticator) {
    const { config, logger, partitions, version, listenerPorts, replicaCount = 0 } = options;
    const { state } = catalog;
    const cluster = options.member?.cluster;
    const replicas = this.#replicas;
    const now = () => Math.floor(options.now());
    const warn = (message: string, error: unknown) => logger.warn(`${message} ${messageOf(error)}`);
    const startedAt = now();
    this.#viewCount = 1 + replicaCount;
    const clients = new Clients(state, { index: 0, viewCount: this.#viewCount });
    const groups = createGroups({ config, cluster, clients, followers: replicas, startedAt });
    this.#groups = groups;
    const topics = new LiveTopics({
      state,
      partitions,
      newGroup: (entry, topic) => groups.add(entry, topic),
      guardsCommits: config.groups.commitGuard,
      unguarded: (consumer) => this.unguarded(consumer),
      // The deletion is announced later in this turn. Until they hear of it, replicas send to the partition.
      unreachable: replicaCount > 0 ? () => Promise.resolve().then(() => replicas.caughtUp()) : undefined,
      warn,
    });
    this.startedAt = startedAt;
    this.authenticator = authenticator;
    const cleanups = new Cleanups({ state, topics, partitions, cluster, warn });
    this.view = { config, logger, state, topics, clients, partitions, catalog, cleanups, cluster, now };

    const switchboard = new Switchboard(state, config.system.memoryBudgetBytes / 16, cluster);
    this.grants = new GrantCarrier(this.view, options.holderOf);
    const about = { version, startedAt, listenerPorts, hostStats: new HostStats(config.system.path) };
    this.#table = commandTable({ about, authenticator, switchboard, operations: this.operations });
    catalog.onApplied = (change) => {
      topics.follow(change);
      clients.follow(change);
      switchboard.follow(change);
      replicas.changed(change, this.view);
      if (!(cluster && 'streamId' in change)) return replicas.caughtUp();
      // Whichever node made the change, each has its own files to open and to remove.
      return replicas.caughtUp().then(() => {
        cleanups.settleGroups(catalog.commitOwn);
        return cleanups.settle(catalog.commitOwn);
      });
    };

    cluster?.calls.handle<OfConsumer>('guard.lift', (consumer) => this.#unguard(consumer));

    const sweepMs = sweepIntervalMs(config.groups);
    const sizeCaps = new SizeCaps(partitions, config.values.archive.enabled);
    this.#timers = [
      setInterval(() => clients.sweep(now(), sweepMs, config.groups.memberTimeoutMs), sweepMs).unref(),
      setInterval(() => sizeCaps.enforce(topics.all()), config.storage.retentionIntervalMs).unref(),
    ];
    if (cluster)
      this.#timers.push(
        setInterval(() => cleanups.settleGroups(catalog.commitOwn), GROUP_CLEANUP_MS).unref(),
      );
  }

  connect(peer: Peer): CoordinatorClient {
    return new LocalClient(this, this.view.clients.add(peer));
  }

  /** What an acceptor's thread makes its `Replica` from. Call it `replicaCount` times, before any client connects. */
  addReplica(): ViewSetup {
    return this.#replicas.add(this, this.#viewCount);
  }

  authorize(client: Client, intent: Intent): void {
    const { access, accessUnseen = access } = this.#table[intent.kind];
    authorize(this.view.state, client, intent as Command, accessUnseen);
  }

  /** See `ServiceClient.run`. */
  run(client: Client, command: Command, call: Call<unknown>): boolean {
    const concernsReplicas =
      this.#replicas.count > 0 && !(command.kind in messageCommands) && !isRequestReply(command);
    const heard = concernsReplicas ? this.#replicas.onceCaughtUp(call) : call;
    return runEntry(this.#table[command.kind], this.view, client, command, heard);
  }

  caughtUp(): Promise<void> {
    return this.#replicas.caughtUp();
  }

  unguarded(consumer: OfConsumer): void {
    this.#unguard(consumer);
    if (this.view.cluster) void tellOthers(this.view.cluster, 'guard.lift', consumer);
  }

  #unguard(consumer: OfConsumer): void {
    this.view.topics.unguard(consumer);
    this.#replicas.announce({ type: 'unguarded', consumer });
  }

  close(): Promise<void> {
    for (const timer of this.#timers) clearInterval(timer);
    this.#groups.close?.();
    this.#replicas.close();
    return this.view.catalog.close();
  }
}

async function openAuthenticator(options: CoordinatorOptions, catalog: Catalog): Promise<Authenticator> {
  const { config, logger } = options;
  const isFirstStart = catalog.state.users.get(ROOT_ID) === undefined;
  if (isFirstStart) refuseUnlistedStreams(options.disk, config.system.path);
  const passwords = new Passwords(config.values.kafka.enabled && config.values.kafka.scram);
  const root = config.root ?? (isFirstStart ? await options.root() : undefined);
  if (root !== undefined && (await setRoot(catalog, passwords, root, Math.floor(options.now())))) {
    logger.warn("The root user's stored credentials were replaced by those given at this start.");
  }
  const sessions = new Sessions(catalog);
  await sessions
    .reserve()
    .catch((error) => logger.warn(`Nobody can log in until the catalog can be written. ${messageOf(error)}`));
  return {
    holderOf: options.holderOf,
    passwords,
    sessions,
    throttle: new LoginThrottle((ms) => sleep(ms, undefined, { ref: false })),
  };
}

class LocalClient implements CoordinatorClient {
  readonly #coordinator: Coordinator;
  readonly #client: Client;

  constructor(coordinator: Coordinator, client: Client) {
    this.#coordinator = coordinator;
    this.#client = client;
  }

  get loggedIn(): boolean {
    return this.#client.user !== undefined;
  }

  get mayWrite(): boolean {
    return this.#client.mayWrite;
  }

  authorize(intent: Intent): void {
    this.#coordinator.authorize(this.#client, intent);
  }

  get grant(): Grant | undefined {
    return grantOf(this.#client);
  }

  resume(grant: Grant): void {
    resumeGrant(this.#coordinator.view, this.#client, grant);
  }

  run(command: Command, call: Call<unknown>): boolean {
    return this.#coordinator.run(this.#client, command, call);
  }

  close(): void {
    const { clients, partitions } = this.#coordinator.view;
    clients.remove(this.#client);
    partitions.dropClient(this.#client.id);
  }
}
