import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import asc from 'assemblyscript/asc';
import { parse as parseToml } from 'smol-toml';
import { expect, test } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { startTestBroker } from '../support/broker.js';
import {
  connectorsFile,
  drain,
  eventually,
  example,
  messagesOf,
  openBuiltIn,
  send,
  serve,
  spawnConnectors,
  statusOf,
} from './support.js';

const startBroker = (settings = {}) => startTestBroker({ shards: { count: 1 }, ...settings });

const reasonsIn = async (client, stream, topic) =>
  (await messagesOf(client, stream, topic)).map(
    ({ payload, headers }) => `${payload}: ${headers['galgo-error']}`,
  );

test('a second runner stands by, and goes on from the stored position when the first is killed', async () => {
  const broker = await startBroker({ http: {} });
  await using client = await connect(broker.url);
  const document = parseToml(readFileSync(example('files.toml'), 'utf8'));
  const file = connectorsFile(document, { 'orders.ndjson': readFileSync(example('orders.ndjson')) });
  const first = spawnConnectors(broker, ['run', file]);
  await eventually(() =>
    expect(first.stdout).toBe(
      '{"id":1,"total":250.00,"buyer":"Zoë","size":"large"}\n{"id":9007199254740993,"total":100,"buyer":"Ann","size":"large"}\n',
    ),
  );
  const second = spawnConnectors(broker, ['run', file]);
  const statesOf = async (name) => (await statusOf(client, name)).map(({ state }) => state).sort();
  await eventually(async () => expect(await statesOf('orders')).toEqual(['running', 'standby']));

  const status = spawnConnectors(broker, ['status']);
  await status.exited;
  expect(status.stdout).toMatch(
    new RegExp(`^orders +source +file +shop/orders +\\S+:${first.pid} +running +3 +0 +0 +0 bytes`, 'm'),
  );
  const base = `http://127.0.0.1:${broker.http.port}`;
  const login = {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: '{"username":"iggy","password":"iggy"}',
  };
  const { access_token } = await (await fetch(`${base}/users/login`, login)).json();
  const metrics = await fetch(`${base}/metrics`, {
    headers: { authorization: `Bearer ${access_token.token}` },
  });
  expect(await metrics.text()).toMatch(
    /^galgo_connector_lag\{connector="orders",kind="source",runner=".+",unit="bytes"\} 0$/m,
  );

  await first.end('SIGKILL');
  appendFileSync(join(dirname(file), 'orders.ndjson'), '{"total":500,"note":"\u009b2J\u202e"}\n');
  await eventually(() =>
    expect(second.stdout).toBe('{"total":500,"note":"\\u009b2J\\u202e","size":"large"}\n'),
  );
  expect(await messagesOf(client, 'shop', 'orders')).toHaveLength(4);
  expect(await second.end('SIGINT')).toBe(0);
  expect(await statesOf('orders')).toContain('stopped');
});

test('the example plugin runs beside the broker, as the user that the settings name', async () => {
  const broker = await startBroker({ connectors: { file: example('plugin.toml'), user: 'courier' } });
  await using client = await connect(broker.url);
  const refused = [{ state: 'retrying', error: expect.stringMatching(/unknown or inactive/) }];
  await eventually(async () => expect(await statusOf(client, 'counter')).toMatchObject(refused));
  await client.createUser({
    username: 'courier',
    password: 'courier',
    permissions: { global: { manageStreams: true } },
  });
  await eventually(async () =>
    expect(await reasonsIn(client, 'demo', 'squares.dead')).toEqual(['{"count":2}: Two is unlucky.']),
  );
  const said = () => broker.logs.filter(({ msg }) => msg.includes('squared')).map(({ msg }) => msg);
  await eventually(() => expect(said()).toEqual(['1 squared is 1', '3 squared is 9']));
});

