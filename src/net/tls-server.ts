/** TLS for every transport that runs on TCP. */
import { constants, type X509Certificate } from 'node:crypto';
import type { Server as HttpServer } from 'node:http';
import type { Socket } from 'node:net';
import type { Server, TLSSocket, TlsOptions } from 'node:tls';
import type { Logger } from '../base/logger.js';
import { identityAsPem } from '../base/pem.js';
import type { Config } from '../config/config.js';
import { authoritiesAsPem, MAX_SHOWN_CERTIFICATES } from '../core/certs/chain.js';
import type { Trust } from '../core/certs/trust.js';
import type { CertifiedUser } from '../core/service.js';
import { remoteAddress } from './listener.js';

export interface Security {
  /** Undefined for a listener without TLS. */
  readonly trust: Trust | undefined;
  readonly limits: Config['limits'];
  readonly logger: Logger;
}

/** What OpenSSL makes of first bytes that are no handshake. */
const NOT_TLS = /^ERR_SSL_(WRONG_VERSION_NUMBER|HTTP_REQUEST|PACKET_LENGTH_TOO_LONG)$/;
const WARNING_INTERVAL_MS = 1000;

const certifiedUsers = new WeakMap<object, CertifiedUser>();

export function certifiedUserOf(socket: Socket): CertifiedUser | undefined {
  return certifiedUsers.get(socket);
}

/** A socket that is refused has been destroyed by the time that other listeners hear of it. */
export async function createSecureServer<Kind extends Server>(
  create: (options: TlsOptions) => Kind,
  trust: Trust,
  { limits, logger }: Security,
): Promise<Kind> {
  const context = async () => ({
    ...identityAsPem(await trust.identity()),
    ca: authoritiesAsPem(trust.clientAuthorities),
    // A resumed session has forgotten the client's intermediates, which may have been revoked since.
    secureOptions: trust.clientAuthorities.length > 0 ? constants.SSL_OP_NO_TICKET : undefined,
  });
  const server = create({
    ...(await context()),
    requestCert: trust.clientAuthorities.length > 0,
    // Node would refuse a client without a certificate too.
    rejectUnauthorized: false,
    handshakeTimeout: limits.loginTimeoutMs,
  });
  trust.onReload(async () => server.setSecureContext(await context()));
  let warnedAtMs = Number.NEGATIVE_INFINITY;
  server.on('tlsClientError', ({ code = '' }: NodeJS.ErrnoException, socket) => {
    // A client that only connects and leaves, as a health check does, is no news.
    const isNews = code.startsWith('ERR_SSL_') && performance.now() - warnedAtMs > WARNING_INTERVAL_MS;
    if (isNews) warnedAtMs = performance.now();
    const reason = NOT_TLS.test(code)
      ? 'The client does not speak TLS, but this port takes only TLS.'
      : `Its TLS handshake failed (${code}).`;
    logger[isNews ? 'warn' : 'debug']({ client: remoteAddress(socket) }, `Closing a connection: ${reason}`);
    socket.destroy();
  });
  server.prependListener('secureConnection', (socket) => checkClient(socket, trust));
  return server;
}

/** In the order that they were shown. */
function peerChain(socket: TLSSocket): X509Certificate[] {
  const chain: X509Certificate[] = [];
  let next = socket.getPeerX509Certificate();
  for (; next && chain.length <= MAX_SHOWN_CERTIFICATES; next = next.issuerCertificate) chain.push(next);
  return chain;
}

function checkClient(socket: TLSSocket, trust: Trust): void {
  const [certificate, ...intermediates] = peerChain(socket);
  const visitor = {
    address: remoteAddress(socket),
    certificate,
    intermediates,
    drop: () => socket.destroy(),
  };
  socket.disableRenegotiation();
  if (certificate && !socket.authorized) {
    trust.refuse(visitor, `its certificate is not trusted (${socket.authorizationError}).`);
    return;
  }
  const user = trust.admit(visitor)?.certificate;
  if (user)
    certifiedUsers.set(
      socket.on('close', () => trust.left(visitor)),
      user,
    );
}

/** An `import` reads every export, and so loads Node's whole HTTP client: megabytes for each thread. */
export const builtInHttp = () => process.getBuiltinModule('node:http');

export async function createWebServer(security: Security): Promise<HttpServer> {
  const { trust } = security;
  if (!trust) return builtInHttp().createServer();
  return createSecureServer(process.getBuiltinModule('node:https').createServer, trust, security);
}
