import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { absolute } from '../config/resolve.js';
import type { UserEntry } from '../core/catalog/state.js';
import type { Cluster } from '../core/cluster.js';
import { Duties, type Duty } from '../core/duties.js';
import type { ClientHost } from '../core/feature.js';
import { tellOthers, upNodeIds } from '../core/node-calls.js';
import { BrokerError, isPassing } from '../protocol/errors.js';
import type { NodeId } from '../shards/roles.js';
import { ModuleCopies } from './module-copies.js';
import { Modules } from './modules.js';
import {
  AppService,
  type Apps,
  forClient,
  type Launch,
  logReaderOf,
  mayInstall,
  planBoot,
  planStart,
} from './service.js';
import type { WrittenSpec } from './spec.js';
import type { AppStatus, LogPage, Owner } from './supervisor/messages.js';
import { isNewer, type Roster, Tenure } from './tenure.js';

/** Longer than they take to move. */
const MAX_WAIT_MS = 15_000;
const RETRY_MS = 200;

const ORDERS = {
  list: ({ service }: Tenure) => service.list(),
  start: (tenure: Tenure, launch: Launch) => tenure.start(launch),
  boot: (tenure: Tenure, launches: readonly Launch[]) => tenure.boot(launches),
  stop: (tenure: Tenure, name: string) => tenure.stop(name),
  logs: ({ service }: Tenure, name: string, from: number, waitMs: number, onlyOf: Owner | undefined) =>
    service.link.order('logs', name, from, waitMs, onlyOf ?? undefined),
};

/** A cluster's applications all run on one node, as they share channels, singletons and wires. The others pass orders on. */
export class ClusterApps implements Apps {
  readonly #host: ClientHost;
  readonly #cluster: Cluster;
  readonly #copies: ModuleCopies;
  readonly #duty: Duty;
  #roster: Roster = { version: [0, 0], launches: [], booted: [] };
  #tenure: Tenure | undefined;
  #lastHolder: NodeId | undefined;

  constructor(host: ClientHost, cluster: Cluster) {
    const { values, baseDirectory } = host.config;
    this.#host = host;
    this.#cluster = cluster;
    const modules = new Modules(absolute(baseDirectory, values.apps.work_dir), values.apps.max_memory);
    this.#copies = new ModuleCopies(cluster, modules, host.logger);
    const { calls } = cluster;
    calls.handle('apps.roster', async (roster: Roster | null) => {
      if (roster) await this.#hear([roster]);
      return roster ? null : this.#roster;
    });
    calls.handle('apps.order', async ([order, ...args]: [keyof typeof ORDERS, ...never[]]) => {
      if (this.#tenure === undefined)
        throw new BrokerError('notLeader', 'No node that can be reached runs the applications.');
      try {
        return await (ORDERS[order] as (tenure: Tenure, ...args: never[]) => unknown)(this.#tenure, ...args);
      } catch (error) {
        throw forClient(error);
      }
    });
    calls.onLink((_, isUp) => isUp && void this.#catchUp());
    void this.#catchUp();
    this.#duty = Duties.of(cluster, host.logger).offer('apps', { run: (stopping) => this.#run(stopping) });
  }

  get statuses(): readonly AppStatus[] {
    return this.#tenure?.service.statuses ?? [];
  }

  /** A node's start waits for no other, so only a spec that cannot be read stops it. */
  async boot(specs: readonly string[]): Promise<void> {
    const launches = specs.map((_, index) => planBoot(this.#host.state, specs, index));
    void (async () => {
      while (this.#duty.isWilling) {
        try {
          return await this.#order('boot', launches);
        } catch (err) {
          if (!isPassing(err)) return this.#host.logger.error({ err }, 'Cannot start apps.modules.');
        }
      }
    })();
  }

  list(): Promise<AppStatus[]> {
    return this.#order('list');
  }

  install(path: string, base64: string, user: UserEntry) {
    mayInstall(user);
    return this.#copies.install(path, Buffer.from(base64, 'base64'));
  }

  start(written: WrittenSpec, caller: UserEntry): Promise<AppStatus> {
    return this.#order('start', planStart(this.#host.state, written, caller));
  }

  stop(name: string): Promise<AppStatus> {
    return this.#order('stop', name);
  }

  logs(name: string, from: number, waitMs: number, user: UserEntry): Promise<LogPage> {
    return this.#order('logs', name, from, waitMs, logReaderOf(user));
  }

  close(): Promise<void> {
    return this.#duty.close();
  }

  /** Tries each node, the last holder first. An order goes on only from one that did nothing with it. */
  async #order<Result>(order: keyof typeof ORDERS, ...args: unknown[]): Promise<Result> {
    const deadlineMs = performance.now() + MAX_WAIT_MS;
    const isRepeatable = order !== 'start';
    for (;;) {
      let refusal: unknown = new BrokerError('notLeader', 'No node is up to run the applications.');
      const upIds = upNodeIds(this.#cluster);
      for (const nodeId of new Set([...upIds.filter((id) => id === this.#lastHolder), ...upIds])) {
        try {
          const result = await this.#cluster.calls.call<Result>(nodeId, 'apps.order', [order, ...args]);
          this.#lastHolder = nodeId;
          return result;
        } catch (error) {
          const { code } = error as BrokerError;
          if (code !== 'notLeader' && !(code === 'outcomeUnknown' && isRepeatable)) throw error;
          refusal = error;
        }
      }
      if (performance.now() > deadlineMs || !this.#duty.isWilling) throw refusal;
      await sleep(RETRY_MS);
    }
  }

  async #hear(rosters: readonly Roster[]): Promise<void> {
    for (const roster of rosters) if (isNewer(roster, this.#roster)) this.#roster = roster;
    await this.#copies.catchUp(this.#roster.launches.map(({ spec }) => spec.path));
  }

  async #catchUp(): Promise<void> {
    await this.#hear(await tellOthers<Roster>(this.#cluster, 'apps.roster', null));
  }

  async #run(stopping: AbortSignal): Promise<void> {
    await this.#catchUp();
    const service = new AppService(this.#host);
    const tenure = new Tenure(this.#roster, this.#cluster.term, {
      service,
      copies: this.#copies,
      logger: this.#host.logger,
      stopping,
      publish: (roster) => {
        this.#roster = roster;
        return tellOthers(this.#cluster, 'apps.roster', roster);
      },
    });
    try {
      await tenure.resume();
      this.#tenure = tenure;
      if (!stopping.aborted) await once(stopping, 'abort');
    } finally {
      this.#tenure = undefined;
      await service.close();
    }
  }
}
