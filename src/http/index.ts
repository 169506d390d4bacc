import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify';
import { SMALL_SHARE_BYTES } from '../net/buffer-budget.js';
import { remoteAddress } from '../net/listener.js';
import { BrokerError } from '../protocol/errors.js';
import { readBody } from './body.js';
import { Converter } from './converter.js';
import { type Api, Exchange } from './exchange.js';
import { failure, httpStatusOf, refusalOf } from './failures.js';
import type { HttpHost } from './host.js';
import { JSON_TYPE, pageOf, type Route, statusOf } from './route.js';
import { routes } from './routes/table.js';
import type { Sessions } from './sessions.js';

/** A body without messages is parsed on the broker's thread. */
const MAX_COMMAND_BYTES = 256 * 1024;
const SWEEP_MS = 500;
const DRAIN_MS = 5000;

export interface HttpApp {
  handle(request: IncomingMessage, response: ServerResponse): void;
  /** Ends event streams, and answers what is under way. */
  close(): Promise<void>;
}

function bearerToken(route: Route, request: FastifyRequest): string | undefined {
  const inHeader = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? '')?.[1];
  const inQuery = route.query?.shape.access_token && (request.query as Record<string, unknown>).access_token;
  return inHeader ?? (typeof inQuery === 'string' ? inQuery : undefined);
}

function maxBodyBytes(route: Route, { limits, config }: Api): number {
  if (route.isPublic) return limits.maxBytesBeforeLogin;
  return Math.min(config.http.maxRequestBytes, route.messageBodies ? Infinity : MAX_COMMAND_BYTES);
}

function addRoute(
  app: FastifyInstance,
  route: Route,
  api: Api,
  exchangeOf: (request: FastifyRequest) => Exchange,
) {
  const bodyLimit = maxBodyBytes(route, api);
  const hasCors = api.config.http.corsOrigins.length > 0;
  app.route({
    method: route.method,
    url: route.path,
    // Probes and monitors often ask with HEAD.
    exposeHeadRoute: route.isPublic === true,
    async onRequest(request) {
      if (!route.isPublic) await exchangeOf(request).authenticate(bearerToken(route, request), route);
    },
    async handler(request, reply) {
      const exchange = exchangeOf(request);
      // A reply that writes its own head needs the CORS headers too.
      if (hasCors)
        for (const [name, value] of Object.entries(reply.getHeaders()))
          reply.raw.setHeader(name, value ?? '');
      const { params, query } = request;
      const raw = {
        params,
        query,
        readBody: (maxBytes = bodyLimit) => readBody(exchange, Math.min(maxBytes, bodyLimit)),
      };
      const { status = statusOf(route), headers = {}, body } = pageOf(await route.handle(exchange, raw));
      reply.raw.setTimeout(api.limits.frameTimeoutMs);
      if (reply.raw.headersSent) return reply.hijack();
      const type = route.reply?.type ?? JSON_TYPE;
      // A public route's large replies are shared by all who ask.
      if (!route.isPublic && body !== undefined && body.length > SMALL_SHARE_BYTES) {
        const head = { 'content-type': type, ...headers, 'content-length': Buffer.byteLength(body) };
        reply.hijack().raw.writeHead(status, head);
        return exchange.write(body).then(
          () => void reply.raw.end(),
          () => void reply.raw.destroy(),
        );
      }
      if (body !== undefined) reply.type(type);
      if (!route.isPublic) exchange.share.resize(body?.length ?? 0);
      return reply.code(status).headers(headers).send(body);
    },
  });
}

export async function openHttp(host: HttpHost, sessions: Sessions): Promise<HttpApp> {
  const { logger } = host;
  const { http: settings, limits } = host.config;
  const stopper = new AbortController();
  const stopping = stopper.signal;
  const api: Api = {
    ...host,
    limits,
    sessions,
    converter: new Converter(),
    stopping,
  };
  const refuse = (error: unknown, request: FastifyRequest, reply: FastifyReply) => {
    const refusal = refusalOf(
      request.raw.errored ? new BrokerError('staleClient', 'The client left.') : error,
      logger,
    );
    const status = httpStatusOf(refusal);
    if (status === 401) reply.header('www-authenticate', 'Bearer');
    reply.raw.setTimeout(limits.frameTimeoutMs);
    reply.code(status).type(JSON_TYPE).send(failure.write(refusal));
  };

  // HEAD is for public routes only: a poll can commit, and an event stream never ends.
  const app = Fastify({
    exposeHeadRoutes: false,
    frameworkErrors: refuse,
    routerOptions: { maxParamLength: 1024 },
  });
  if (settings.corsOrigins.length > 0) {
    const origin = settings.corsOrigins.includes('*') ? '*' : [...settings.corsOrigins];
    await app.register((await import('@fastify/cors')).default, {
      origin,
      methods: ['GET', 'POST', 'PUT', 'DELETE'],
    });
  }
  app.removeAllContentTypeParsers();
  // A route reads its body itself, once the rights are checked.
  app.addContentTypeParser('*', (_request, _payload, done) => done(null));
  app.setErrorHandler(refuse);
  app.setNotFoundHandler(() => {
    throw new BrokerError('resourceNotFound', 'There is no such route. /openapi.json lists them.');
  });
  const exchanges = new WeakMap<IncomingMessage, Exchange>();
  for (const route of routes) {
    const isPublic = route.isPublic || route.isPublicIf?.(host.config);
    addRoute(app, { ...route, isPublic }, api, (request) => exchanges.get(request.raw) as Exchange);
  }
  await app.ready();

  // By socket, since a pipelined request hears nothing when its connection closes.
  const underWay = new Map<Socket, Set<Exchange>>();
  const underWayOn = (socket: Socket) => {
    const known = underWay.get(socket);
    if (known) return known;
    const open = new Set<Exchange>();
    underWay.set(socket, open);
    socket.once('close', () => {
      underWay.delete(socket);
      for (const exchange of open) exchange.end();
    });
    return open;
  };
  const allUnderWay = () => [...underWay.values()].flatMap((open) => [...open]);
  const sweeper = setInterval(() => {
    for (const exchange of allUnderWay()) {
      if (!exchange.sweep(SWEEP_MS) || !host.buffers.isShort) continue;
      const { socket } = exchange.request;
      host.warn(
        remoteAddress(socket),
        'Closing a connection: A request stalled while other clients waited for memory.',
      );
      socket.destroy();
    }
  }, SWEEP_MS).unref();

  return {
    handle(request, response) {
      const { socket } = request;
      if (socket.destroyed) return;
      const open = underWayOn(socket);
      const exchange = new Exchange(api, request, response);
      exchanges.set(request, exchange);
      open.add(exchange);
      response.once('close', () => {
        open.delete(exchange);
        exchange.end();
      });
      response.setHeader('cache-control', 'no-store').setHeader('x-content-type-options', 'nosniff');
      if (response.socket !== null) return void app.routing(request, response);
      // Pipelined requests take turns. Otherwise a small send would overtake a large one, and replies that
      // cannot leave yet would hold the budget for which the request ahead of them waits.
      response.once('socket', () => {
        socket.setTimeout(0); // The last reply's.
        app.routing(request, response);
      });
    },
    async close() {
      stopper.abort();
      for (const exchange of allUnderWay()) exchange.hurry();
      const deadlineMs = performance.now() + DRAIN_MS;
      while (allUnderWay().length > 0 && performance.now() < deadlineMs) await sleep(10);
      for (const socket of underWay.keys()) socket.destroy();
      clearInterval(sweeper);
      await api.converter.close();
    },
  };
}
