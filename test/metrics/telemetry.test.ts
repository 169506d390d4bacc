import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { resolveConfig } from '../../dist/config/index.js';
import { ExportQueue } from '../../dist/metrics/telemetry/export-queue.js';
import { traceRequests } from '../../dist/metrics/telemetry/tracing.js';
import { ROOT, spawnBroker, startTestBroker } from '../support/broker.js';
import { FIRST_PARTITION, openWithTopic } from '../support/topic.js';
import { sampleOf } from './support.js';

const eventually = (read) => expect.poll(read, { timeout: 30_000 });
const flat = ({ attributes }) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

/** Takes OTLP as JSON. With `status` undefined, it answers nothing. */
async function startCollector() {
  const collector = { status: 200, answer: {}, retryAfter: '6', logs: [], spans: [], requests: [] };
  const server = createServer(async (request, response) => {
    const body = await json(request);
    const [{ resource, scopeLogs, scopeSpans }] = body.resourceLogs ?? body.resourceSpans;
    collector.requests.push({ url: request.url, key: request.headers['api-key'], resource: flat(resource) });
    if (collector.status === undefined) return;
    if (collector.status === 200) {
      collector.logs.push(...(scopeLogs?.[0].logRecords ?? []));
      collector.spans.push(...(scopeSpans?.[0].spans ?? []));
    }
    response
      .writeHead(collector.status, {
        'content-type': 'application/json',
        'retry-after': collector.retryAfter,
      })
      .end(JSON.stringify(collector.answer));
  });
  const listen = (port) => once(server.listen(port, '127.0.0.1'), 'listening');
  const stop = () => server.close().closeAllConnections();
  await listen(0);
  onTestFinished(stop);
  const { port } = server.address();
  return Object.assign(collector, {
    endpoint: `http://127.0.0.1:${port}`,
    stop,
    restart: () => listen(port),
  });
}

async function startObserved(collector, env = {}) {
  const broker = await spawnBroker({
    shards: 1,
    env: {
      GALGO_TELEMETRY_ENDPOINT: `${collector.endpoint}/`,
      GALGO_TELEMETRY_TRACE_ONE_IN: '1',
      OTEL_EXPORTER_OTLP_HEADERS: 'api-key=open-sesame',
      ...env,
    },
  });
  return broker;
}

test('logs and spans reach the collector, outlast its outages, and hold no secret', async () => {
  const collector = await startCollector();
  const broker = await startObserved(collector, { GALGO_ROOT_USERNAME: '', GALGO_ROOT_PASSWORD: '' });
  const password = readFileSync(join(broker.path, 'root-password'), 'utf8').trim();
  const connection = await openWithTopic({ url: `galgo://iggy:${password}@${broker.address}` });
  const spans = (name) => collector.spans.filter((span) => span.name === name);
  const sentFrom = BigInt(Date.now()) * 1_000_000n;
  await connection.send(FIRST_PARTITION, ['private words', 'b']);
  await expect(connection.deleteStream('missing')).rejects.toThrow('missing');
  const stopWaiting = new AbortController();
  const held = connection.poll({
    ...FIRST_PARTITION,
    from: { offset: 2 },
    waitMs: 600_000,
    stopWaiting: stopWaiting.signal,
  });
  await eventually(() => spans('deleteStream')).toMatchObject([{ status: { code: 2 } }]);
  stopWaiting.abort();
  expect((await held).count).toBe(0);

  const [send] = spans('send');
  expect(flat(send)).toMatchObject({
    'galgo.stream': 's',
    'messaging.destination.name': 't',
    'messaging.batch.message_count': 2,
  });
  expect(BigInt(send.startTimeUnixNano)).toBeGreaterThanOrEqual(sentFrom);
  expect(BigInt(send.endTimeUnixNano)).toBeGreaterThan(BigInt(send.startTimeUnixNano));
  const logged = (text) => collector.logs.find(({ body }) => body.stringValue.startsWith(text));
  await eventually(() => logged('Galgo is ready')).toMatchObject({ severityText: 'INFO', severityNumber: 9 });
  expect(flat(logged('Galgo is ready'))).toMatchObject({ tcp: broker.address, shards: 1 });
  for (const url of ['/v1/logs', '/v1/traces']) {
    const resource = expect.objectContaining({ 'service.name': 'galgo' });
    expect(collector.requests).toContainEqual({ url, key: 'open-sesame', resource });
  }

  const complaints = () =>
    broker.logs.filter(({ msg }) => msg.startsWith('Cannot send traces')).map(({ msg }) => msg);
  const outages = [
    [() => Object.assign(collector, { status: 503 }), () => Object.assign(collector, { status: 200 })],
    [collector.stop, collector.restart],
  ];
  for (const [index, [begin, end]] of outages.entries()) {
    begin();
    await connection.send(FIRST_PARTITION, ['during an outage']);
    await eventually(complaints).toHaveLength(index + 1);
    await end();
    await eventually(() => spans('send')).toHaveLength(index + 2);
    await eventually(() => broker.logs.filter(({ msg }) => msg.startsWith('Sending traces'))).toHaveLength(
      index + 1,
    );
  }
  expect(complaints()[1]).toContain('ECONNREFUSED');
  expect(
    sampleOf(
      await connection.inspect('metrics.prometheus'),
      'galgo_telemetry_dropped_total{signal="traces"}',
    ),
  ).toBe(0);

  expect(await broker.stop()).toBe(0);
  expect(logged('Stopping')).toBeDefined();
  expect(JSON.stringify(broker.logs)).toContain(password);
  expect(JSON.stringify(collector)).not.toMatch(new RegExp(`${password}|private words`));
});

