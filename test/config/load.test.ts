import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { parse } from 'smol-toml';
import { describe, expect, test } from 'vitest';
import { loadConfig } from '../../dist/config/index.js';
import { ALL_SETTINGS } from '../../dist/config/settings.js';
import { scratchDirectory } from '../support/scratch.js';

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

function load(content, env = {}, path = 'server.toml') {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, path), content);
  return loadConfig({ path, env, cwd });
}

/** In place of a field: the features read their keys under the written names. */
const AS_WRITTEN = undefined;

/** Key, a value that is not its default, the field that it sets, and what that must hold. */
const EVERY_KEY = [
  ['system.path', '~/galgo', 'path', join(homedir(), 'galgo')],
  ['system.memory_budget', '8 GiB', 'memoryBudgetBytes', 8_589_934_592],
  ['system.warm_up', false, AS_WRITTEN, false],
  ['tcp.enabled', false, 'enabled', false],
  ['tcp.address', '[::1]:9000', 'host', '::1'],
  ['tcp.classic_dialect', 0.6, 'classicDialect', '0.6'],
  ['tcp.tls', true, 'tls', true],
  ['http.enabled', true, 'enabled', true],
  ['http.address', 'localhost:81', 'port', 81],
  ['http.tls', 'yes', 'tls', true],
  ['http.digits', 'id', 'digits', 'id'],
  ['http.cors_origins', ['HTTPS://App.example:443/', '*'], 'corsOrigins', ['https://app.example', '*']],
  ['http.max_request_size', '1 MiB', 'maxRequestBytes', 1_048_576],
  ['http.jwt_expiry', '5m', 'jwtExpiryMs', 300_000],
  ['websocket.enabled', 'off', 'enabled', false],
  ['websocket.address', 'localhost:82', 'port', 82],
  ['websocket.tls', true, 'tls', true],
  ['websocket.allowed_origins', 'http://a:1, http://b', 'allowedOrigins', ['http://a:1', 'http://b']],
  ['quic.enabled', false, 'enabled', false],
  ['quic.address', 'localhost:83', 'port', 83],
  ['tls.cert_file', '~/cert.der', 'certFile', join(homedir(), 'cert.der')],
  ['tls.key_file', '~/key.der', 'keyFile', join(homedir(), 'key.der')],
  ['tls.client_ca_file', '~/ca.pem', 'clientCaFile', join(homedir(), 'ca.pem')],
  ['tls.client_ca_key_file', 'ca.key', AS_WRITTEN, 'ca.key'],
  ['tls.revoked_file', '~/crl.pem', 'revokedFile', join(homedir(), 'crl.pem')],
  ['tls.require_client_certificate', true, 'requireClientCertificate', true],
  ['tls.require_revocation_lists', true, 'requireRevocationLists', true],
  ['acceptors.count', 3, 'count', 3],
  ['shards.count', 2, 'count', 2],
  ['shards.cache_size', '1MB', 'cacheBytes', 1_000_000],
  ['shards.stall_timeout', '9s', 'stallTimeoutMs', 9000],
  ['storage.segment_size', 8192, 'segmentBytes', 8192],
  ['storage.sync_interval', '500ms', 'syncIntervalMs', 500],
  ['storage.retention_interval', '1h 30m', 'retentionIntervalMs', 5_400_000],
  ['storage.max_open_files', 99, 'maxOpenFiles', 99],
  ['encryption.key_file', '~/keys', 'keyFile', join(homedir(), 'keys')],
  ['encryption.key', 'secret', 'key', expect.toSatisfy((reveal) => reveal() === 'secret')],
  ['topic.key_hash', 'XXH32', 'keyHash', 'xxh32'],
  ['topic.durability', ' Persisted ', 'durability', 'persisted'],
  ['topic.message_expiry', '7 Days', 'messageExpiryMs', 604_800_000],
  ['topic.max_size', '1.5 gib', 'maxSizeBytes', 1_610_612_736],
  ['topic.deduplication', 'TRUE', 'deduplication', true],
  ['topic.deduplication_window', 5, 'deduplicationWindow', 5],
  ['groups.rebalance_timeout', '2s', 'rebalanceTimeoutMs', 2000],
  ['groups.member_timeout', '3 seconds', 'memberTimeoutMs', 3000],
  ['groups.commit_guard', false, 'commitGuard', false],
  ['limits.max_frame_size', '1 MiB', 'maxFrameBytes', 1_048_576],
  ['limits.max_poll_size', '2 MiB', 'maxPollBytes', 2_097_152],
  ['limits.max_connections', 7, 'maxConnections', 7],
  ['limits.max_bytes_before_login', '2 KiB', 'maxBytesBeforeLogin', 2048],
  ['limits.login_timeout', '4s', 'loginTimeoutMs', 4000],
  ['limits.frame_timeout', '1 min', 'frameTimeoutMs', 60_000],
  ['limits.max_partitions', 8, 'maxPartitions', 8],
  ['limits.max_stored_offsets', 9, 'maxStoredOffsets', 9],
  ['kafka.enabled', true, AS_WRITTEN, true],
  ['kafka.address', 'localhost:84', AS_WRITTEN, { host: 'localhost', port: 84 }],
  ['kafka.advertised_address', 'k.example:85', AS_WRITTEN, { host: 'k.example', port: 85 }],
  ['kafka.tls', true, AS_WRITTEN, true],
  ['kafka.anonymous_user', 'ada', AS_WRITTEN, 'ada'],
  ['kafka.scram', false, AS_WRITTEN, false],
  ['kafka.stream', 'events', AS_WRITTEN, 'events'],
  ['kafka.auto_create_topics', false, AS_WRITTEN, false],
  ['kafka.default_partitions', 6, AS_WRITTEN, 6],
  ['kafka.initial_rebalance_delay', '3s', AS_WRITTEN, 3000],
  ['cluster.etcd', ['HTTPS://a:1/', 'b:2'], AS_WRITTEN, ['https://a:1', 'http://b:2']],
  ...['etcd_ca_file', 'etcd_cert_file', 'etcd_key_file', 'ca_file', 'cert_file', 'key_file'].map((key) => [
    `cluster.${key}`,
    'a.pem',
    AS_WRITTEN,
    'a.pem',
  ]),
  ...['etcd_username', 'name', 'node_name', 'rack'].map((key) => [
    `cluster.${key}`,
    'east-1',
    AS_WRITTEN,
    'east-1',
  ]),
  ['cluster.etcd_password', 'secret', AS_WRITTEN, 'secret'],
  ['cluster.secret', 'secret', AS_WRITTEN, 'secret'],
  ['cluster.address', '0.0.0.0:86', AS_WRITTEN, { host: '0.0.0.0', port: 86 }],
  ['cluster.advertised_host', 'fd00::1', AS_WRITTEN, 'fd00::1'],
  ...['address', 'tcp', 'http', 'websocket', 'quic', 'kafka'].map((use) => [
    `cluster.advertised_${use}`,
    'a.example:87',
    AS_WRITTEN,
    { host: 'a.example', port: 87 },
  ]),
  ['cluster.failure_timeout', '1s', AS_WRITTEN, 1000],
  ['cluster.lag_timeout', '3s', AS_WRITTEN, 3000],
  ['cluster.lease', '4s', AS_WRITTEN, 4000],
  ['cluster.refill_rate', 'unlimited', AS_WRITTEN, Infinity],
  ['cluster.lost_nodes', 'a, b', AS_WRITTEN, ['a', 'b']],
  ['cluster.detach', true, AS_WRITTEN, true],
  ['metrics.counting', false, AS_WRITTEN, false],
  ['metrics.public', true, AS_WRITTEN, true],
  ['telemetry.endpoint', 'http://127.0.0.1:1', AS_WRITTEN, 'http://127.0.0.1:1'],
  ['telemetry.service_name', 'east', AS_WRITTEN, 'east'],
  ['telemetry.logs', false, AS_WRITTEN, false],
  ['telemetry.traces', false, AS_WRITTEN, false],
  ['telemetry.trace_one_in', 5, AS_WRITTEN, 5],
  ['archive.enabled', true, AS_WRITTEN, true],
  ['archive.location', 's3://a/b', AS_WRITTEN, 's3://a/b'],
  ['archive.interval', '2s', AS_WRITTEN, 2000],
  ['archive.seal_after', 'unlimited', AS_WRITTEN, Infinity],
  ['archive.expiry', '1h', AS_WRITTEN, 3_600_000],
  ['archive.fetch_cache_size', '1 KiB', AS_WRITTEN, 1024],
  ['archive.fetch_timeout', '3s', AS_WRITTEN, 3000],
  ['archive.s3_endpoint', 'http://127.0.0.1:2', AS_WRITTEN, 'http://127.0.0.1:2'],
  ['archive.s3_region', 'eu-west-1', AS_WRITTEN, 'eu-west-1'],
  ['archive.s3_access_key_id', 'id', AS_WRITTEN, 'id'],
  ['archive.s3_secret_access_key', 'secret', AS_WRITTEN, 'secret'],
  ['archive.s3_session_token', 'token', AS_WRITTEN, 'token'],
  ['apps.work_dir', 'work', AS_WRITTEN, 'work'],
  ['apps.modules', 'path=a.wasm', AS_WRITTEN, ['path=a.wasm']],
  ['apps.max_running', 3, AS_WRITTEN, 3],
  ['apps.max_memory', '2 MiB', AS_WRITTEN, 2_097_152],
  ['apps.spin_timeout', '1s', AS_WRITTEN, 1000],
  ['connectors.file', 'c.toml', AS_WRITTEN, 'c.toml'],
  ['connectors.user', 'ada', AS_WRITTEN, 'ada'],
  ['logging.level', 'WARN', 'level', 'warn'],
  ['logging.format', 'Json', 'format', 'json'],
];

