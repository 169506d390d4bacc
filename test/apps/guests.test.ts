import { copyFileSync, cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ABI_MODULE } from '../../dist/apps/abi.js';
import { buildApp } from '../../dist/apps/build.js';
import { QUIC_ADDON_PATH } from '../../dist/base/quic-addon.js';
import { connect } from '../../dist/client/index.js';
import { generate } from '../../dist/core/certs/directory.js';
import { commandLine } from '../cli/support.js';
import { spawnBroker, startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { appsOf, assemble, sharedApps } from './support.js';

const apps = sharedApps({ spin_timeout: '2s', max_memory: '16 MiB' });
const CHANNELS = 'log,channel-lifecycle,channel-read,channel-write';
const probe = (...spec) => apps.run('probe.wasm', ...spec);
const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 25 });
const textsOf = async (client, stream, topic) =>
  [...(await client.poll({ stream, topic, from: 'first', count: 10_000 }))].map(({ payload }) =>
    String(payload),
  );

beforeAll(async () => {
  const examples = ['filter', 'replier', 'http-echo', 'meet'].map((name) => `../../examples/apps/${name}`);
  for (const source of [...examples, 'guests/probe']) {
    const module = await buildApp(fileURLToPath(new URL(`${source}.ts`, import.meta.url)), {
      optimize: false,
    });
    apps.put(`${source.split('/').at(-1)}.wasm`, module);
  }
}, 180_000);

