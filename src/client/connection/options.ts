import { CERTIFICATE_TOKEN } from '../../protocol/login.js';
import { invalidArgument, numberOption } from '../errors.js';
import { type OptionNames, optionCheck } from '../warnings.js';
import { ADDRESS_SYNTAX, type Address, addressesFrom, splitAddress } from './addresses.js';
import { DEFAULT_TRANSPORT, fileContents, opener } from './platform.js';
import type { TlsOptions } from './tls.js';
import type { OpenTransport } from './transport.js';

export type TransportName = 'tcp' | 'websocket' | 'quic' | 'http';

export interface ConnectionOptions {
  /** `galgo://user:password@host:port` or `galgo://token@a:port,b:port`. The other options override it. */
  readonly url?: string | undefined;
  /** Default 127.0.0.1. */
  readonly host?: string | undefined;
  /** Several nodes of a cluster, each as `host:port`, in place of `host`. They are tried in order. */
  readonly addresses?: readonly string[] | undefined;
  /** Whether a client also uses the addresses that a cluster advertises. Default true, unless there is a `path`. */
  readonly discover?: boolean | undefined;
  /** Default `tcp`. In `url`, `galgo+ws://`, `galgo+quic://` and `galgo+http://` choose the others. */
  readonly transport?: TransportName | undefined;
  /** QUIC always has TLS. Default false for the others. */
  readonly tls?: boolean | TlsOptions | undefined;
  /** Default 8090 for TCP, 8092 for WebSocket, 8080 for QUIC and 3000 for HTTP. */
  readonly port?: number | undefined;
  /** For WebSocket and HTTP: where a proxy serves the broker, such as `/galgo`. */
  readonly path?: string | undefined;
  /** With no username, token or client certificate, the connection can only ping. */
  readonly username?: string | undefined;
  readonly password?: string | undefined;
  readonly token?: string | undefined;
  /** For connecting, and for each call beyond the time that it asks the broker to wait. Default 30,000. */
  readonly timeoutMs?: number | undefined;
  /** Default 5,000. */
  readonly heartbeatMs?: number | undefined;
  /** While this much is waiting for the socket, further calls wait their turn. Default 8 MiB. */
  readonly maxQueuedBytes?: number | undefined;
  /** Aborts connecting. */
  readonly signal?: AbortSignal | undefined;
}

export interface ReconnectOptions {
  /** Attempts in a row before the client gives up and closes. Default `Infinity`. */
  readonly retries?: number | undefined;
  /** The first pause. It doubles with each attempt, and up to half of it is taken off at random. Default 50. */
  readonly delayMs?: number | undefined;
  /** Default 2,000. */
  readonly maxDelayMs?: number | undefined;
}

export const CONNECTION_OPTIONS: OptionNames<ConnectionOptions> = {
  url: true,
  host: true,
  addresses: true,
  discover: true,
  transport: true,
  tls: true,
  port: true,
  path: true,
  username: true,
  password: true,
  token: true,
  timeoutMs: true,
  heartbeatMs: true,
  maxQueuedBytes: true,
  signal: true,
};
const checkTlsOptions = optionCheck<TlsOptions>('tls', {
  ca: true,
  cert: true,
  key: true,
  serverName: true,
  verify: true,
});

export type Credentials =
  | { readonly kind: 'login'; readonly username: string; readonly password: string }
  | { readonly kind: 'loginWithToken'; readonly token: string };

export interface ConnectionSettings {
  readonly addresses: readonly Address[];
  readonly discover: boolean;
  /** The broker is in this process, so it has no other node to go to. */
  readonly isLocal?: boolean;
  readonly credentials: Credentials | undefined;
  readonly timeoutMs: number;
  readonly heartbeatMs: number;
  readonly maxQueuedBytes: number;
  readonly reconnect: ReconnectOptions;
  readonly openTransport: OpenTransport;
}

type UrlOptions = { -readonly [Key in keyof ConnectionOptions]: ConnectionOptions[Key] } & {
  reconnect?: ReconnectOptions;
  tlsOptions?: TlsOptions;
};

