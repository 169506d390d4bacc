import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { AppError } from './abi.js';
import type { ModuleCopies } from './module-copies.js';
import type { AppService, Launch } from './service.js';
import type { AppStatus } from './supervisor/messages.js';

const RETRY_MS = 5000;

/** What is to run. Every node keeps it in memory only, as arguments may be secrets. */
export interface Roster {
  /** The term in which its holder took over, or more, and how often that one has changed it. */
  readonly version: readonly [tenure: number, change: number];
  readonly launches: readonly Launch[];
  /** The last one of each name that a node's settings asked for, so that it is not started again for each node. */
  readonly booted: readonly Launch['spec'][];
}

export const isNewer = ({ version: a }: Roster, { version: b }: Roster) => (a[0] - b[0] || a[1] - b[1]) > 0;

export interface TenureParts {
  readonly service: AppService;
  readonly copies: ModuleCopies;
  readonly logger: Logger;
  readonly stopping: AbortSignal;
  /** Resolves once the other nodes have it. */
  publish(roster: Roster): Promise<unknown>;
}

/** The cluster's applications, for as long as they run on this node. */
export class Tenure {
  readonly #parts: TenureParts;
  readonly #launches: Map<string, Launch>;
  readonly #booted: Map<string, Launch['spec']>;
  /** Those that have been started here, so that their end is their own. */
  readonly #started = new Set<Launch>();
  readonly #number: number;
  #changeCount = 0;

  constructor(roster: Roster, term: number, parts: TenureParts) {
    this.#parts = parts;
    this.#number = Math.max(term, roster.version[0] + 1);
    this.#launches = new Map(roster.launches.map((launch) => [launch.spec.name, launch]));
    this.#booted = new Map(roster.booted.map((spec) => [spec.name, spec]));
    parts.service.link.onStatuses = (statuses) => this.#forgetEnded(statuses);
  }

  get service(): AppService {
    return this.#parts.service;
  }

  /** In the order in which they were first started, as one may look for another. */
  async resume(): Promise<void> {
    await this.#publish();
    for (const launch of this.#launches.values()) await this.#keepTrying(launch);
  }

  async start(launch: Launch): Promise<AppStatus> {
    const status = await this.#launch(launch);
    this.#launches.set(launch.spec.name, launch);
    this.#forgetEnded(this.service.link.statuses);
    await this.#publish();
    return status;
  }

  async boot(launches: readonly Launch[]): Promise<void> {
    for (const launch of launches) {
      const { name } = launch.spec;
      if (JSON.stringify(this.#booted.get(name)) === JSON.stringify(launch.spec)) continue;
      this.#booted.set(name, launch.spec);
      if (this.#launches.has(name)) await this.stop(name).catch(() => {});
      this.#launches.set(name, launch);
      await this.#publish();
      await this.#keepTrying(launch);
    }
  }

  async stop(name: string): Promise<AppStatus> {
    if (this.#launches.delete(name)) await this.#publish();
    return this.service.link.order('stop', name);
  }

  async #launch(launch: Launch): Promise<AppStatus> {
    const { copies } = this.#parts;
    const { path } = launch.spec;
    await copies.catchUp([path]);
    if (!(await copies.isCurrent(path)))
      throw new AppError(
        'notFound',
        `No node that is up has the ${JSON.stringify(path)} that was installed last.`,
      );
    const status = await this.service.launch(launch);
    this.#started.add(launch);
    return status;
  }

  /** It resolves after the first try. */
  async #keepTrying(launch: Launch): Promise<void> {
    const { logger, stopping } = this.#parts;
    const { name } = launch.spec;
    if (stopping.aborted || this.#launches.get(name) !== launch) return;
    try {
      await this.#launch(launch);
      this.#forgetEnded(this.service.link.statuses);
    } catch (error) {
      if (stopping.aborted) return;
      logger.error({ app: name }, `Cannot start an application, and will try again. ${messageOf(error)}`);
      void sleep(RETRY_MS, undefined, { ref: false }).then(() => this.#keepTrying(launch));
    }
  }

  #forgetEnded(statuses: readonly AppStatus[]): void {
    if (this.#parts.stopping.aborted) return;
    for (const launch of this.#started) {
      const { name } = launch.spec;
      const state = statuses.find((status) => status.name === name)?.state;
      const isListed = this.#launches.get(name) === launch;
      if (state === 'running' || state === 'restarting') continue;
      this.#started.delete(launch);
      if (isListed && this.#launches.delete(name)) void this.#publish();
    }
  }

  async #publish(): Promise<void> {
    if (this.#parts.stopping.aborted) return;
    await this.#parts.publish({
      version: [this.#number, ++this.#changeCount],
      launches: [...this.#launches.values()],
      booted: [...this.#booted.values()],
    });
  }
}
