/** Decides which broker a command talks to, and as whom. A stored secret goes only to its own broker. */

import { readVariable } from '../config/environment.js';
import { formatAddress, loadConfig } from '../config/index.js';
import { localAddress, localRootCredentials, rootPasswordPath } from '../core/root-password.js';
import { CliError, found } from './failure.js';
import type { GlobalOptions } from './global-options.js';
import { DEFAULT_CONTEXT, readState } from './home.js';
import { askPassword } from './prompts.js';
import {
  addressesFrom,
  addressFrom,
  givenAddress,
  type Route,
  routeTo,
  routeToLocal,
  transportOf,
} from './route.js';

export type Credentials =
  { readonly username: string; readonly password: string } | { readonly token: string };
type Secrets = Pick<GlobalOptions, 'username' | 'password' | 'token' | 'tokenName'>;

export interface Target {
  readonly route: Route;
  /** The addresses as text. */
  readonly name: string;
  /** Whether the route comes from the local broker's settings. */
  readonly isLocal: boolean;
  /** The token that `galgo login` left for this address. */
  readonly login: { readonly name: string; readonly token: string } | undefined;
  /** Undefined if a client certificate logs in. */
  credentials(): Promise<Credentials | undefined>;
  /** The broker's file of a generated password, if that is where these came from. */
  passwordFileOf(credentials: Credentials): string | undefined;
}

const variable = (name: 'USERNAME' | 'PASSWORD' | 'TOKEN') => readVariable(process.env, name)?.value;

export function targetOf(options: GlobalOptions, { usesLogin = true } = {}): Target {
  const state = readState();
  const contextName = options.context ?? state.activeContext;
  const context = state.contexts.find(({ name }) => name === contextName);
  if (contextName !== DEFAULT_CONTEXT) found(context, `context ${contextName}`);

  const localConfig = () => loadConfig({ path: options.config, env: process.env, cwd: process.cwd() }).config;
  const nameOf = (text: string | undefined) =>
    text === undefined ? formatAddress(localAddress(localConfig())) : addressesFrom(text).join();
  const transport = transportOf(options);
  const address = givenAddress(options, transport);
  if (transport !== 'tcp' && address === undefined && context?.tcpServerAddress !== undefined) {
    throw new CliError('usage', `A context keeps a TCP address only, so give --${transport}-server-address.`);
  }
  const remoteAddress = address ?? context?.tcpServerAddress;
  const route =
    remoteAddress === undefined ? routeToLocal(localConfig(), options) : routeTo(remoteAddress, options);
  // One proxy may serve several brokers, each under its own path.
  const name = route.addresses.join() + (route.path ?? '').replace(/\/$/, '');
  const login = state.logins.find((stored) => stored.address === name);

  let kept: Credentials | undefined;
  const passwordFileOf = (used: Credentials) => (used === kept ? rootPasswordPath(localConfig()) : undefined);

  async function credentialsIn({
    username,
    password,
    token,
    tokenName,
  }: Secrets): Promise<Credentials | undefined> {
    if (token !== undefined) return { token };
    if (tokenName !== undefined) {
      const stored = state.tokens.find((entry) => entry.address === name && entry.name === tokenName);
      return { token: found(stored, `stored token ${tokenName} for ${name}`).token };
    }
    if (username === undefined) return undefined;
    const known = options.password ?? password ?? variable('PASSWORD');
    return {
      username,
      password:
        known ?? (await askPassword(`The password of ${username}`, 'give --password or set GALGO_PASSWORD')),
    };
  }

  async function credentials(): Promise<Credentials | undefined> {
    if (
      [options.username, options.token, options.tokenName].filter((given) => given !== undefined).length > 1
    ) {
      throw new CliError('usage', 'Give only one of --username, --token and --token-name.');
    }
    const given =
      (await credentialsIn(options)) ??
      (await credentialsIn({ username: variable('USERNAME'), token: variable('TOKEN') }));
    if (given || (route.tls?.cert && options.password === undefined)) return given;
    if (login && usesLogin && options.password === undefined) return { token: login.token };
    const isOfContext = context && nameOf(context.tcpServerAddress) === name;
    const stored = isOfContext ? await credentialsIn(context) : undefined;
    if (stored) return stored;
    if (options.password !== undefined) throw new CliError('usage', '--password needs --username.');
    const isLocalListener = name === formatAddress(localAddress(localConfig(), transport));
    const addresses =
      isLocalListener || remoteAddress === undefined
        ? [localAddress(localConfig())]
        : route.addresses.map(addressFrom);
    const roots = addresses.map((each) => localRootCredentials(localConfig(), each));
    const root = roots.includes(undefined) ? undefined : roots[0];
    if (localConfig().root === undefined) kept = root;
    if (root) return root;
    throw new CliError(
      'denied',
      `No login is known for ${name}. Give -u and -p. A generated root password is found only from the broker's directory.`,
    );
  }

  return { route, name, isLocal: remoteAddress === undefined, login, credentials, passwordFileOf };
}
