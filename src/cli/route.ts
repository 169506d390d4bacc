/** Decides how a command reaches its broker: the transport, the address and TLS. */
import type { ConnectionOptions, TransportName } from '../client/connection/options.js';
import type { TlsOptions } from '../client/connection/tls.js';
import { isLoopback } from '../config/address.js';
import { type Address, type Config, formatAddress, parseAddress } from '../config/index.js';
import { readCertificateFile } from '../core/certs/files.js';
import { localAddress } from '../core/root-password.js';
import { CliError } from './failure.js';
import type { GlobalOptions } from './global-options.js';

export type Route = Pick<ConnectionOptions, 'transport' | 'path'> & {
  /** Each as `host:port`. Several are nodes of one cluster. */
  readonly addresses: readonly string[];
  readonly tls: TlsOptions | undefined;
};

export function addressFrom(text: string): Address {
  const address = parseAddress(text);
  if (address) return address;
  throw new CliError('usage', `An address is host:port, such as 127.0.0.1:8090, not "${text}".`);
}

/** `a:8090,b:8090`, each in the form in which logins are kept. */
export function addressesFrom(text: string): string[] {
  return text.split(',').map((each) => formatAddress(addressFrom(each)));
}

function apiUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === url.origin + url.pathname) return url;
  throw new CliError('usage', '--http-api-url looks like http://127.0.0.1:3000, with no login and no query.');
}

export function givenAddress(options: GlobalOptions, transport: TransportName): string | undefined {
  const address = options[`${transport}ServerAddress`];
  if (address !== undefined || transport !== 'http' || options.httpApiUrl === undefined) return address;
  const { hostname, port, protocol } = apiUrl(options.httpApiUrl);
  return `${hostname}:${port || (protocol === 'https:' ? 443 : 80)}`;
}

/** An address option names its transport too. */
export function transportOf(options: GlobalOptions): TransportName {
  const chosen = options.transport === 'ws' ? 'websocket' : options.transport;
  const named = (['tcp', 'websocket', 'quic', 'http'] as const).filter(
    (name) => givenAddress(options, name) !== undefined || chosen === name,
  );
  if (named.length > 1) throw new CliError('usage', `Choose one transport, not ${named.join(' and ')}.`);
  return named[0] ?? 'tcp';
}

export function tlsOf({ tls, tlsCaFile, tlsCertFile, tlsKeyFile, tlsDomain, tlsNoVerify }: GlobalOptions) {
  if (!(tls || tlsCaFile || tlsCertFile || tlsKeyFile || tlsDomain || tlsNoVerify)) return undefined;
  const [ca, cert, key] = [tlsCaFile, tlsCertFile, tlsKeyFile].map((path) =>
    path === undefined ? undefined : readCertificateFile(path),
  );
  return { ca, cert, key, serverName: tlsDomain, verify: !tlsNoVerify };
}

export function routeTo(address: string, options: GlobalOptions): Route {
  const url = options.httpApiUrl === undefined ? undefined : apiUrl(options.httpApiUrl);
  const tls = tlsOf(url?.protocol === 'https:' ? { ...options, tls: true } : options);
  return { addresses: addressesFrom(address), transport: transportOf(options), tls, path: url?.pathname };
}

/** Nobody is on the path to loopback, so there the certificate is checked only if an authority is given. */
export function routeToLocal(config: Config, options: GlobalOptions): Route {
  const transport = transportOf(options);
  const address = localAddress(config, transport);
  const addresses = [formatAddress(address)];
  const given = tlsOf(options);
  if (!given && transport !== 'quic' && !config[transport].tls)
    return { addresses, transport, tls: undefined };
  const verify = given?.verify !== false && (given?.ca !== undefined || !isLoopback(address.host));
  return { addresses, transport, tls: { ...given, verify } };
}