describe('every key', () => {
  test('is tested, documented, and commented in the shipped file at its default', () => {
    const shipped = read('configs/server.toml');
    expect(EVERY_KEY.map(([name]) => name).sort()).toEqual(ALL_SETTINGS.map(({ name }) => name).sort());
    for (const { section, key, name, byDefault } of ALL_SETTINGS) {
      expect(parse(shipped)[section][key], name).toBe(byDefault);
      expect(shipped).toMatch(new RegExp(`^#.*\\r?\\n${key} = `, 'm'));
      expect(read('docs/configuration.md').replace(/ +/g, ' ')).toContain(
        `| \`${name}\` | \`${byDefault}\` |`,
      );
    }
  });

  test.each(EVERY_KEY)('%s is read from TOML, JSON and the environment', (name, value, field, expected) => {
    const [section, key] = name.split('.');
    const env = name === 'cluster.etcd' ? { GALGO_CLUSTER_SECRET: 'sixteen letters!' } : {};
    const loaded = [
      load(`[${section}]\n${key} = ${JSON.stringify(value)}`, env),
      load(JSON.stringify({ [section]: { [key]: value } }), env, 'server.json'),
      load('', { ...env, [`GALGO_${section}_${key}`.toUpperCase()]: String(value) }),
    ];
    for (const { config, warnings } of loaded) {
      const found = field === AS_WRITTEN ? config.values[section][key] : config[section][field];
      const isSecret = field === AS_WRITTEN && typeof found === 'function';
      expect(isSecret ? found() : found).toEqual(expected);
      expect(warnings).toEqual([]);
    }
  });
});

