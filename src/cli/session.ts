import type { Command } from 'commander';
import { declaredCall } from '../client/commands/declared-calls.js';
import { Connection } from '../client/connection/connection.js';
import { ClientError } from '../client/errors.js';
import type { CommandKind, Commands, Options, Results } from '../protocol/commands.js';
import { BrokerError } from '../protocol/errors.js';
import { resolveArguments } from './digits.js';
import { CliError } from './failure.js';
import { type GlobalOptions, optionsOf } from './global-options.js';
import { Output } from './output.js';
import { confirm } from './prompts.js';
import { type Credentials, type Target, targetOf } from './target.js';

/** What a command's action works with. Nothing connects until it is needed. */
export interface Session<Own = unknown> {
  /** Its last word, such as `delete`. */
  readonly commandName: string;
  /** Its arguments as they were typed, before digits were taken for ids. */
  readonly words: readonly string[];
  readonly options: GlobalOptions & Own;
  readonly output: Output;
  target(): Target;
  connect(): Promise<Connection>;
  call<Kind extends CommandKind>(kind: Kind, fields: Omit<Commands[Kind], 'kind'>): Promise<Results[Kind]>;
  confirm(question: string): Promise<void>;
}

export async function openConnection(target: Target, credentials?: Credentials): Promise<Connection> {
  try {
    return await Connection.open({ ...target.route, ...credentials });
  } catch (cause) {
    if (cause instanceof ClientError && cause.code === 'connectionFailed') {
      const reason = (cause.cause as NodeJS.ErrnoException | undefined)?.code ?? cause.message;
      // A broker that answers with the wrong certificate needs no starting.
      if (target.route.tls && reason !== 'ECONNREFUSED')
        throw new CliError('unreachable', cause.message, { cause });
      throw new CliError(
        'unreachable',
        `No broker answers at ${target.name} (${reason}). Start one with: galgo serve`,
        { cause },
      );
    }
    // In TLS 1.3 a client learns of a refusal only by the closing that follows its handshake.
    if (cause instanceof ClientError && cause.code === 'connectionLost' && target.route.tls?.cert) {
      const advice = "The client certificate may be revoked, expired or not trusted; the broker's log says.";
      throw new CliError('unreachable', `${cause.message} ${advice}`, { cause });
    }
    const file = credentials && target.passwordFileOf(credentials);
    if (file && cause instanceof BrokerError && cause.code === 'invalidCredentials') {
      throw new CliError(
        'denied',
        `The broker at ${target.name} refused the root password in ${file}. That file holds the password of the first start: ` +
          'root has another name or password now, or this is another broker. Give -u and -p, or run galgo login.',
        { cause },
      );
    }
    if (
      credentials &&
      'token' in credentials &&
      credentials.token === target.login?.token &&
      !(cause instanceof ClientError)
    ) {
      throw new CliError(
        'denied',
        `The login to ${target.name} has ended. Run galgo login again, or galgo logout.`,
        { cause },
      );
    }
    throw cause;
  }
}

export async function logIn(target: Target): Promise<Connection> {
  const credentials = await target.credentials().catch(async (error) => {
    // A broker that never ran has left no password. That it is down is the more useful news.
    if (error instanceof CliError && error.kind === 'denied') await (await openConnection(target)).close();
    throw error;
  });
  return openConnection(target, credentials);
}

/** Makes a command's action. It gets the command's arguments after the session. */
export function action<Own, Args extends unknown[]>(work: (session: Session<Own>, ...args: Args) => unknown) {
  return async function (this: Command): Promise<void> {
    const options = optionsOf<Own>(this);
    let target: Target | undefined;
    let opening: Promise<Connection> | undefined;
    const session: Session<Own> = {
      commandName: this.name(),
      words: this.args,
      options,
      output: new Output(options),
      target: () => (target ??= targetOf(options)),
      connect: () => (opening ??= logIn(session.target())),
      call: async (kind, fields) => (await session.connect()).run(declaredCall(kind, fields)),
      confirm: (question) => confirm(question, options),
    };
    try {
      await work(session, ...((await resolveArguments(session, this)) as Args));
    } finally {
      await opening?.then(
        (connection) => connection.close(),
        () => {},
      );
    }
  };
}

/** The fields that every update carries. */
export function changesTo(options: Options = new Map()) {
  return { options, resetOptions: [], refusesCreateOnlyOptions: true };
}
