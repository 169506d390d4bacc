import type { ServerResponse } from 'node:http';
import { inspectMachine } from '../config/machine.js';
import { lazy } from '../core/lazy.js';
import { type Listener, type ListenerOptions, listen, remoteAddress } from '../net/listener.js';
import { admitRequest } from '../net/pipelining.js';
import { certifiedUserOf, createWebServer, type Security } from '../net/tls-server.js';
import type { BrokerError } from '../protocol/errors.js';
import { failure, refusalOf } from './failures.js';
import type { HttpHost } from './host.js';
import type { HttpApp } from './index.js';
import { Sessions } from './sessions.js';
import { Tunnels, tunnelVerbOf } from './tunnels.js';

/** Longer than that of the usual proxies and pools, which would otherwise reuse a connection as it closes. */
const KEEP_ALIVE_MS = 95_000;
/** The API's modules are opened nearly all at once. */
const API_DESCRIPTORS = 96;
/** Under this limit, data files and clients may never leave that many, so the API is loaded before they come. */
const MIN_LAZY_OPEN_FILES = 1024;
/** A broker that has its limit of connections is still alive, and must be able to say so. */
const PROBE = /^\/(health\/(live|ready)|ping|metrics)(\?|$)/;

function sayUnavailable(response: ServerResponse, error: BrokerError): void {
  const headers = { 'content-type': 'application/json', 'retry-after': '1', connection: 'close' };
  response.writeHead(503, headers).end(failure.write(error));
}

async function openSessions({
  config,
  cluster,
  grants,
}: Pick<HttpHost, 'config' | 'cluster' | 'grants'>): Promise<Sessions> {
  if (!cluster || !grants) return new Sessions(config.http.jwtExpiryMs);
  const { ClusterSessions } = await import('./cluster-sessions.js');
  const sessions = new ClusterSessions(config.http.jwtExpiryMs, cluster, grants);
  await sessions.catchUp();
  return sessions;
}

/** Binds the port now, and loads the API at the first request, so that an unused one costs next to nothing. */
export async function listenHttp(
  host: Omit<HttpHost, 'certifiedUser'> & Pick<ListenerOptions, 'accept' | 'connectionLimit'>,
  trust: Security['trust'],
): Promise<Listener> {
  const { config, logger, connectionLimit, metrics } = host;
  const { frameTimeoutMs } = config.limits;
  const server = Object.assign(await createWebServer({ trust, limits: config.limits, logger }), {
    requestTimeout: frameTimeoutMs,
    headersTimeout: frameTimeoutMs,
    keepAliveTimeout: KEEP_ALIVE_MS,
    connectionsCheckingInterval: Math.min(1000, frameTimeoutMs),
  });
  const sessions = await openSessions(host);
  let app: Promise<HttpApp> | undefined;
  const loadApp = lazy(() => {
    app = import('./index.js').then(({ openHttp }) =>
      openHttp({ ...host, certifiedUser: certifiedUserOf }, sessions),
    );
    return app;
  }, API_DESCRIPTORS);
  let isStopping = false;
  const tunnels = new Tunnels(host.accept, frameTimeoutMs);
  server.on('request', (request, response) => {
    if (!admitRequest(request, response)) return;
    metrics.httpRequestCount += 1;
    const { socket, method, url = '' } = request;
    const verb = tunnelVerbOf(request);
    if (method === 'POST' || !PROBE.test(url)) {
      const end = connectionLimit.beginRequest(socket, verb === undefined);
      if (end === undefined) {
        const refusal = connectionLimit.refusal();
        host.warn(remoteAddress(socket), `Refused a request: ${refusal.message}`);
        return sayUnavailable(response, refusal);
      }
      response.once('close', end);
    }
    if (verb) return tunnels.handle(verb, request, response);
    if (isStopping) return void response.writeHead(503, { connection: 'close' }).end();
    loadApp()
      .then(({ handle }) => handle(request, response))
      .catch((error) => {
        const refusal = refusalOf(error, logger);
        if (response.headersSent) response.destroy();
        else sayUnavailable(response, refusal);
      });
  });
  const listener = await listen(server, 'http', { ...config.http, logger, connectionLimit });
  // A failure is the first request's to report.
  if (inspectMachine().openFileLimit < MIN_LAZY_OPEN_FILES) await loadApp().catch(() => {});
  return {
    ...listener,
    close() {
      if (server.listening) listener.stop();
      listener.close();
    },
    async stop() {
      isStopping = true;
      // A tunnel needs further requests to fetch its last replies.
      if (tunnels.isEmpty) listener.stop();
      await app?.then(
        ({ close }) => close(),
        () => {},
      );
    },
  };
}
