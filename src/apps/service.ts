/** Who may do what with applications. Managing the server must not become a way to further rights. */

import { messageOf } from '../base/errors.js';
import { ConfigError } from '../config/config-error.js';
import { absolute } from '../config/resolve.js';
import type { CatalogState, UserEntry } from '../core/catalog/state.js';
import type { ClientHost } from '../core/feature.js';
import { Right } from '../core/users/rights.js';
import { ROOT_ID } from '../core/users/root.js';
import { BrokerError, type StatusName } from '../protocol/errors.js';
import { AppError } from './abi.js';
import { reachesMachine } from './capabilities.js';
import { checkSpec, parseSpec, type Spec, type WrittenSpec } from './spec.js';
import type { AppStatus, LogPage, Owner } from './supervisor/messages.js';
import { SupervisorLink } from './supervisor-link.js';

const CODES: Partial<Record<AppError['status'], StatusName>> = {
  denied: 'unauthorized',
  notFound: 'resourceNotFound',
  failed: 'internal',
};

const ownerOf = ({ id, name, createdAt }: UserEntry): Owner => ({ id, name, createdAt });

const hasEveryRight = ({ rights }: UserEntry) =>
  [Right.manageServers, Right.manageUsers, Right.manageStream].every((right) => rights.has(right));

function demandEveryRight(user: UserEntry, what: string): void {
  if (hasEveryRight(user)) return;
  throw new AppError(
    'denied',
    `${what} needs the permissions manage_servers, manage_users and manage_streams.`,
  );
}

export function forClient(error: unknown): unknown {
  return error instanceof AppError
    ? new BrokerError(CODES[error.status] ?? 'invalidFormat', error.message)
    : error;
}

/** What to start, and as whom, once the right to do so has been checked. */
export interface Launch {
  readonly spec: Spec;
  readonly owner: Owner;
}

/** Another user's application may load the module, and would then run this one's code. */
export function mayInstall(user: UserEntry): void {
  demandEveryRight(user, 'Installing a module');
}

/** Undefined for a user who may read every log. */
export const logReaderOf = (user: UserEntry) => (hasEveryRight(user) ? undefined : ownerOf(user));

export function planStart(state: CatalogState, written: WrittenSpec, caller: UserEntry): Launch {
  const spec = checkSpec(written);
  const networked = spec.capabilities.find(reachesMachine);
  if (networked) demandEveryRight(caller, `Granting ${networked}`);
  const username = written.user ?? caller.name;
  if (username !== caller.name) demandEveryRight(caller, 'Starting an application as another user');
  const user = state.users.get(username);
  if (user === undefined) throw new AppError('notFound', `There is no user ${JSON.stringify(username)}.`);
  return { spec, owner: ownerOf(user) };
}

function cannotBoot(specs: readonly string[], index: number, cause: unknown): ConfigError {
  // Not the whole text: its arguments may be secrets.
  const which = /path\s*=[^;]*/i.exec(specs[index] as string)?.[0] ?? `number ${index + 1}`;
  return new ConfigError(`Cannot start the application ${which}: ${messageOf(cause)}`, { cause });
}

export function planBoot(state: CatalogState, specs: readonly string[], index: number): Launch {
  try {
    return planStart(state, parseSpec(specs[index] as string), state.users.get(ROOT_ID) as UserEntry);
  } catch (cause) {
    throw cannotBoot(specs, index, cause);
  }
}

/** The applications of a node that stands alone, or of a cluster. */
export interface Apps {
  /** Of those on this node, as last heard. */
  readonly statuses: readonly AppStatus[];
  boot(specs: readonly string[]): Promise<void>;
  list(): AppStatus[] | Promise<AppStatus[]>;
  install(path: string, base64: string, user: UserEntry): Promise<unknown>;
  start(written: WrittenSpec, caller: UserEntry): Promise<AppStatus>;
  stop(name: string): Promise<AppStatus>;
  logs(name: string, from: number, waitMs: number, user: UserEntry): Promise<LogPage>;
  close(): Promise<void>;
}

/** Those on this node. */
export class AppService implements Apps {
  readonly link: SupervisorLink;
  readonly #state: ClientHost['state'];

  constructor(host: ClientHost) {
    const { values, baseDirectory } = host.config;
    this.#state = host.state;
    this.link = new SupervisorLink(host, {
      workDirectory: absolute(baseDirectory, values.apps.work_dir),
      maxRunning: values.apps.max_running,
      maxMemoryBytes: values.apps.max_memory,
      spinTimeoutMs: values.apps.spin_timeout,
    });
  }

  get statuses(): readonly AppStatus[] {
    return this.link.statuses;
  }

  /** One that cannot start stops the broker's own start, as any other bad setting does. */
  async boot(specs: readonly string[]): Promise<void> {
    const launches = specs.map((_, index) => planBoot(this.#state, specs, index));
    for (const [index, launch] of launches.entries()) {
      try {
        await this.launch(launch);
      } catch (cause) {
        await this.close();
        throw cannotBoot(specs, index, cause);
      }
    }
  }

  list() {
    return this.link.isStarted ? this.link.order('list') : [];
  }

  install(path: string, base64: string, user: UserEntry) {
    mayInstall(user);
    return this.link.order('install', path, base64);
  }

  start(written: WrittenSpec, caller: UserEntry) {
    return this.launch(planStart(this.#state, written, caller));
  }

  launch({ spec, owner }: Launch) {
    return this.link.order('start', spec, owner);
  }

  stop(name: string) {
    return this.link.order('stop', name);
  }

  logs(name: string, from: number, waitMs: number, user: UserEntry) {
    return this.link.order('logs', name, from, waitMs, logReaderOf(user));
  }

  close(): Promise<void> {
    return this.link.close();
  }
}
