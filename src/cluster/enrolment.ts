import { randomBytes, randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../base/logger.js';
import { VERSION } from '../base/version.js';
import { type Address, formatAddress } from '../config/address.js';
import type { ClusterConfig } from '../config/cluster.js';
import type { Config } from '../config/config.js';
import { ConfigError } from '../config/config-error.js';
import { Catalog } from '../core/catalog/catalog.js';
import { identifyTopics, refuseUnlistedStreams } from '../core/catalog/upgrade.js';
import { rootPasswordPath } from '../core/root-password.js';
import { CATALOG_DIRECTORY, CLUSTER_DIRECTORY } from '../log/data-directory.js';
import { identifyDirectory } from '../log/directory-identity.js';
import { type FormatGate, NEWEST_FORMAT } from '../log/format-gate.js';
import type { Keyring } from '../log/keyring.js';
import { nodeDisk } from '../log/node-disk.js';
import { checkAdmission, checkName } from './admission.js';
import { advertisedFor, configuredListeners, type Listening, reachableAt } from './advertised.js';
import { Etcd } from './etcd/etcd.js';
import { EtcdError, Gateway } from './etcd/gateway.js';
import type { Board } from './log/board.js';
import { StoredLog } from './log/stored-log.js';
import { type Member, readMember, writeMember } from './member-file.js';
import { firstSnapshot, seed } from './seeding.js';
import type { NodeProfile } from './state/changes.js';

const RETRY_MS = 250;
/** How many leases a start waits for etcd, or for the nodes that are to restore it. */
const START_LEASES = 6;

export interface EnrolmentOptions {
  readonly config: Config;
  readonly settings: ClusterConfig;
  readonly keyring: Keyring;
  readonly logger: Logger;
  /** Ends the waits of a start. */
  readonly signal?: AbortSignal | undefined;
}

/** Makes a data directory part of the cluster that etcd holds, or else founds that cluster with what the directory holds. */
export class Enrolment {
  readonly options: EnrolmentOptions;
  readonly etcd: Etcd;
  readonly stored: StoredLog;
  readonly root: string;
  /** Whether this start made the cluster. */
  hasFounded = false;
  readonly #gateway: Gateway;
  #name: string | undefined;
  #identity = '';

  constructor(options: EnrolmentOptions) {
    const { config, settings } = options;
    this.options = options;
    this.root = config.system.path;
    this.#gateway = new Gateway(settings.etcd, Math.max(1000, settings.leaseMs / 5));
    this.etcd = new Etcd(this.#gateway, `/galgo/${settings.name}/`);
    this.stored = new StoredLog(this.etcd);
  }

  get name(): string {
    const { settings } = this.options;
    const { host, port } = this.#reachable(settings.address);
    this.#name ??=
      settings.nodeName ??
      (port > 0
        ? formatAddress({ host, port }).replace(/[[\]%]/g, '')
        : `node-${randomBytes(4).toString('hex')}`);
    return this.#name;
  }

  /** Refuses a node that must not join. It writes nothing. */
  async check(): Promise<{ board: Board; member: Member | undefined }> {
    const { settings, keyring } = this.options;
    const { root } = this;
    const found = readMember(root);
    checkName({ settings, root, member: found });
    const board = await this.#readBoard();
    // A start that ended before etcd knew of it counts for nothing.
    const isVoid = found?.isFounding && found.clusterId !== board.get('cluster')?.id;
    const member = isVoid ? undefined : found;
    this.#name ??= member?.node?.name;
    await checkAdmission(
      { settings, root, keyring, member, name: this.name, prefix: this.etcd.prefix },
      board,
    );
    return { board, member };
  }

  /** The directory must be locked. */
  async enrol(format: FormatGate): Promise<Member> {
    const { config, settings, logger } = this.options;
    const { root } = this;
    for (const wait = this.waiting(); ; ) {
      const { board, member } = await this.check();
      const clusterId = board.get('cluster')?.id;
      if (member === undefined && clusterId === undefined && board.all('offers').size > 0) {
        await wait(
          `The nodes of the cluster "${settings.name}" have not yet restored it in etcd. If this node was one of them, name it in cluster.lost_nodes on another.`,
        );
        continue;
      }
      format.raise(NEWEST_FORMAT);
      this.#identity ||= await identifyDirectory(nodeDisk, root);
      if (member?.node) return member;
      await nodeDisk.remove(join(root, CLUSTER_DIRECTORY, 'log'));
      if (clusterId === undefined && member === undefined) {
        await this.#found(board, format).catch((error) => {
          if (!(error instanceof EtcdError)) throw error;
          return wait(`Cannot write to etcd: ${error.message}`);
        });
        continue;
      }
      this.hasFounded = false;
      const joining = member ?? { clusterId: clusterId as string, clusterName: settings.name };
      await writeMember(root, joining);
      // What it had is a root user at most.
      for (const path of [join(root, CATALOG_DIRECTORY), rootPasswordPath(config)])
        await nodeDisk.remove(path);
      logger.info(`Joining the cluster "${settings.name}" as the node "${this.name}".`);
      return joining;
    }
  }

  openCatalog(format: FormatGate): Promise<Catalog> {
    const { keyring, logger } = this.options;
    return Catalog.open(nodeDisk, join(this.root, CATALOG_DIRECTORY), {
      keyring,
      format,
      report: (level, message, fields) => logger[level](fields, message),
    });
  }

  /** `address` is where it listens for other nodes. */
  profile(address: Address): NodeProfile {
    const { config, settings } = this.options;
    const advertised = this.advertised(configuredListeners(config));
    const { rack } = settings;
    return {
      name: this.name,
      rack,
      address: this.#reachable(address),
      advertised,
      identity: this.#identity,
      version: VERSION,
    };
  }

  advertised(listening: Listening): Listening {
    return advertisedFor(this.options.config, listening, this.#ownHost);
  }

  /** Each call pauses, and says what is awaited. Once a start has waited long enough, it throws that instead. */
  waiting(): (cause: string) => Promise<void> {
    const { settings, logger, signal } = this.options;
    const giveUpAtMs = performance.now() + START_LEASES * settings.leaseMs;
    let said: string | undefined;
    return async (cause) => {
      if (performance.now() > giveUpAtMs || signal?.aborted) throw new ConfigError(cause);
      if (cause !== said) logger.warn(`Waiting. ${cause}`);
      said = cause;
      await sleep(RETRY_MS);
    };
  }

  close(): void {
    this.#gateway.close();
  }

  get #ownHost(): string {
    return this.#gateway.localAddress?.replace(/^::ffff:(?=\d+\.)/, '') ?? '127.0.0.1';
  }

  #reachable(address: Address): Address {
    const { config } = this.options;
    return config.values.cluster.advertised_address ?? reachableAt(config, address, this.#ownHost);
  }

  async #readBoard(): Promise<Board> {
    for (const wait = this.waiting(); ; ) {
      try {
        return await this.stored.readBoard();
      } catch (error) {
        if (!(error instanceof EtcdError)) throw error;
        if (error.kind === 'denied')
          throw new ConfigError(`etcd refuses this node, or is not etcd: ${error.message}`);
        await wait(`etcd does not answer: ${error.message}`);
      }
    }
  }

  /** Another node may be first. */
  async #found(board: Board, format: FormatGate): Promise<void> {
    const { settings, keyring, logger } = this.options;
    const catalog = await this.openCatalog(format);
    try {
      if (catalog.state.users.size === 0) refuseUnlistedStreams(nodeDisk, this.root);
      await identifyTopics(catalog);
    } finally {
      await catalog.close();
    }
    const snapshot = firstSnapshot(catalog.state, this.profile(settings.address));
    const [clusterId, node] = [randomUUID(), { id: 1, name: this.name, incarnation: 1 }];
    await writeMember(this.root, { clusterId, clusterName: settings.name, node, isFounding: true });
    this.hasFounded = true;
    logger.debug(`Founding the cluster "${settings.name}".`);
    await seed({ clusterId, settings, keyring, stored: this.stored }, board, snapshot);
  }
}