const DEFAULT_PORTS = { tcp: 8090, websocket: 8092, quic: 8080, http: 3000 };
const TRANSPORT_OF_SCHEME: Readonly<Record<string, TransportName>> = {
  tcp: 'tcp',
  ws: 'websocket',
  wss: 'websocket',
  quic: 'quic',
  http: 'http',
  https: 'http',
};
const TLS_FILES = { tls_ca_file: 'ca', tls_cert_file: 'cert', tls_key_file: 'key' } as const;
const MS_IN: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

function durationMs(key: string, text: string): number {
  const [, amount, unit = ''] = /^(\d{1,10})(ms|s|m|h)$/.exec(text) ?? [];
  if (amount === undefined) throw invalidArgument(`${key} must be a duration such as 500ms, 5s or 1m.`);
  return Number(amount) * (MS_IN[unit] as number);
}

function flag(key: string, text: string): boolean {
  if (text !== 'true' && text !== 'false') throw invalidArgument(`${key} must be true or false.`);
  return text === 'true';
}

function applyParameter(options: UrlOptions, key: string, value: string): void {
  switch (key) {
    case 'heartbeat_interval':
      options.heartbeatMs = durationMs(key, value);
      return;
    case 'timeout':
      options.timeoutMs = durationMs(key, value);
      return;
    case 'reconnection_retries':
      options.reconnect = { ...options.reconnect, retries: value === 'unlimited' ? Infinity : Number(value) };
      return;
    case 'reconnection_interval': {
      const delayMs = durationMs(key, value);
      options.reconnect = { ...options.reconnect, delayMs, maxDelayMs: delayMs };
      return;
    }
    case 'discover':
      options.discover = flag(key, value);
      return;
    case 'tls':
      options.tls = flag(key, value);
      return;
    case 'tls_domain':
    case 'server_name':
      options.tlsOptions = { ...options.tlsOptions, serverName: value || undefined };
      return;
    case 'tls_validate_certificate':
    case 'validate_certificate':
      options.tlsOptions = { ...options.tlsOptions, verify: flag(key, value) };
      return;
    case 'tls_ca_file':
    case 'tls_cert_file':
    case 'tls_key_file':
      if (value) options.tlsOptions = { ...options.tlsOptions, [TLS_FILES[key]]: fileContents(key, value) };
      return;
    // Iggy's keys that change nothing here.
    case 'nodelay':
    case 'reestablish_after':
      return;
    default:
      throw invalidArgument(
        'A connection string takes heartbeat_interval, timeout, reconnection_retries, reconnection_interval, discover, tls, tls_domain, tls_ca_file, tls_cert_file, tls_key_file and validate_certificate.',
      );
  }
}

