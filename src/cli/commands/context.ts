import type { Command } from 'commander';
import { listModeOption, name, subcommand } from '../arguments.js';
import { CliError, found, warn } from '../failure.js';
import { type Context, changeState, DEFAULT_CONTEXT, readState } from '../home.js';
import { addressesFrom, givenAddress, transportOf } from '../route.js';
import { action, type Session } from '../session.js';

const CONTEXT = {
  name: 'Context',
  isActive: 'Active',
  tcpServerAddress: 'Address',
  username: 'User',
  secret: 'Keeps',
};

function secretOf({ password, token, tokenName }: Context): string | undefined {
  if (tokenName !== undefined) return `the name of token ${tokenName}`;
  return token !== undefined ? 'a token' : password !== undefined ? 'a password' : undefined;
}

function allContexts() {
  const { contexts, activeContext } = readState();
  return [{ name: DEFAULT_CONTEXT }, ...contexts].map((context: Context) => ({
    ...context,
    isActive: context.name === activeContext,
    secret: secretOf(context),
  }));
}

const contextNamed = (wanted: string) =>
  found(
    allContexts().find((context) => context.name === wanted),
    `context ${wanted}`,
  );

function create({ options, output }: Session, contextName: string): void {
  if (allContexts().some((context) => context.name === contextName)) {
    throw new CliError('failed', `There is already a context ${contextName}.`);
  }
  // Without its address, the context would send commands and its login to the local broker.
  if (transportOf(options) !== 'tcp' && givenAddress(options, transportOf(options)) !== undefined) {
    throw new CliError('usage', 'A context keeps a TCP address only, so give --tcp-server-address.');
  }
  const { username, password, token, tokenName, tcpServerAddress: address } = options;
  const tcpServerAddress = address && addressesFrom(address).join();
  const context = { name: contextName, tcpServerAddress, username, password, token, tokenName };
  changeState(({ contexts }) => ({ contexts: [...contexts, context] }));
  if (Object.keys(options).some((key) => key.startsWith('tls')))
    warn('A context keeps no TLS options. Give them with each command.');
  output.done(`Created context ${contextName}.`);
}

async function remove({ confirm, output }: Session, contextName: string): Promise<void> {
  if (contextName === DEFAULT_CONTEXT) throw new CliError('failed', 'The default context cannot be deleted.');
  contextNamed(contextName);
  await confirm(`Delete context ${contextName}?`);
  changeState(({ contexts, activeContext }) => ({
    contexts: contexts.filter((context) => context.name !== contextName),
    activeContext: activeContext === contextName ? DEFAULT_CONTEXT : activeContext,
  }));
  output.done(`Deleted context ${contextName}.`);
}

export function define(parent: Command): void {
  const named = (names: string, description: string) =>
    subcommand(parent, names, description).argument('<name>', "the context's name", name);

  named('create c', 'keep --tcp-server-address and -u, -p, -t or -n under a name').action(action(create));
  subcommand(parent, 'list l', 'list the contexts')
    .addOption(listModeOption())
    .action(action(({ output }) => output.list(allContexts(), CONTEXT)));
  named('show s', 'show a context, without its secrets').action(
    action(({ output }, contextName: string) => output.details(contextNamed(contextName), CONTEXT)),
  );
  named('use u', 'make a context the active one').action(
    action(({ output }, contextName: string) => {
      changeState(() => ({ activeContext: contextNamed(contextName).name }));
      output.done(`Using context ${contextName}.`);
    }),
  );
  named('delete d', 'delete a context').action(action(remove));
}