test('a plugin that cannot load, throws, exits, blocks, hangs, leaks or kills its process is restarted, and loses nothing', async () => {
  const plugin = `
    import { appendFileSync, readFileSync } from 'node:fs';
    const kept = [];
    const never = new Promise(() => {});
    const faults = [
      () => { throw 'a string'; },
      () => never,
      () => { setImmediate(() => { throw new Error('uncaught'); }); return never; },
      () => process.exit(3),
      () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0),
      () => { for (let i = 0; i < 20; i++) kept.push(Buffer.alloc(2 ** 23)); return never; },
      () => process.kill(process.pid, 'SIGKILL'),
    ];
    export default { sink: (_, { directory }) => ({ write(records) {
      appendFileSync(directory + '/tries', 'x');
      const fault = faults[readFileSync(directory + '/tries').length - 1];
      return fault ? fault() : console.log('wrote', records[0].value);
    } }) };`;
  const limits = { timeout: '2s', memory_limit: '128 MiB', retry_delay: '1ms' };
  const file = connectorsFile(
    { sinks: { wild: { plugin: './wild.mjs', stream: 's', topic: 't', ...limits } } },
    { 'wild.mjs': "import 'galgo/connectors';" },
  );
  const broker = await startBroker({ connectors: { file } });
  await using client = await connect(broker.url);
  await send(client, '7');
  const said = () => broker.logs.map(({ msg }) => msg);
  await eventually(() => expect(said().join()).toMatch(/Cannot load .\/wild.mjs: .*npm install galgo/));
  writeFileSync(join(dirname(file), 'wild.mjs'), plugin);
  await eventually(() => expect(said()).toContain('wrote 7'));
  expect(said()).toEqual(
    expect.arrayContaining([
      'Will try again: a string',
      'Will try again: Writing took longer than timeout, 2s.',
      'Will restart: It threw: uncaught',
      'Will restart: It exited with code 3.',
      'Will restart: It blocked its thread for longer than 2s.',
      'Will restart: It needed more than memory_limit, 128 MiB.',
      "Will restart: The connectors' process ended (SIGKILL).",
    ]),
  );
  expect(await client.getTopic('s', 'wild.dead')).toBeUndefined();
});

test('the HTTP sink waits out an outage, gives up only what is refused, and shows no secret', async () => {
  const outages = [503, 401, 302];
  const received = [];
  const address = await serve(({ headers }, body) => {
    if (outages.length > 0) return [outages.shift(), `\x1b[2J ${headers['x-key']}`];
    if (body.includes('bad')) return [422, `refused for ${headers['x-key']}`];
    received.push([headers.authorization, body]);
    return [204];
  });
  const options = { url: `http://ann:p%40ssword@${address}/hook`, headers: { 'x-key': `\${HOOK_KEY}` } };
  const file = connectorsFile({
    sinks: { hook: { plugin: 'http', stream: 's', topic: 't', retry_delay: '1ms', options } },
  });
  const broker = await startBroker();
  await using client = await connect(broker.url);
  await send(client, '1', '"bad"', '3');
  const runner = spawnConnectors(broker, ['run', file], { HOOK_KEY: 'hunter2' });
  await eventually(async () =>
    expect(await statusOf(client, 'hook')).toMatchObject([{ delivered: 2, deadLettered: 1, retries: 3 }]),
  );
  const login = `Basic ${btoa('ann:p@ssword')}`;
  expect(received).toEqual([
    [login, '1\n'],
    [login, '3\n'],
  ]);
  expect(await reasonsIn(client, 's', 'hook.dead')).toEqual([
    `"bad": http://${address} answered 422: refused for ***`,
  ]);
  expect(runner.stderr).toContain('answered 503: \\u001b[2J ***');
  expect(runner.stderr).not.toMatch(/hunter2|ssword/);
});

test.each([
  ['array', 'json', [{ id: 1 }, 2], 'application/json [{"id":1},2]'],
  ['single', 'bytes', [Buffer.from('raw')], 'application/octet-stream raw'],
  ['ndjson', 'bytes', [Buffer.of(97, 255)], 'application/octet-stream a\uFFFD\n'],
  ['ndjson', 'text', ['a', 'b'], 'text/plain; charset=utf-8 a\nb\n'],
])('the HTTP sink sends a body of %s in %s', async (body, format, values, expected) => {
  const seen = [];
  const address = await serve(({ method, headers }, text) => {
    seen.push(`${method} ${headers['content-type']} ${text}`);
    return [200];
  });
  const sink = await openBuiltIn(
    'sink',
    'http',
    { url: `http://${address}`, method: 'PUT', body },
    { format },
  );
  await sink.write(values.map((value) => ({ value })));
  expect(seen).toEqual([`PUT ${expected}`]);
});