test('what a collector rejects of a batch is counted as dropped, logged, and not sent again', async () => {
  const collector = await startCollector();
  collector.answer = { partialSuccess: { rejectedSpans: '1', errorMessage: 'too old' } };
  const broker = await startObserved(collector);
  const connection = await openWithTopic(broker);
  const count = async (what, signal) =>
    sampleOf(
      await connection.inspect('metrics.prometheus'),
      `galgo_telemetry_${what}_total{signal="${signal}"}`,
    );
  await eventually(() =>
    broker.logs
      .filter(({ reason }) => reason === 'too old')
      .map(({ msg }) => msg)
      .sort(),
  ).toEqual([expect.stringMatching(/rejected 1 of \d+ traces/), expect.stringMatching(/warns of logs/)]);
  expect(await count('dropped', 'traces')).toBeGreaterThan(0);
  expect(await count('exported', 'traces')).toBeGreaterThan(0);
  expect(await count('dropped', 'logs')).toBe(0);
  expect(collector.spans.filter(({ name }) => name === 'createTopic')).toHaveLength(1);
});

test('a collector that asks for a long pause gets no request meanwhile', async () => {
  const collector = Object.assign(await startCollector(), { status: 429, retryAfter: '600' });
  const broker = await startObserved(collector);
  const requestsFor = (signal) => collector.requests.filter(({ url }) => url.endsWith(signal)).length;
  await eventually(() => broker.logs.map(({ msg }) => msg).join()).toMatch(/Cannot send logs .* HTTP 429/);
  collector.status = 200;
  // Each batch of spans waits as long as the logs would without the pause.
  const connection = await openWithTopic(broker);
  for (const count of [1, 2]) {
    await connection.ping();
    await eventually(() => requestsFor('traces')).toBeGreaterThanOrEqual(count);
  }
  expect(requestsFor('logs')).toBe(1);
});

test('the log says that what a collector refuses for good is dropped', async () => {
  const broker = await startObserved(Object.assign(await startCollector(), { status: 401 }));
  await eventually(() => broker.logs.map(({ msg }) => msg).join()).toMatch(
    /Cannot send logs \S+ \S+, and dropped them/,
  );
});

