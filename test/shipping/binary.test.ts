import { execFile, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { QUIC_ADDON_PATH } from '../../dist/base/quic-addon.js';
import { awsEnvironment, startMockS3 } from '../archive/mock-s3.js';
import { lacks, sampleOf } from '../metrics/support.js';
import { scratchDirectory } from '../support/scratch.js';

const run = promisify(execFile);
const inCheckout = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
const login = ['-u', 'iggy', '-p', 'iggy'];
const manifest = JSON.parse(fs.readFileSync(inCheckout('package.json'), 'utf8'));

describe.runIf(process.platform === 'linux')('the single executable', { timeout: 300_000 }, () => {
  let binary = '';
  beforeAll(async () => {
    binary = join(fs.mkdtempSync(join(tmpdir(), 'galgo-test-')), 'galgo');
    await run(process.execPath, [inCheckout('scripts/build-binary.js'), binary]);
  }, 300_000);
  afterAll(() => fs.rmSync(join(binary, '..'), { recursive: true, force: true }));

  /** A home far from the checkout, where no Node can be found. */
  function newUser() {
    const home = scratchDirectory();
    const env = { PATH: '', HOME: home, TMPDIR: home };
    const galgo = async (...args) => (await run(binary, args, { cwd: home, env })).stdout;
    const cache = join(home, '.cache', 'galgo');
    return { home, env, galgo, cache, unpacked: () => join(cache, fs.readdirSync(cache)[0]) };
  }

  async function serve({ home, env, galgo }, settings = {}) {
    const anyPort = ['TCP', 'HTTP', 'WEBSOCKET', 'QUIC'].map((name) => [
      `GALGO_${name}_ADDRESS`,
      '127.0.0.1:0',
    ]);
    const broker = spawn(binary, ['serve', '--with-default-root-credentials'], {
      cwd: home,
      env: {
        ...env,
        ...Object.fromEntries(anyPort),
        GALGO_SHARDS_COUNT: '2',
        GALGO_METRICS_PUBLIC: 'true',
        ...settings,
      },
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const exited = once(broker, 'close');
    onTestFinished(() => void broker.kill('SIGKILL'));
    const logs = [];
    createInterface({ input: broker.stdout }).on('line', (line) => logs.push(JSON.parse(line)));
    const readyLine = () => logs.find(({ msg }) => msg === 'Galgo is ready');
    await expect.poll(readyLine, { timeout: 60_000 }).toMatchObject({ shards: 2 });
    const ready = readyLine();
    const overTcp = (...args) => galgo(...login, '--tcp-server-address', ready.tcp, ...args);
    const scrape = async () => (await fetch(`http://${ready.http}/metrics`)).text();
    return { broker, exited, ready, overTcp, scrape };
  }

  test('serves, sends, polls and shows its dashboard with no Node installed', async () => {
    const user = newUser();
    const { broker, exited, ready, overTcp, scrape } = await serve(user, { GALGO_ACCEPTORS_COUNT: '2' });
    // The pool that runs the syncs has its 32 threads only if nothing started it early.
    expect(fs.readdirSync(`/proc/${broker.pid}/task`).length).toBeGreaterThan(32);

    await overTcp('stream', 'create', 'dev');
    await overTcp('topic', 'create', 'dev', 'events', '2');
    await overTcp('message', 'send', '--partition-id', '0', 'dev', 'events', 'hello world');
    const poll = ['message', 'poll', '--first', 'dev', 'events', '0'];
    expect(await overTcp(...poll)).toContain('hello world');
    if (fs.existsSync(QUIC_ADDON_PATH)) {
      const overQuic = ['--transport', 'quic', '--quic-server-address', ready.quic, '--tls-no-verify'];
      expect(await user.galgo(...login, ...overQuic, ...poll)).toContain('hello world');
    }

    const http = (path, body?, headers = {}) =>
      fetch(`http://${ready.http}${path}`, body && { method: 'POST', body: JSON.stringify(body), headers });
    const page = await http('/ui');
    expect([page.status, page.headers.get('content-type')]).toEqual([
      200,
      expect.stringContaining('text/html'),
    ]);
    const script = /<script[^>]* src="([^"]+)"/.exec(await page.text())[1];
    expect((await fetch(new URL(script, page.url))).status).toBe(200);

    // A body this large goes to HTTP's worker pool.
    const { access_token } = await (
      await http('/users/login', { username: 'iggy', password: 'iggy' })
    ).json();
    const batch = {
      partitioning: { kind: 'partition_id', value: 'AQAAAA==' },
      messages: [{ payload: Buffer.alloc(100_000).toString('base64') }],
    };
    const sent = await http('/streams/dev/topics/events/messages', batch, {
      authorization: `Bearer ${access_token.token}`,
    });
    expect(sent.status, await sent.text()).toBe(201);
    const metrics = await scrape();
    expect(
      [0, 1].map((shard) => sampleOf(metrics, `galgo_appended_messages_total{shard="${shard}"}`)),
    ).toEqual([1, 1]);
    // Several acceptors need koffi's addon.
    expect(metrics).toContain('acceptor-2');

    broker.kill('SIGTERM');
    expect(await exited).toEqual([0, null]);
  });

  test('runs an application, connectors and the archive, whose metrics pass promtool too', async () => {
    const user = newUser();
    const inHome = (path) => join(user.home, path);
    const connector = (kind, path) =>
      `[${kind}s.a-${kind}]\nplugin = "file"\nstream = "s"\ntopic = "t"\noptions.path = "${path}"\n`;
    fs.writeFileSync(
      inHome('connectors.toml'),
      connector('source', 'in.ndjson') + connector('sink', 'out.ndjson'),
    );
    fs.writeFileSync(inHome('in.ndjson'), '{"id":1}\n');
    await user.galgo('app', 'new', 'hello');
    // The compiler is a dependency of the application's project.
    fs.mkdirSync(inHome('hello/node_modules'));
    fs.symlinkSync(inCheckout('node_modules/assemblyscript'), inHome('hello/node_modules/assemblyscript'));
    await user.galgo('app', 'build', 'hello');

    const { broker, exited, overTcp, scrape } = await serve(user, {
      GALGO_CONNECTORS_FILE: 'connectors.toml',
      GALGO_ARCHIVE_ENABLED: 'true',
      GALGO_ARCHIVE_LOCATION: 'archive',
      GALGO_ARCHIVE_INTERVAL: '100ms',
      GALGO_ARCHIVE_SEAL_AFTER: '1ms',
    });
    await overTcp('app', 'install', 'hello/hello.wasm');
    const start = ['app', 'start', 'hello.wasm', '--capabilities', 'log', '--arg', 'world', '--attach'];
    expect(await overTcp(...start)).toContain('Hello, world');
    const eventually = (read) => expect.poll(read, { timeout: 60_000 });
    await eventually(() => fs.readFileSync(inHome('out.ndjson'), 'utf8')).toBe('{"id":1}\n');
    await eventually(() => fs.readdirSync(inHome('archive'), { recursive: true })).toContainEqual(
      expect.stringMatching(/\/0{20}\/\w+$/),
    );

    await eventually(scrape).toMatch(/^galgo_app_running{.*^galgo_connector_up{/ms);
    if (!lacks('promtool')) {
      const checked = spawnSync('promtool', ['check', 'metrics'], {
        input: await scrape(),
        encoding: 'utf8',
      });
      expect([checked.stdout + checked.stderr, checked.status]).toEqual(['', 0]);
    }
    broker.kill('SIGTERM');
    expect(await exited).toEqual([0, null]);
  });

  test('compresses and compacts, each on a thread of its own', async () => {
    const { overTcp } = await serve(newUser());
    const [stale, fresh] = ['stale', 'fresh'].map((word) => word.repeat(1000));
    await overTcp('stream', 'create', 's');
    await overTcp('topic', 'create', 's', 't', '1', 'gzip', '--cleanup', 'compact');
    await overTcp('message', 'send', '--message-key', 'tea', 's', 't', stale, fresh);
    await overTcp('topic', 'compact', 's', 't');
    expect(await overTcp('message', 'poll', '--first', '-m', '9', '--raw', '-k', 's', 't', '0')).toBe(
      `tea\t${fresh}\n`,
    );
  });

  test('archives to S3, with credentials from a profile', async () => {
    const s3 = await startMockS3();
    const env = awsEnvironment({ GALGO_ARCHIVE_S3_ENDPOINT: s3.url });
    fs.writeFileSync(env.AWS_CONFIG_FILE, '[default]\naws_access_key_id = a\naws_secret_access_key = b\n');
    await serve(newUser(), { ...env, GALGO_ARCHIVE_ENABLED: 'true', GALGO_ARCHIVE_LOCATION: 's3://bucket' });
    await expect.poll(() => [...s3.objects.keys()].join(), { timeout: 60_000 }).toContain('manifest-copy');
  });

  test('runs a benchmark, with its threads and a broker in a child process', async () => {
    const { home, galgo } = newUser();
    await galgo('bench', '-m', '100', '-P', '10', '-b', '5', '--shards', '1', 'pinned-producer', '-p', '1');
    const results = fs.readdirSync(join(home, 'bench-results'), { recursive: true });
    expect(results).toContainEqual(expect.stringMatching(/\.json$/));
  });

  test('unpacks every dependency, in several processes at once, and mends what is lost', async () => {
    const { galgo, unpacked } = newUser();
    const version = `${manifest.version}\n`;
    expect(await Promise.all([galgo('--version'), galgo('--version')])).toEqual([version, version]);
    const loadAll = `for (const name of ${JSON.stringify(Object.keys(manifest.dependencies))}) await import(name);`;
    await run(process.execPath, ['--input-type=module', '-e', loadAll], { cwd: unpacked() });

    fs.truncateSync(join(unpacked(), 'dist/cli/main.js'));
    fs.rmSync(join(unpacked(), 'node_modules/commander'), { recursive: true });
    expect(await galgo('--version')).toBe(version);
  });

  test('runs no code from a directory that others can write to', async () => {
    const { home, galgo, cache } = newUser();
    fs.mkdirSync(cache, { recursive: true });
    fs.chmodSync(cache, 0o777);
    expect(await galgo('--version')).toContain(manifest.version);
    expect(fs.readdirSync(cache)).toEqual([]);

    fs.chmodSync(join(home, `galgo-${process.geteuid()}`), 0o777);
    await expect(galgo('--version')).rejects.toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/others can write to it.*Set XDG_CACHE_HOME/),
    });
  });

  test.skipIf(lacks('systemd-analyze'))('is started by a unit that systemd finds no fault in', async () => {
    const unit = join(scratchDirectory(), 'galgo.service');
    const text = fs.readFileSync(inCheckout('deploy/galgo.service'), 'utf8');
    fs.writeFileSync(unit, text.replace('/usr/local/bin/galgo', binary));
    const { stderr } = await run('systemd-analyze', ['verify', unit]);
    expect(stderr).not.toContain('galgo.service');
  });
});
