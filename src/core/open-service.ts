import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import type { Disk } from '../log/disk.js';
import { LogError } from '../log/errors.js';
import type { Keyring } from '../log/keyring.js';
import type { Command } from '../protocol/commands.js';
import type { Partitions } from '../shards/partitions.js';
import { Catalog } from './catalog/catalog.js';
import type { Client } from './clients/client.js';
import { Clients } from './clients/clients.js';
import { type Grant, grantOf, resumeGrant } from './clients/grant.js';
import { authorize } from './commands/access.js';
import type { Core, ListenerPorts } from './commands/core.js';
import { Operations } from './commands/operations.js';
import { commandTable, runCommand } from './commands/table.js';
import { Switchboard } from './rpc/switchboard.js';
import type { Call, Service, ServiceClient } from './service.js';
import { HostStats } from './system/host-stats.js';
import { LiveTopics } from './topics/live-topics.js';
import { LoginThrottle } from './users/login-throttle.js';
import { Passwords } from './users/passwords.js';
import { type Credentials, ROOT_ID, setRoot } from './users/root.js';
import { Sessions } from './users/sessions.js';

export interface ServiceOptions {
  readonly config: Config;
  readonly disk: Disk;
  readonly keyring?: Keyring;
  readonly partitions: Partitions;
  readonly logger: Logger;
  readonly version: string;
  /** Microseconds since the Unix epoch. */
  now(): number;
  /** The root user to create. Called only at first start, and only if the settings name none. */
  root(): Credentials | Promise<Credentials>;
  listenerPorts(): ListenerPorts;
}

export interface OpenService extends Service {
  readonly core: Core;
  close(): Promise<void>;
}

/** Opens the catalog and every partition in it. The data directory must exist and be locked. */
export async function openService(options: ServiceOptions): Promise<OpenService> {
  const { config, disk, logger } = options;
  const catalog = await Catalog.open(disk, join(config.system.path, 'catalog'), {
    keyring: options.keyring,
    report: (level, message, fields) => logger[level](fields, message),
  });
  const core = await startCore(options, catalog).catch(async (error) => {
    await catalog.close();
    throw error;
  });

  const { memberTimeoutMs, rebalanceTimeoutMs } = config.groups;
  const sweepMs = Math.max(10, Math.min(1000, memberTimeoutMs / 4, rebalanceTimeoutMs / 4));
  const sweeper = setInterval(
    () => core.clients.sweep(core.now(), sweepMs, memberTimeoutMs),
    sweepMs,
  ).unref();
  const sizeCaps = setInterval(
    () => core.topics.enforceSizeCaps(),
    config.storage.retentionIntervalMs,
  ).unref();
  return {
    core,
    connect: (peer) => new Connection(core, core.clients.add(peer)),
    close() {
      clearInterval(sweeper);
      clearInterval(sizeCaps);
      return catalog.close();
    },
  };
}

async function startCore(options: ServiceOptions, catalog: Catalog): Promise<Core> {
  const { config, logger, partitions, version, listenerPorts } = options;
  const { state } = catalog;
  const now = () => Math.floor(options.now());
  const startedAt = now();
  const warn = (message: string, error: unknown) => logger.warn(`${message} ${messageOf(error)}`);

  const isFirstStart = state.users.get(ROOT_ID) === undefined;
  if (isFirstStart) refuseUnlistedStreams(options.disk, config.system.path);
  const passwords = new Passwords();
  const root = config.root ?? (isFirstStart ? await options.root() : undefined);
  if (root !== undefined && (await setRoot(catalog, passwords, root, startedAt))) {
    logger.warn("The root user's stored credentials were replaced by those given at this start.");
  }

  const sessions = new Sessions(catalog);
  await sessions
    .reserve()
    .catch((error) => warn('Nobody can log in until the catalog can be written.', error));

  const clients = new Clients(state);
  const switchboard = new Switchboard(state, config.system.memoryBudgetBytes / 16);
  const moveTimeoutMs = config.groups.rebalanceTimeoutMs;
  const topics = new LiveTopics({ state, partitions, moveTimeoutMs, firstGeneration: startedAt, warn });
  catalog.onApplied = (change) => {
    topics.follow(change);
    clients.follow(change);
    switchboard.follow(change);
  };
  await catalog.write((commit) => topics.settle(commit));

  return {
    config,
    logger,
    version,
    startedAt,
    catalog,
    state,
    partitions,
    topics,
    clients,
    switchboard,
    passwords,
    throttle: new LoginThrottle((ms) => sleep(ms, undefined, { ref: false })),
    sessions,
    hostStats: new HostStats(config.system.path),
    operations: new Operations(),
    now,
    listenerPorts,
  };
}

/** An empty catalog would give the ids of these streams to new ones, which would write over them. */
function refuseUnlistedStreams(disk: Disk, dataPath: string): void {
  if (!disk.list(dataPath).some(({ name, isDirectory }) => name === 'streams' && isDirectory)) return;
  const streamsPath = join(dataPath, 'streams');
  if (!disk.list(streamsPath).some(({ name }) => /^\d+$/.test(name))) return;
  const file = join(dataPath, 'catalog', 'journal');
  const message = `${streamsPath} holds data, but ${file} is missing or empty. Restore it, or move the streams away.`;
  throw new LogError('DAMAGED', message, { file });
}

class Connection implements ServiceClient {
  readonly #core: Core;
  readonly #client: Client;

  constructor(core: Core, client: Client) {
    this.#core = core;
    this.#client = client;
  }

  get loggedIn(): boolean {
    return this.#client.user !== undefined;
  }

  get mayWrite(): boolean {
    return this.#client.user?.rights.mayWrite === true;
  }

  authorize(intent: Pick<Command, 'kind'>): void {
    authorize(this.#core.state, this.#client, intent as Command, commandTable[intent.kind].access);
  }

  get grant(): Grant | undefined {
    return grantOf(this.#client);
  }

  resume(grant: Grant): void {
    resumeGrant(this.#core, this.#client, grant);
  }

  run(command: Command, call: Call<unknown>): boolean {
    return runCommand(this.#core, this.#client, command, call);
  }

  close(): void {
    this.#core.clients.remove(this.#client);
    this.#core.partitions.dropClient(this.#client.id);
  }
}
