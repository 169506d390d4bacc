/** Who may do what with applications. Managing the server must not become a way to further rights. */

import { messageOf } from '../base/errors.js';
import { ConfigError } from '../config/config-error.js';
import { absolute } from '../config/resolve.js';
import type { UserEntry } from '../core/catalog/state.js';
import type { ClientHost } from '../core/feature.js';
import { Right } from '../core/users/rights.js';
import { ROOT_ID } from '../core/users/root.js';
import { BrokerError, type StatusName } from '../protocol/errors.js';
import { AppError } from './abi.js';
import { reachesMachine } from './capabilities.js';
import { checkSpec, parseSpec, type WrittenSpec } from './spec.js';
import type { Owner } from './supervisor/messages.js';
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

export class AppService {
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

  /** One that cannot start stops the broker's own start, as any other bad setting does. */
  async boot(specs: readonly string[]): Promise<void> {
    for (const text of specs) {
      try {
        await this.start(parseSpec(text), this.#state.users.get(ROOT_ID) as UserEntry);
      } catch (cause) {
        await this.link.close();
        // Not the whole text: its arguments may be secrets.
        const which = /path\s*=[^;]*/i.exec(text)?.[0] ?? `number ${specs.indexOf(text) + 1}`;
        throw new ConfigError(`Cannot start the application ${which}: ${messageOf(cause)}`, { cause });
      }
    }
  }

  /** Another user's application may load the module, and would then run this one's code. */
  install(path: string, base64: string, user: UserEntry) {
    demandEveryRight(user, 'Installing a module');
    return this.link.order('install', path, base64);
  }

  start(written: WrittenSpec, caller: UserEntry) {
    const spec = checkSpec(written);
    const networked = spec.capabilities.find(reachesMachine);
    if (networked) demandEveryRight(caller, `Granting ${networked}`);
    const username = written.user ?? caller.name;
    if (username !== caller.name) demandEveryRight(caller, 'Starting an application as another user');
    const user = this.#state.users.get(username);
    if (user === undefined) throw new AppError('notFound', `There is no user ${JSON.stringify(username)}.`);
    return this.link.order('start', spec, ownerOf(user));
  }

  logs(name: string, from: number, waitMs: number, user: UserEntry) {
    return this.link.order('logs', name, from, waitMs, hasEveryRight(user) ? undefined : ownerOf(user));
  }
}