test('a collector that never answers does not keep the broker from stopping', async () => {
  const collector = Object.assign(await startCollector(), { status: undefined });
  const broker = await startObserved(collector, { GALGO_TELEMETRY_TRACES: 'false' });
  await openWithTopic(broker);
  await eventually(() => collector.requests.length).toBe(1);
  expect(await broker.stop()).toBe(0);
  expect(new Set(collector.requests.map(({ url }) => url))).toEqual(new Set(['/v1/logs']));
});

test('a full queue drops what is new, and sends the rest in order', async () => {
  const sent = [];
  const queue = new ExportQueue(async (batch) => void sent.push(...batch));
  const items = Array.from({ length: 3000 }, (_, index) => String(index).padEnd(1024));
  for (const item of ['x'.repeat(300_000), ...items]) queue.add(item);
  expect(queue).toMatchObject({ queuedBytes: 2 * 1024 * 1024, droppedCount: 953 });
  await queue.close();
  expect(sent).toEqual(items.slice(0, 2048));
  expect(queue).toMatchObject({ queuedBytes: 0, exportedCount: 2048 });
});

test('a batch that the collector finds malformed is not sent again', async () => {
  const queue = new ExportQueue(async () => ({ reason: 'HTTP 400', isFinal: true }));
  queue.add('line');
  await queue.close();
  expect(queue).toMatchObject({ queuedBytes: 0, droppedCount: 1, exportedCount: 0 });
});

test('only the sampled share of requests is traced, and all are answered', () => {
  const service = { connect: () => ({ run: (_, call) => call.succeed('pong') }) };
  const [report, succeed] = [vi.fn(), vi.fn()];
  expect(traceRequests(service, resolveConfig({}), report)).toBe(service);
  const config = resolveConfig({ telemetry: { endpoint: 'http://127.0.0.1:4318', trace_one_in: 10 } });
  const client = traceRequests(service, config, report).connect({});
  const random = vi.spyOn(Math, 'random');
  onTestFinished(() => random.mockRestore());
  for (let draw = 0; draw < 100; draw++) {
    random.mockReturnValue((draw + 0.5) / 100);
    client.run({ kind: 'ping' }, { succeed });
  }
  expect([report.mock.calls.length, succeed.mock.calls.length]).toEqual([10, 100]);
});

test.each(['localhost:4318', 'grpc://localhost:4317', 'http://', 'http://localhost/?a=b'])(
  '%s is refused as an endpoint',
  (endpoint) => {
    expect(() => resolveConfig({ telemetry: { endpoint } })).toThrow(/telemetry\.endpoint.*OTLP\/HTTP/s);
  },
);

test("the requests of every acceptor's clients are traced, and those over HTTP", async () => {
  const collector = await startCollector();
  const broker = await startTestBroker({
    acceptors: { count: 3 },
    http: {},
    telemetry: { endpoint: collector.endpoint, trace_one_in: 1 },
  });
  const names = ['a', 'b', 'c', 'd', 'e', 'f'];
  await openWithTopic(broker);
  for (const name of names) {
    const client = await connect(broker.url);
    onTestFinished(() => client.close());
    await client.createTopic('s', name, { partitionCount: 1 });
    await client.send({ stream: 's', topic: name }, ['x']);
  }
  expect(broker.acceptorLoads().filter(({ connectionCount }) => connectionCount > 1)).toHaveLength(3);

  const api = `http://127.0.0.1:${broker.http.port}`;
  const headers = { 'content-type': 'application/json' };
  const login = await fetch(`${api}/users/login`, { method: 'POST', headers, body: JSON.stringify(ROOT) });
  const authorization = `Bearer ${(await login.json()).access_token.token}`;
  expect((await fetch(`${api}/streams/s`, { headers: { authorization } })).status).toBe(200);

  const traced = (name, key) =>
    collector.spans.filter((span) => span.name === name).map((span) => flat(span)[key]);
  await eventually(() => traced('send', 'messaging.destination.name').sort()).toEqual(names);
  await eventually(() => traced('getStream', 'galgo.transport')).toContain('http');
  // A command that an acceptor passes to the coordinator is one request, not two.
  expect(traced('createTopic', 'galgo.transport')).toHaveLength(1 + names.length);
});
