import { metricSourcesOf } from '../../metrics/sources.js';
import { type Listener, type ListenerOptions, listen } from '../listener.js';
import { certifiedUserOf, createWebServer, type Security } from '../tls-server.js';
import type { HttpHost } from './host.js';
import type { HttpApp } from './index.js';
import { Tunnels } from './tunnels.js';

/** Longer than that of the usual proxies and pools, which would otherwise reuse a connection as it closes. */
const KEEP_ALIVE_MS = 95_000;

/** Binds the port now, and loads the API at the first request, so that an unused one costs next to nothing. */
export async function listenHttp(
  host: Omit<HttpHost, 'certifiedUser'> & Pick<ListenerOptions, 'accept'>,
  trust: Security['trust'],
): Promise<Listener> {
  const { config, logger } = host;
  const { frameTimeoutMs } = config.limits;
  const server = Object.assign(await createWebServer({ trust, limits: config.limits }), {
    requestTimeout: frameTimeoutMs,
    headersTimeout: frameTimeoutMs,
    keepAliveTimeout: KEEP_ALIVE_MS,
    connectionsCheckingInterval: Math.min(1000, frameTimeoutMs),
  });
  let app: Promise<HttpApp> | undefined;
  let isStopping = false;
  const metrics = metricSourcesOf(host.service);
  const tunnels = new Tunnels(host.accept, frameTimeoutMs);
  server.on('request', (request, response) => {
    metrics.httpRequestCount += 1;
    if (tunnels.handle(request, response)) return;
    if (isStopping) return void response.writeHead(503, { connection: 'close' }).end();
    app ??= import('./index.js').then(({ openHttp }) =>
      openHttp({ ...host, certifiedUser: certifiedUserOf }),
    );
    app
      .then(({ handle }) => handle(request, response))
      .catch((error) => {
        logger.error({ err: error }, 'Cannot serve HTTP.');
        response.destroy();
      });
  });
  const listener = await listen(server, 'http', { ...config.http, logger });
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
