/** The ways that a handler can run. */
import { LogError } from '../../log/errors.js';
import type { Command, CommandKind, Commands, Results } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Commit } from '../catalog/catalog.js';
import type { Client } from '../clients/client.js';
import { refreshFigures } from '../figures.js';
import type { Call } from '../service.js';
import type { LiveTopic } from '../topics/live-topic.js';
import type { CoordinatorView, View } from '../view.js';
import { type Access, authorize } from './access.js';

export interface Entry<Kind extends CommandKind, Where extends View = CoordinatorView> {
  readonly access: Access;
  /** Where the input decides who may run it: what lets a user send a large one, unseen. */
  readonly accessUnseen?: Access;
  /** Whether the connection's later commands wait for this one's outcome. */
  readonly blocks: boolean;
  /** For one that blocks only while it waits for another node. It is asked just before `start`, and only in a cluster. */
  blocksInCluster?(view: Where, client: Client, command: Commands[Kind]): boolean;
  /** Runs once access is checked. It either throws or gives `call` its outcome. */
  start(view: Where, client: Client, command: Commands[Kind], call: Call<Results[Kind]>): void;
}

export type Entries<Kinds extends CommandKind, Where extends View = CoordinatorView> = {
  readonly [Kind in Kinds]: Entry<Kind, Where>;
};

export interface Invocation<Kind extends CommandKind, Where extends View = CoordinatorView> {
  readonly view: Where;
  readonly client: Client;
  readonly command: Commands[Kind];
}

export interface BlockingInvocation<Kind extends CommandKind> extends Invocation<Kind> {
  /** Waits for its turn at the catalog, and checks access again: rights and names may have changed. */
  write<Result>(writer: (commit: Commit) => Promise<Result>): Promise<Result>;
}

/** A handler of a command that has no result returns nothing. */
type Outcome<Kind extends CommandKind> = Results[Kind] | (Results[Kind] extends undefined ? Nothing : never);
type Nothing = ReturnType<() => void>;

/** Answers at once, from memory. */
export function immediate<Kind extends CommandKind, Where extends View = CoordinatorView>(
  access: Access,
  handler: (invocation: Invocation<Kind, Where>) => NoInfer<Outcome<Kind>>,
): Entry<Kind, Where> {
  return {
    access,
    blocks: false,
    start: (view, client, command, call) => call.succeed(handler({ view, client, command }) as Results[Kind]),
  };
}

/** Answers later, while the connection's next commands go ahead. */
export function concurrent<Kind extends CommandKind, Where extends View = CoordinatorView>(
  access: Access,
  handler: (invocation: Invocation<Kind, Where>) => Promise<NoInfer<Outcome<Kind>>>,
): Entry<Kind, Where> {
  return {
    access,
    blocks: false,
    start(view, client, command, call) {
      handler({ view, client, command })
        .then((result) => call.succeed(result as Results[Kind]))
        .catch((error) => call.fail(toBrokerError(view, error)));
    },
  };
}

/**
 * As `immediate`, for a handler that reports the figures of `topicsOf`. In a cluster it waits for those, and so do
 * the connection's next commands, which might change what it describes.
 */
export function describing<Kind extends CommandKind>(
  access: Access,
  topicsOf: (invocation: Invocation<Kind>) => readonly LiveTopic[],
  handler: (invocation: Invocation<Kind>) => NoInfer<Outcome<Kind>>,
): Entry<Kind> {
  const atOnce = immediate<Kind>(access, handler);
  const refreshed = concurrent<Kind>(access, async (invocation) => {
    const { view, client, command } = invocation;
    await refreshFigures(view.partitions, topicsOf(invocation));
    authorize(view.state, client, command, access);
    return handler(invocation);
  });
  return {
    ...atOnce,
    blocksInCluster: () => true,
    start: (view, ...rest) => (view.cluster ? refreshed : atOnce).start(view, ...rest),
  };
}

/** Answers later, and the connection's next commands wait for it. */
export function blocking<Kind extends CommandKind>(
  access: Access,
  handler: (invocation: BlockingInvocation<Kind>) => Promise<NoInfer<Outcome<Kind>>>,
): Entry<Kind> {
  const entry = concurrent<Kind>(access, ({ view, client, command }) => {
    // A client that has gone is logged out, so what it left in the queue is dropped here.
    const write: BlockingInvocation<Kind>['write'] = (writer) =>
      view.catalog.write((commit) => {
        authorize(view.state, client, command, access);
        return writer(async (change) => {
          await commit(change);
          if ('streamId' in change) await view.cleanups.settle(commit);
        });
      });
    return handler({ view, client, command, write });
  });
  return { ...entry, blocks: true };
}

/** As `blocking`, for a handler that has the catalog to itself from start to end. */
export function exclusive<Kind extends CommandKind>(
  access: Access,
  handler: (invocation: Invocation<Kind>, commit: Commit) => Promise<NoInfer<Outcome<Kind>>>,
): Entry<Kind> {
  return blocking<Kind>(access, (invocation) => invocation.write((commit) => handler(invocation, commit)));
}

export function toBrokerError(view: View, error: unknown): BrokerError {
  if (error instanceof BrokerError) return error;
  if (error instanceof LogError) {
    view.logger.error(error.details, error.message);
    return new BrokerError('cannotWriteToFile', error.message, { cause: error });
  }
  view.logger.error({ err: error }, 'A command failed unexpectedly.');
  return new BrokerError('internal', "The command failed; the broker's log says why.", { cause: error });
}

/** See `ServiceClient.run`. `entry` is the command's own. */
export function runEntry<Where extends View>(
  entry: Entry<never, Where>,
  view: Where,
  client: Client,
  command: Command,
  call: Call<unknown>,
): boolean {
  client.silentMs = 0;
  try {
    authorize(view.state, client, command, entry.access);
    const blocks =
      entry.blocks ||
      (view.partitions.refresh !== undefined &&
        entry.blocksInCluster?.(view, client, command as never) === true);
    entry.start(view, client, command as never, call);
    return blocks;
  } catch (error) {
    call.fail(toBrokerError(view, error));
    return false;
  }
}