describe('the examples', () => {
  test('the filter starts with the broker, resumes after a stop, and loses nothing to a kill', async () => {
    const spec =
      'path=filter.wasm;capabilities=topic-read:dev/in,topic-write:dev/out;args=dev/in,dev/out,keep';
    const env = { GALGO_WORK_DIR: apps.workDirectory, GALGO_APPS_MODULES: spec };
    const path = scratchDirectory();
    const kept = [];
    for (const ending of ['close', 'kill', 'close']) {
      const broker =
        ending === 'kill'
          ? await spawnBroker({ path, env, shards: 1 })
          : await startTestBroker({
              system: { path },
              shards: { count: 1 },
              apps: { work_dir: apps.workDirectory, modules: [spec] },
            });
      const client = await connect({ url: broker.url, reconnect: false });
      const texts = Array.from(
        { length: 600 },
        (_, index) => `${kept.length + index} ${index % 3 ? 'drop' : 'keep'}`,
      );
      kept.push(...texts.filter((text) => text.endsWith('keep')));
      await eventually(() => client.send({ stream: 'dev', topic: 'in' }, texts));
      await eventually(async () => {
        const found = await textsOf(client, 'dev', 'out');
        expect(kept.length === 600 ? [...new Set(found)] : found).toEqual(kept);
      });
      await client.close();
      await broker[ending]();
    }
  });

  test('the filter sees inside compressed messages, and passes on their headers', async () => {
    const producer = await apps.client.publisher('/zip/in', { compression: 'gzip' });
    const subscriber = await apps.client.subscriber('/zip/out');
    const app = await apps.start('filter.wasm', 'start', 'topic-read:zip/*,topic-write:zip/out', [
      'zip/in',
      'zip/out',
      'keep',
    ]);
    await producer.send('drop '.repeat(500));
    await producer.send('keep '.repeat(500), { headers: { size: 3 } });
    const { value } = await subscriber[Symbol.asyncIterator]().next();
    expect([String(value.value), value.headers]).toEqual(['keep '.repeat(500), { size: 3 }]);
    expect(await apps.stop(app)).toMatchObject({ state: 'stopped', exitCode: 0 });
  });

  test('a reader that retention has overtaken says so in its log, and goes on', async () => {
    const { client } = apps;
    const input = { stream: 'gap', topic: 'in', partitionId: 0 };
    await client.createStream('gap');
    await client.createTopic('gap', 'in', { options: { segment_size: '1 MiB' } });
    await client.send(input, ['read', 'x'.repeat(600_000), 'y'.repeat(600_000)]);
    await client.storeOffset({ ...input, consumer: 'keep to gap/out' }, 0);
    await client.send(input, ['keep']);
    await client.flush(input);
    await client.deleteSegments(input, 1);
    const rights = 'topic-read:gap/in,topic-write:gap/out';
    const app = await apps.start('filter.wasm', 'start', rights, ['gap/in', 'gap/out', 'keep']);
    await eventually(async () => expect(await textsOf(client, 'gap', 'out')).toEqual(['keep']));
    await apps.stop(app);
    expect((await apps.follow(app)).records.map(({ message }) => message)).toContain(
      '/gap/in: Offsets 1 to 2 of partition 0 were deleted before they were read.',
    );
  });

  test('the filter finds its word at any place, in a topic that takes several reads', async () => {
    const texts = Array.from(
      { length: 9000 },
      (_, index) =>
        `${'k'.repeat(index % 41)}${index % 2 ? 'keep' : 'kelp'}${'p'.repeat(index % 7 ? index % 37 : 1500)}`,
    );
    await apps.client.createStream('long');
    await apps.client.createTopic('long', 'in', { partitionCount: 2 });
    await apps.client.send({ stream: 'long', topic: 'in', partitionId: 0 }, ['drop']);
    await apps.client.send({ stream: 'long', topic: 'in', partitionId: 1 }, texts);
    const filterFor = (word) =>
      apps.start('filter.wasm', 'start', 'topic-read:long/in,topic-write:long/out', [
        'long/in',
        'long/out',
        word,
      ]);
    const app = await filterFor('keep');
    await eventually(async () =>
      expect(await apps.client.getTopic('long', 'out')).toMatchObject({ messageCount: 4500 }),
    );
    await apps.stop(app);
    expect(await textsOf(apps.client, 'long', 'out')).toEqual(texts.filter((text) => text.includes('keep')));

    // Another word has offsets of its own, so it starts from the beginning.
    const other = await filterFor('drop');
    await eventually(async () =>
      expect(await apps.client.getTopic('long', 'out')).toMatchObject({ messageCount: 4501 }),
    );
    await apps.stop(other);
  });

  test('the replier answers clients and guests', async () => {
    const app = await apps.start('replier.wasm', 'start', 'request-serve:dev/shout', ['dev/shout']);
    const shout = await apps.client.requestor('/dev/shout');
    expect(String(await eventually(() => shout.request('héllo')))).toBe('HÉLLO');
    await expect(shout.request('')).rejects.toThrow('There is nothing to shout.');
    expect((await probe('ask', 'log,request-make:dev/shout', ['dev/shout', 'psst'])).lines).toEqual(['PSST']);
    await apps.stop(app);
    await expect(shout.request('anyone')).rejects.toMatchObject({ code: 'noReplier' });
  });

  test('the replier outlives a request, or its own reply, that is too large', async () => {
    const app = await apps.start('replier.wasm', 'start', 'request-serve:dev/loud', ['dev/loud']);
    const shout = await apps.client.requestor('/dev/loud', { compression: 'gzip' });
    await eventually(() => shout.request('ready'));
    await expect(shout.request('a'.repeat(2 ** 20 + 1))).rejects.toThrow('not 1048577');
    // Its capital takes three times as many bytes.
    await expect(shout.request('\u0390'.repeat(200_000))).rejects.toThrow('not 1200000');
    expect(String(await shout.request('still'))).toBe('STILL');
    await apps.stop(app);
  });

  test('the HTTP echo answers, refuses what is too large, and frees its port', async () => {
    const capabilities = 'log,http-bind:127.0.0.1:0,http-accept,http-read,http-write';
    const app = await apps.start('http-echo.wasm', 'start', capabilities, ['127.0.0.1:0']);
    const url = `http://127.0.0.1:${(await apps.firstRecord(app)).fields.port}/a?b=1`;
    const post = (body) => fetch(url, { method: 'POST', body });
    expect((await post(Buffer.alloc(2 ** 20 + 1))).status).toBe(413);
    for (let index = 0; index < 40; index++) {
      const response = await post(`echo ${index}`);
      expect([await response.text(), response.headers.get('x-echo-of')]).toEqual([
        `echo ${index}`,
        'POST /a?b=1',
      ]);
    }
    await apps.stop(app);
    await expect(post('gone')).rejects.toThrow();
    expect((await apps.run('http-echo.wasm', 'start', capabilities, ['127.0.0.2:0'])).reason).toMatch(
      'lacks the capability http-bind:127.0.0.2:0',
    );
  });

  test('two guests meet through a singleton, which cannot be registered twice', async () => {
    const hosting = 'log,singleton-registry,channel-lifecycle,channel-read';
    await apps.start('meet.wasm', 'visit', 'time,singleton-lookup,channel-write', ['Ann']);
    const host = await apps.start('meet.wasm', 'host', hosting);
    expect(await apps.firstRecord(host)).toMatchObject({ message: 'Welcome, Ann' });
    expect((await apps.run('meet.wasm', 'host', hosting)).reason).toMatch(/registered already/);
    await apps.stop(host);
  });
});