/** Iggy's SDKs take secrets as they are, so a `%` that starts no escape stands for itself. */
function unescaped(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

const CONNECTION_STRING = new RegExp(
  String.raw`^(?:([a-z+]{1,12})://)?(?:(.*)@)?(${ADDRESS_SYNTAX}(?:, *${ADDRESS_SYNTAX})*)(/[^?@]*)?(?:\?([^@]*))?$`,
  'is',
);

/** Not `URL`, which ends a password at `/`, `?` or `#`. No error quotes the text, as it holds a secret. */
export function parseConnectionString(text: string): UrlOptions {
  const parts = CONNECTION_STRING.exec(text.trim());
  if (!parts) throw invalidArgument('A connection string looks like galgo://user:password@host:port.');
  const [, scheme = 'galgo', secret, hosts = '', path = '/', query] = parts;
  const [isKnown, suffix = ''] =
    /^(?:galgo|iggy)(?:\+(tcp|wss?|quic|https?))?$/.exec(scheme.toLowerCase()) ?? [];
  if (!isKnown)
    throw invalidArgument(`Use galgo://, galgo+ws://, galgo+quic:// or galgo+http://, not ${scheme}://.`);
  const options: UrlOptions = {
    transport: TRANSPORT_OF_SCHEME[suffix],
    ...(hosts.includes(',') ? { addresses: hosts.split(/, */) } : splitAddress(hosts)),
  };
  if (path !== '/') options.path = path;
  if (suffix === 'wss' || suffix === 'https') options.tls = true;
  if (secret?.includes(':')) {
    options.username = unescaped(secret.slice(0, secret.indexOf(':')));
    options.password = unescaped(secret.slice(secret.indexOf(':') + 1));
  } else if (secret) {
    options.token = unescaped(secret);
  }
  for (const [key, value] of new URLSearchParams(query)) applyParameter(options, key, value);
  return options;
}

function credentialsOf(given: ConnectionOptions, url: ConnectionOptions): Credentials | undefined {
  if (given.token !== undefined && given.username !== undefined) {
    throw invalidArgument('Give a username or a token, not both.');
  }
  const token = given.token ?? (given.username === undefined ? url.token : undefined);
  if (token !== undefined) return { kind: 'loginWithToken', token };
  const username = given.username ?? url.username;
  const password = given.password ?? url.password;
  if (username === undefined && password === undefined) return undefined;
  if (username === undefined || password === undefined) {
    throw invalidArgument('A username and a password go together.');
  }
  return { kind: 'login', username, password };
}

/** Any TLS option switches TLS on, unless `tls` is false: nobody who names an authority wants clear text. */
function tlsOf({ tls }: ConnectionOptions, url: UrlOptions): TlsOptions | undefined {
  checkTlsOptions(tls);
  if (!(tls ?? url.tls ?? url.tlsOptions)) return undefined;
  return { ...url.tlsOptions, ...(typeof tls === 'object' && tls) };
}

function pathOf(transport: TransportName, path = ''): string {
  if (path !== '' && transport !== 'websocket' && transport !== 'http') {
    throw invalidArgument('Only WebSocket and HTTP take a path.');
  }
  if (!/^(\/[\w.~%/-]*)?$/.test(path)) throw invalidArgument('A path looks like /galgo.');
  return transport === 'http' && path.endsWith('/') ? path.slice(0, -1) : path;
}

function addressesOf(given: ConnectionOptions, url: ConnectionOptions, defaultPort: number): Address[] {
  if (given.addresses !== undefined && given.host !== undefined)
    throw invalidArgument('Give a host or addresses, not both.');
  const port = numberOption('port', given.port ?? url.port, defaultPort, 1, 65_535);
  const several = given.addresses ?? (given.host === undefined ? url.addresses : undefined);
  return several === undefined
    ? [{ host: given.host ?? url.host ?? '127.0.0.1', port }]
    : addressesFrom(several, port);
}

export function settingsFrom(given: ConnectionOptions): ConnectionSettings {
  const url = given.url === undefined ? {} : parseConnectionString(given.url);
  const transport = given.transport ?? url.transport ?? DEFAULT_TRANSPORT;
  if (!Object.hasOwn(DEFAULT_PORTS, transport))
    throw invalidArgument('transport must be tcp, websocket, quic or http.');
  const tls = tlsOf(given, url);
  const path = pathOf(transport, given.path ?? url.path);
  return {
    addresses: addressesOf(given, url, DEFAULT_PORTS[transport]),
    discover: given.discover ?? url.discover ?? (path === '' || path === '/'),
    credentials:
      credentialsOf(given, url) ??
      (tls?.cert === undefined ? undefined : { kind: 'loginWithToken', token: CERTIFICATE_TOKEN }),
    timeoutMs: numberOption('timeoutMs', given.timeoutMs ?? url.timeoutMs, 30_000),
    heartbeatMs: numberOption('heartbeatMs', given.heartbeatMs ?? url.heartbeatMs, 5000),
    maxQueuedBytes: numberOption('maxQueuedBytes', given.maxQueuedBytes, 8 * 1024 * 1024),
    reconnect: url.reconnect ?? {},
    openTransport: opener(transport, tls, path),
  };
}
