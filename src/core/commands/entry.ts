/** The ways that a handler can run. */
import { LogError } from '../../log/errors.js';
import type { CommandKind, Commands, Results } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Commit } from '../catalog/catalog.js';
import type { Client } from '../clients/client.js';
import type { Call } from '../service.js';
import { type Access, authorize } from './access.js';
import type { Core } from './core.js';

export interface Entry<Kind extends CommandKind> {
  readonly access: Access;
  /** Whether the connection's later commands wait for this one's outcome. */
  readonly blocks: boolean;
  /** Runs once access is checked. It either throws or gives `call` its outcome. */
  start(core: Core, client: Client, command: Commands[Kind], call: Call<Results[Kind]>): void;
}

export type Entries<Kinds extends CommandKind> = { readonly [Kind in Kinds]: Entry<Kind> };

export interface Request<Kind extends CommandKind> {
  readonly core: Core;
  readonly client: Client;
  readonly command: Commands[Kind];
}

export interface TaskRequest<Kind extends CommandKind> extends Request<Kind> {
  /** Waits for its turn at the catalog, and checks access again: rights and names may have changed. */
  write<Result>(writer: (commit: Commit) => Promise<Result>): Promise<Result>;
}

/** A handler of a command that has no result returns nothing. */
type Outcome<Kind extends CommandKind> = Results[Kind] | (Results[Kind] extends undefined ? Nothing : never);
type Nothing = ReturnType<() => void>;

/** Answers at once, from memory. */
export function immediate<Kind extends CommandKind>(
  access: Access,
  handler: (request: Request<Kind>) => NoInfer<Outcome<Kind>>,
): Entry<Kind> {
  return {
    access,
    blocks: false,
    start: (core, client, command, call) => call.succeed(handler({ core, client, command }) as Results[Kind]),
  };
}

/** Answers later, while the connection's next commands go ahead. */
export function concurrent<Kind extends CommandKind>(
  access: Access,
  handler: (request: TaskRequest<Kind>) => Promise<NoInfer<Outcome<Kind>>>,
): Entry<Kind> {
  return {
    access,
    blocks: false,
    start(core, client, command, call) {
      // A client that has gone is logged out, so what it left in the queue is dropped here.
      const write: TaskRequest<Kind>['write'] = (writer) =>
        core.catalog.write((commit) => {
          authorize(core.state, client, command, access);
          return writer(async (change) => {
            await commit(change);
            if ('streamId' in change) await core.topics.settle(commit);
          });
        });
      handler({ core, client, command, write })
        .then((result) => call.succeed(result as Results[Kind]))
        .catch((error) => call.fail(toBrokerError(core, error)));
    },
  };
}

/** Answers later, and the connection's next commands wait for it. */
export function blocking<Kind extends CommandKind>(
  access: Access,
  handler: (request: TaskRequest<Kind>) => Promise<NoInfer<Outcome<Kind>>>,
): Entry<Kind> {
  return { ...concurrent<Kind>(access, handler), blocks: true };
}

/** As `blocking`, for a handler that has the catalog to itself from start to end. */
export function exclusive<Kind extends CommandKind>(
  access: Access,
  handler: (request: Request<Kind>, commit: Commit) => Promise<NoInfer<Outcome<Kind>>>,
): Entry<Kind> {
  return blocking<Kind>(access, (request) => request.write((commit) => handler(request, commit)));
}

export function toBrokerError(core: Core, error: unknown): BrokerError {
  if (error instanceof BrokerError) return error;
  if (error instanceof LogError) {
    core.logger.error(error.details, error.message);
    return new BrokerError('cannotWriteToFile', error.message, { cause: error });
  }
  core.logger.error({ err: error }, 'A command failed unexpectedly.');
  return new BrokerError('internal', "The command failed; the broker's log says why.", { cause: error });
}