describe('where settings come from', () => {
  test('built-in defaults, then configs/server.toml, then the variable, then the flag', () => {
    const cwd = scratchDirectory();
    const bare = loadConfig({ env: {}, cwd });
    expect(bare.source).toBeUndefined();
    expect(bare.config).toMatchObject({
      system: { path: join(cwd, 'local_data') },
      tcp: { host: '127.0.0.1', port: 8090 },
      root: undefined,
    });
    mkdirSync(join(cwd, 'configs'));
    for (const [index, file] of ['configs/server.toml', 'a', 'b'].entries()) {
      writeFileSync(join(cwd, file), `tcp.address = "localhost:${index + 1}"`);
    }
    const port = (env, path?) => loadConfig({ env, cwd, path }).config.tcp.port;
    expect(port({})).toBe(1);
    expect(port({ IGGY_CONFIG_PATH: 'a' })).toBe(2);
    expect(port({ IGGY_CONFIG_PATH: 'a', GALGO_CONFIG_PATH: 'b' })).toBe(3);
    expect(port({ GALGO_CONFIG_PATH: 'b' }, 'a')).toBe(2);
    expect(port({ GALGO_TCP_ADDRESS: '' })).toBe(1);
    expect(port({ IGGY_TCP_ADDRESS: 'localhost:4' })).toBe(4);
    expect(port({ IGGY_TCP_ADDRESS: 'localhost:4', GALGO_TCP_ADDRESS: 'localhost:5' })).toBe(5);
  });

  test("Iggy's variables work, and those that mean nothing warn without their values", () => {
    const { config, warnings } = load('', {
      IGGY_SYSTEM_PATH: '~/iggy',
      IGGY_TCP_ENABLED: 'false',
      IGGY_ROOT_USERNAME: 'admin',
      IGGY_ROOT_PASSWORD: 'secret',
      IGGY_SYSTEM_PARTITION_ENFORCE_FSYNC: 'true',
      GALGO_ROOT_PASWORD: 'secret',
    });
    expect(config.system.path).toBe(join(homedir(), 'iggy'));
    expect(config.tcp.enabled).toBe(false);
    expect(config.root).toEqual({ username: 'admin', password: 'secret' });
    expect(warnings).toEqual([
      'IGGY_SYSTEM_PARTITION_ENFORCE_FSYNC is ignored: Galgo has no such setting.',
      'GALGO_ROOT_PASWORD is ignored: there is no such setting. Did you mean GALGO_ROOT_PASSWORD?',
    ]);
  });

  test('a root password in the environment wins over the default credentials', () => {
    const root = (env) =>
      loadConfig({ env, cwd: scratchDirectory(), withDefaultRootCredentials: true }).config.root;
    expect(root({})).toEqual({ username: 'iggy', password: 'iggy' });
    expect(root({ GALGO_ROOT_PASSWORD: 'secret' })).toEqual({ username: 'iggy', password: 'secret' });
  });
});