test.each([
  ['application/x-ndjson; charset=windows-1252', ['a', 'é€', 'b'], 0],
  ['application/x-ndjson', ['a', 'b'], 1],
])('the HTTP source gets past a line that is not UTF-8, in %s', async (type, expected, rejectedCount) => {
  const body = Buffer.from('"a"\r\n"\xe9\x80"\r\n"b"\r\n', 'latin1');
  const address = await serve(() => [200, body, { 'content-type': type }]);
  const { values, rejected } = await drain(await openBuiltIn('source', 'http', { url: `http://${address}` }));
  expect([values, rejected.length]).toEqual([expected, rejectedCount]);
});

test('the HTTP source pages by its cursor, also after a restart', async () => {
  const items = [{ id: 1 }, { id: 2 }, { id: 3 }];
  const address = await serve(({ url }) => {
    const after = Number(new URL(url, 'http://host').searchParams.get('after'));
    return [200, JSON.stringify({ data: items.slice(after, after + 2) })];
  });
  const options = { url: `http://${address}/`, records_field: 'data', cursor_field: 'id' };
  const { values, position } = await drain(await openBuiltIn('source', 'http', options));
  expect(values).toEqual(items);
  items.push({ id: 4 });
  expect((await drain(await openBuiltIn('source', 'http', options, { position }))).values).toEqual([
    { id: 4 },
  ]);
});

test('a WebAssembly transform that spins, traps or grows costs only that record', async () => {
  const faults = `
    if (input[0] == 0x31) while (true) {}
    if (input[0] == 0x32) unreachable();
    if (input[0] == 0x33) while (true) if (memory.grow(1) < 0) assert(memory.size() != 16);
    if (input[0] == 0x34) return -1;
    if (input[0] == 0x35) return 0;
    if (input[0] == 0x36) return (u64(0x7fff0000) << 32) | 1;`;
  const source = readFileSync(example('mask-digits.ts'), 'utf8').replace(
    'let isInString',
    `${faults}\nlet isInString`,
  );
  const { binary, stderr } = await asc.compileString(source);
  expect(binary, String(stderr)).toBeDefined();
  const transforms = [{ plugin: 'wasm', path: 'mask.wasm', max_memory: '1 MiB' }];
  const masked = { plugin: 'file', stream: 's', topic: 't', options: { path: 'out' }, transforms };
  const file = connectorsFile({ sinks: { masked } }, { 'mask.wasm': binary });
  await using client = await connect((await startBroker({ connectors: { file } })).url);
  await send(client, '{"card":"42"}', ...'123456', '["\\u0007 7",7]');
  await eventually(async () =>
    expect(await statusOf(client, 'masked')).toMatchObject([{ deadLettered: 5, filtered: 1, restarts: 0 }]),
  );
  expect(readFileSync(join(dirname(file), 'out'), 'utf8')).toBe('{"card":"**"}\n["\\u0007 *",7]\n');
  expect(await reasonsIn(client, 's', 'masked.dead')).toEqual(
    [/^1: .*longer than 1s/, /^2: .*unreachable/, /^3: .*aborted/, /^4: .*rejected/, /^6: .*failed/].map(
      (cause) => expect.stringMatching(cause),
    ),
  );
});

test('records with the same long key share a partition', async () => {
  const source = { plugin: 'file', stream: 's', topic: 't', key_field: 'url', partitions: 3, batch_size: 1 };
  const file = connectorsFile(
    { sources: { visits: { ...source, options: { path: 'in' } } } },
    { in: `{"url":"${'é'.repeat(200)}"}\n`.repeat(3) },
  );
  await using client = await connect((await startBroker({ connectors: { file } })).url);
  await eventually(async () => expect(await statusOf(client, 'visits')).toMatchObject([{ lag: 0 }]));
  const { partitions } = await client.getTopic('s', 't');
  expect(partitions.map(({ messageCount }) => messageCount).sort()).toEqual([0, 0, 3]);
});

test.each([
  ['5n', /must be JSON/],
  ["'x'.repeat(70_000)", /64 KiB/],
])('a batch whose position is %s is not delivered again and again', async (position, reason) => {
  const file = connectorsFile(
    { sources: { odd: { plugin: './odd.mjs', stream: 's', topic: 't' } } },
    {
      'odd.mjs': `export const source = () => ({ read: () => ({ records: [{ value: 1 }], position: ${position} }) });`,
    },
  );
  await using client = await connect((await startBroker({ connectors: { file } })).url);
  const refused = { state: 'retrying', error: expect.stringMatching(reason) };
  await eventually(async () => expect(await statusOf(client, 'odd')).toMatchObject([refused]));
  expect(await messagesOf(client, 's', 't')).toEqual([]);
});