describe('an entrypoint', () => {
  const ARGS = [
    '-128',
    '0xffff',
    '4294967295',
    '-9223372036854775808',
    'u64:18446744073709551615',
    '1.5',
    '-2e3',
    'né:\n%s',
    'hex:00ff',
  ];

  test('gets its typed arguments, and its record reaches the log of the broker and a topic', async () => {
    const message =
      '-128 65535 4294967295 -9223372036854775808 18446744073709551615 1.5 -2000.0 né:\n%s 0.255';
    const { name, ...ended } = await probe('typed', 'log', ARGS, { logUri: 'galgo://ops/logs' });
    expect(ended).toMatchObject({ lines: [message], state: 'failed', exitCode: 7 });
    const fields = { level: 'forged' };
    expect(apps.logs).toContainEqual(expect.objectContaining({ level: 40, app: name, msg: message, fields }));
    expect((await textsOf(apps.client, 'ops', 'logs')).map((text) => JSON.parse(text))).toMatchObject([
      { level: 'warn', app: name, message, fields },
    ]);
  });

  test.each([
    [0, '128', /from -128 to 127/],
    [0, 'u8:1', /takes \(i8, .* given \(u8, /],
    [4, '-1', /from 0 to 18446744073709551615/],
    [5, '1e39', /an f32 holds/],
    [8, 'hex:0', /pairs of hexadecimal/],
  ])('is not run with argument %i as %s', async (index, value, message) => {
    await expect(probe('typed', 'log', ARGS.with(index, value))).rejects.toThrow(message);
  });

  test('reads the clock and sleeps', async () => {
    const before = Date.now();
    const atMs = Number((await probe('clock', 'log,time')).lines[0]) / 1000;
    expect(atMs).toBeGreaterThan(before);
    expect(atMs).toBeLessThanOrEqual(Date.now());
  });

  test('is restarted as its policy says, until it is stopped', async () => {
    const app = await apps.start('probe.wasm', 'clock', '', [], { restart: 'on-failure' });
    await eventually(async () => expect((await apps.status(app)).restarts).toBeGreaterThan(1));
    await expect(apps.start('probe.wasm', 'idle', '', [], { name: app })).rejects.toThrow(/is running/);
    expect(await apps.stop(app)).toMatchObject({
      state: 'stopped',
      reason: 'It aborted: time_now needs the capability time.',
    });
    expect(await probe('clock', 'log,time', [], { restart: 'on-failure' })).toMatchObject({
      state: 'exited',
      restarts: 0,
    });
  });
});

test('restart=always runs the module as it is on disk, after success and failure, and the metrics follow', async () => {
  const metrics = async (app) => {
    const text = await apps.client.inspect('metrics.prometheus');
    const series = text.matchAll(new RegExp(`^galgo_app_(\\w+)\\{app="${app}"\\} (\\d+)$`, 'gm'));
    return Object.fromEntries([...series].map(([, name, value]) => [name, Number(value)]));
  };
  const install = (bytes) =>
    apps.client.manage('apps.install', { path: 'again.wasm', base64: bytes.toString('base64') });
  const hasLogged = (app, pattern) =>
    eventually(() =>
      expect(apps.logs).toContainEqual(expect.objectContaining({ app, msg: expect.stringMatching(pattern) })),
    );

  await install(assemble());
  const app = await apps.start('again.wasm', 'start', 'time', [], { restart: 'always' });
  await hasLogged(app, /exited\.$/);
  await install(assemble({ code: [0x41, 3] }));
  await hasLogged(app, /failed. It exited with the code 3/);
  const sleepForEver = [0x41, 0x7f, 0x10, 0];
  await install(assemble({ imports: [[ABI_MODULE, 'time_sleep', 1]], code: sleepForEver, memory: [0, 2] }));
  await eventually(async () =>
    expect(await metrics(app)).toMatchObject({ running: 1, memory_bytes: 131_072 }),
  );

  const { restarts } = await apps.stop(app);
  expect(restarts).toBeGreaterThanOrEqual(2);
  await eventually(async () =>
    expect(await metrics(app)).toEqual({ running: 0, restarts_total: restarts, memory_bytes: 0 }),
  );
});

describe('a guest that misbehaves', () => {
  test('is stopped if it spins, while the broker serves and a guest that waits lives on', async () => {
    const idle = await apps.start('probe.wasm', 'idle', 'time');
    const spinner = await apps.start('probe.wasm', 'spin', 'time');
    await apps.client.createStream('served');
    expect(await apps.follow(spinner)).toMatchObject({
      state: 'failed',
      reason: expect.stringMatching(/spun for 2s/),
    });
    expect(apps.logs).toContainEqual(expect.objectContaining({ level: 50, app: spinner }));
    expect(await apps.stop(idle)).toMatchObject({ state: 'stopped', exitCode: 0 });
  });

  test('is reported if it fails while it is being stopped', async () => {
    const app = await apps.start('probe.wasm', 'sulk', 'log,time');
    await apps.firstRecord(app);
    expect(await apps.stop(app)).toMatchObject({
      state: 'stopped',
      reason: expect.stringMatching(/Not now/),
    });
    expect((await apps.follow(app)).records.at(-1)).toMatchObject({
      level: 'warn',
      message: expect.stringMatching(/was stopped. It aborted: Not now/),
    });
  });

  test('traps at the cap on its memory', async () => {
    expect((await probe('grow')).reason).toMatch(/trapped.* of at most 16 MiB/);
  });

  test('is slowed if it floods the log', async () => {
    const name = await apps.start('probe.wasm', 'chatter', 'log,time');
    await eventually(async () => expect(await apps.status(name)).toMatchObject({ slowed: 'log records' }));
    await apps.stop(name);
    expect(apps.logs).toContainEqual(expect.objectContaining({ level: 40, app: name, source: 'broker' }));
    expect((await apps.client.manage('apps.logs', { name })).missedCount).toBeGreaterThan(150);
  });

  test('holds only so many channels, handles and listeners', async () => {
    expect((await probe('hoard', `${CHANNELS},http-bind:127.0.0.1:0`)).lines).toEqual([
      '4 large',
      '256 small',
      '4 listeners',
    ]);
  });

  test('has only so many children, which end with it', async () => {
    const { name, lines } = await probe('breed', 'log,time,process-lifecycle');
    expect(lines).toEqual(['An application may have 8 descendants running.']);
    const children = (await apps.client.inspect('apps.list')).filter(({ parent }) => parent === name);
    expect(children.map(({ state }) => state)).toEqual(Array(8).fill('stopped'));
  });

  test('cannot give a child more than it has', async () => {
    const parent = 'log,process-lifecycle,topic-read:a/b';
    expect((await probe('spawn', parent, ['idle', 'topic-read:a/*'])).reason).toMatch(
      'cannot have topic-read:a/*',
    );
    expect((await probe('spawn', `${parent},time`, ['idle', 'log'])).lines).toEqual([
      '1 -1 It aborted: time_sleep needs the capability time.',
    ]);
  });

  test("cannot use another's handle, but can be given its channel", async () => {
    const holder = await apps.start('probe.wasm', 'offer', `${CHANNELS},singleton-registry`);
    const { message: ticket, fields } = await apps.firstRecord(holder);
    expect((await probe('forge', `${CHANNELS},topic-read:a/b`, [fields.handle])).lines).toEqual([
      '-2 -2 -2',
      '-2 -3',
      '-2 No channel has that ticket.',
    ]);
    await probe('count', CHANNELS, [`resource:${ticket}`, '0', '1']);
    expect((await apps.follow(holder)).lines).toEqual([ticket, '5']);
    await expect(probe('count', CHANNELS, [ticket, '0', '1'])).rejects.toThrow(/No channel has that ticket/);
  });
});

test('an application has the rights of whoever started it, and no more', async () => {
  const password = 'kennel-key';
  await apps.client.createUser({
    username: 'operator',
    password,
    permissions: { global: { manageServers: true } },
  });
  const client = await connect({ url: apps.broker.address, username: 'operator', password });
  onTestFinished(() => client.close());
  const operator = appsOf(client);
  await probe('put', 'topic-write:vault/a', ['vault/a']);
  expect((await probe('peek', 'log,topic-read:vault/a', ['vault/a'])).lines).toEqual(['0 0 put']);
  expect((await probe('peek', 'log,topic-read:vault/b', ['vault/a'])).reason).toMatch(/lacks the capability/);
  expect((await probe('put', 'topic-write:vault/*', ['vault/new'])).reason).toMatch(/no topic "new"/);
  for (const [entrypoint, capability] of [
    ['peek', 'topic-read'],
    ['put', 'topic-write'],
  ]) {
    const { reason } = await operator.run('probe.wasm', entrypoint, `${capability}:vault/a`, ['vault/a'], {
      name: 'theirs',
    });
    expect(reason).toMatch(/"operator" lacks/);
  }

  const holder = await apps.start('probe.wasm', 'offer', `${CHANNELS},singleton-registry`);
  await apps.firstRecord(holder);
  expect(await probe('find', 'singleton-lookup')).toMatchObject({ exitCode: 0 });
  expect(await probe('find', 'singleton-lookup', [], { user: 'operator' })).toMatchObject({ exitCode: 1 });
  for (const attempt of [
    () => operator.follow(holder),
    () => operator.start('probe.wasm', 'idle', '', [], { user: 'iggy' }),
    () => operator.start('probe.wasm', 'idle', 'http-bind:127.0.0.1:0'),
    () => client.manage('apps.install', { path: 'probe.wasm', base64: '' }),
  ]) {
    await expect(attempt()).rejects.toMatchObject({ code: 'unauthorized' });
  }
  await operator.stop(holder);
});

describe('channels', () => {
  test("give every reader each writer's frames, whole and in order", async () => {
    expect(await probe('race', `${CHANNELS},process-lifecycle`, ['3000'])).toMatchObject({
      reason: null,
      lines: ['3000 3000 3000 3000'],
    });
  });

  test('drop, park, drain and end, and are not held back by a reader that has gone', async () => {
    expect((await probe('lifecycle', `${CHANNELS},process-lifecycle,time`)).lines).toEqual([
      'drop true true false 0',
      'park true true false -4',
      'drain false kept -5 The channel was drained.',
      'delete -5 The channel was deleted.',
      'freed true true',
    ]);
  });

  test('are found by URI, and wired by name and schema', async () => {
    const { lines, reason } = await probe('names', `${CHANNELS},directory-registry,directory-lookup,wiring`);
    expect(lines).toEqual([
      'app://shopping is registered already.',
      'sale sale app://shop/news app://shop/orders:in',
      'tea app://shop/news',
      '-6 app://sum has no server.',
      'a0 b1 -9 No reply came within 10 ms.',
    ]);
    expect(reason).toMatch('app://shop/news is wired for publishing, with the schema 7631');
  });
});

describe('with mutual TLS', () => {
  const hasQuic = Boolean(process.env.CI) || existsSync(QUIC_ADDON_PATH);
  if (!hasQuic) console.warn('Skipping QUIC for guests: the addon is not built.');

  beforeAll(async () => {
    const certs = join(apps.workDirectory, 'certs');
    const { caFile } = await generate(certs, [], { username: 'iggy' }, new Date(Date.now() + 86_400_000));
    const folder = (name) => join(apps.workDirectory, 'tls', name);
    cpSync(join(certs, 'server'), folder('site'), { recursive: true });
    for (const name of ['known', 'wary']) cpSync(join(certs, 'client'), folder(name), { recursive: true });
    mkdirSync(folder('anonymous'));
    for (const name of ['site', 'known', 'anonymous']) copyFileSync(caFile, join(folder(name), 'ca.pem'));
  });

  test.for([
    ['http', 'Https', '201 PUT /a?b hi body'],
    ['quic', 'Quic', 'STREAM 0;STREAM 1;'],
  ])('guests talk over %s, if each side trusts the other', async ([kind, suffix, answer], { skip }) => {
    if (kind === 'quic' && !hasQuic) skip();
    const talking = `log,${kind}-read,${kind}-write`;
    const server = await apps.start(
      'probe.wasm',
      `serve${suffix}`,
      `${talking},${kind}-bind:127.0.0.1:0,${kind}-accept,tls-server:site`,
    );
    const address = `127.0.0.1:${(await apps.firstRecord(server)).message}`;
    const call = (tls, allowed = address) =>
      probe(`fetch${suffix}`, `${talking},${kind}-connect:${allowed},tls-client:${tls}`, [address, tls]);
    expect(await call('anonymous')).toMatchObject({ lines: ['refused'] });
    expect(await call('wary')).toMatchObject({ lines: ['refused'] });
    expect(await call('known')).toMatchObject({ lines: [answer] });
    expect((await call('known', '127.0.0.1:1')).reason).toMatch(
      `lacks the capability ${kind}-connect:${address}`,
    );
    expect(await apps.stop(server)).toMatchObject({ exitCode: 0 });
  });

  test.runIf(hasQuic)('QUIC carries writes of any size both ways', async () => {
    const talking = 'log,quic-read,quic-write';
    const serving = `${talking},quic-bind:127.0.0.1:0,quic-accept,tls-server:site`;
    const server = await apps.start('probe.wasm', 'serveQuic', serving);
    const address = `127.0.0.1:${(await apps.firstRecord(server)).message}`;
    const calling = `${talking},quic-connect:${address},tls-client:known`;
    expect((await probe('measureQuic', calling, [address, 'known'])).lines).toEqual([
      '131071',
      '1',
      '300000',
    ]);
    await apps.stop(server);
  });
});

describe('the command line', () => {
  test('takes a new application from its source to its log', async () => {
    const galgo = commandLine(scratchDirectory(), { GALGO_ROOT_PASSWORD: 'kennel-key' });
    await galgo.ok('app new hello');
    const source = join(galgo.directory, 'hello/app.ts');
    writeFileSync(source, `\ufeff${readFileSync(source, 'utf8').replaceAll('\n', '\r\n')}`, 'utf16le');
    writeFileSync(join(galgo.directory, 'hello/hello.wasm'), await buildApp(source, { optimize: false }));

    cpSync(join(apps.workDirectory, 'modules'), join(galgo.directory, 'work/modules'), { recursive: true });
    const broker = await galgo.serve(
      'serve --work-dir work --module path=probe.wasm;entrypoint=idle;capabilities=time',
    );
    onTestFinished(() => broker.child.kill('SIGKILL'));
    const output = await galgo.script(
      'app install hello/hello.wasm',
      'app start hello.wasm -c log -a "wor\u202eld" --attach',
      'app stop hello',
      'app stop probe.idle',
      'app logs probe.idle',
      'app list',
    );
    expect(output).toMatch(
      /INFO {2}hello: Hello, wor\\u202eld\n.*\[hello\] The application exited.\nhello had already exited./,
    );
    expect(output).toMatch(
      /\[probe.idle\] The application was stopped.\n.*\nprobe.idle +stopped +0 +never.*\nhello +exited/,
    );
    expect(await galgo.run('app start hello.wasm -a you --attach')).toMatchObject({
      code: 1,
      stderr: 'error: hello failed. It aborted: log needs the capability log.\n',
    });
  });

  test('says why a source cannot be built', async () => {
    const source = join(scratchDirectory(), 'app.ts');
    writeFileSync(source, 'export function start(names: string[]): void {}');
    await expect(buildApp(source)).rejects.toThrow(/Parameter 1 of start is of the type "string\[\]"/);
    writeFileSync(source, 'export function start(): void { const a = ; }');
    await expect(buildApp(source)).rejects.toMatchObject({
      diagnostics: expect.stringContaining('app.ts(1,'),
    });
  });
});

test('text that is too long for a log record is cut, even within a character, and ends nothing', async () => {
  const long = `a${'🐕'.repeat(5000)}`;
  const { state, reason, said } = await probe('logText', 'log', [long]);
  expect(state, reason).toBe('exited');
  expect(said.map(({ message }) => message)).toEqual([`${long.slice(0, 4095)}\uFFFD…`, 'Got']);
  expect(said[1].fields).toEqual({ text: expect.stringMatching(/^a🐕.*…$/u), from: 'outside' });
});