describe('a mistake names its place and what is allowed', () => {
  test.each([
    ['[tcp]\nadress = "x"', /server\.toml: unknown key "tcp.adress". Did you mean tcp.address\?/],
    ['[tcp]\nlevel = "info"', /Did you mean logging.level\?/],
    ['[shard]\ncount = 1', /unknown section "shard". The sections are system, tcp/],
    ['count = 1', /"count" must be a section/],
    [
      'shards.count = 0',
      /server\.toml: shards.count is 0, but it must be "auto" or a whole number from 1 to 256/,
    ],
    ['shards.count = 1.5', /shards.count is 1.5, but/],
    ['shards.count = [1]', /shards.count is \[1\], but/],
    ['tcp.address = "8090"', /must be a host and a port/],
    ['tcp.address = "127.0.0.1:65536"', /must be a host and a port/],
    ['tcp.address = "300.0.0.1:80"', /must be a host and a port/],
    ['storage.sync_interval = 5', /a duration from 1ms to 7d/],
    ['storage.sync_interval = "1,5s"', /a duration from 1ms to 7d/],
    ['topic.message_expiry = "5 dayz"', /"unlimited" or a duration/],
    ['topic.message_expiry = "1M"', /"unlimited" or a duration/],
    ['storage.segment_size = "2 GiB"', /a size from 4 KiB to 1 GiB/],
    ['storage.segment_size = "8.192"', /a size from 4 KiB to 1 GiB/],
    ['system.path = "C:\\new"', /single quotes/],
    [
      'system.memory_budget = "32 MiB"\nshards.count = 3',
      /shards.count is 3, but it must be at most 2, because/,
    ],
    ['system.memory_budget = "64 MiB"\nshards = { count = 2, cache_size = "9 MiB" }', /at most 8 MiB/],
    ['[tcp]\naddress = ', /server\.toml: line 2, column/],
    ['{"tcp": }', /not valid JSON/],
    [Buffer.from('system.path = "données"', 'latin1'), /legacy code page. Save it as UTF-8/],
    [Buffer.from([0xff, 0xfe, 0, 0, 0x23, 0, 0, 0]), /UTF-32/],
  ])('%s', (content, message) => {
    expect(() => load(content)).toThrow(message);
  });

  test.each([
    [{ GALGO_SHARDS_COUNT: 'many' }, 'GALGO_SHARDS_COUNT: shards.count is "many"'],
    [{ IGGY_ROOT_USERNAME: 'admin' }, 'IGGY_ROOT_USERNAME is set, so GALGO_ROOT_PASSWORD must be set too.'],
    [{ GALGO_ROOT_PASSWORD: 'ab' }, 'must be 3 to 100 bytes long, not 2'],
  ])('%o', (env, message) => {
    expect(() => load('', env)).toThrow(message);
  });

  test('a file that is missing, a directory or huge', () => {
    const cwd = scratchDirectory();
    expect(() => loadConfig({ path: 'gone.toml', env: {}, cwd })).toThrow('gone.toml: there is no such file');
    expect(() => loadConfig({ path: '.', env: {}, cwd })).toThrow('it is not a file');
    expect(() => load('#'.repeat(2 ** 20 + 1))).toThrow('larger than 1 MiB');
  });
});

describe.each([
  ['TOML', '# café\n[system]\npath = "~/données"\n[shards]\ncount = 2\n'],
  ['JSON', '{\n"system": {"path": "~/données"},\n"shards": {"count": 2}\n}\n'],
])('%s as editors save it', (_, text) => {
  const utf16 = (content) => Buffer.from(content, 'utf16le');
  test.each([
    ['a byte-order mark', `\ufeff${text}`],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['CR', text.replaceAll('\n', '\r')],
    ['UTF-16LE', utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`)],
    ['UTF-16BE', utf16(`\ufeff${text}`).swap16()],
    ['UTF-16LE without a mark', utf16(text)],
    ['UTF-16BE without a mark', utf16(text).swap16()],
  ])('%s', (_, content) => {
    expect(load(content).config).toMatchObject({
      system: { path: join(homedir(), 'données') },
      shards: { count: 2 },
    });
  });
});

test.each([
  ['', 'must prove who they are'],
  ['secret = "short"', 'at least 16 characters'],
  ['cert_file = "a.pem"', 'cluster.cert_file is set, so cluster.ca_file must be too'],
  ['etcd_username = "galgo"', 'so cluster.etcd_password must be too'],
  ['detach = true', 'Keep one'],
])('a cluster with %j is refused', (line, cause) => {
  expect(() => load(`[cluster]\netcd = ["http://a:1"]\n${line}`)).toThrow(cause);
});
