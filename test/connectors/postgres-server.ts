import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { skipWithout } from '../support/programs.js';
import { eventually } from './support.js';

const DEBIAN_HOME = '/usr/lib/postgresql';
const programs = (existsSync(DEBIAN_HOME) ? readdirSync(DEBIAN_HOME) : [])
  .map((version) => join(DEBIAN_HOME, version, 'bin'))
  .findLast((directory) => existsSync(join(directory, 'initdb')));

export const skipPostgres = !process.env.CI && programs === undefined;
if (skipPostgres) console.warn(`Skipping the tests that need PostgreSQL: there is none in ${DEBIAN_HOME}.`);

/** PostgreSQL refuses to run as root. */
function unprivileged() {
  if (process.getuid() !== 0) return {};
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody']));
  return { uid: id('-u'), gid: id('-g') };
}

/** Neither server can be told to pick one. */
async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

const pgbouncer = ['/usr/sbin/pgbouncer', '/usr/bin/pgbouncer'].find(existsSync);
export const skipPgBouncer = () => skipWithout(pgbouncer, 'pgbouncer', 'the test with a pooler');

/** Pools by transaction, with one session for all its clients. It offers no TLS. Returns its URL. */
export async function startPgBouncer({ directory, port: serverPort }) {
  const port = await freePort();
  const settings = join(directory, 'pgbouncer.ini');
  writeFileSync(
    settings,
    `[databases]\npostgres = host=${directory} port=${serverPort} user=galgo\n[pgbouncer]\nlisten_addr = 127.0.0.1
listen_port = ${port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 1\n`,
  );
  const pooler = spawn(pgbouncer, [settings], { ...unprivileged(), cwd: directory, stdio: 'ignore' });
  onTestFinished(() => void pooler.kill('SIGKILL'));
  return `postgres://galgo@127.0.0.1:${port}/postgres`;
}

/**
 * One server for a file's tests, on a socket in a temporary directory. With `tls` it also listens on loopback,
 * with a certificate for that address which it has signed itself, `server.crt`.
 */
export function sharedPostgres({ tls = false } = {}) {
  const clients = [];
  const postgres = {
    url: '',
    async connect(url = postgres.url) {
      const client = new pg.Client(url).on('error', () => {});
      await client.connect();
      clients.push(client);
      return client;
    },
    query: async (text, values = undefined) => (await clients[0].query(text, values)).rows,
  };
  beforeAll(async () => {
    const directory = mkdtempSync(join(tmpdir(), 'galgo-postgres-'));
    const user = { ...unprivileged(), cwd: directory };
    if (user.uid) chownSync(directory, user.uid, user.gid);
    const data = join(directory, 'data');
    execFileSync(
      join(programs, 'initdb'),
      ['-D', data, '-U', 'galgo', '-A', 'trust', '-E', 'UTF8', '--no-locale', '-N'],
      user,
    );
    const port = await freePort();
    Object.assign(postgres, { directory, port });
    if (tls) {
      const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test
        -addext subjectAltName=IP:127.0.0.1 -keyout server.key -out server.crt`;
      execFileSync('openssl', request.split(/\s+/), { ...user, cwd: data, stdio: 'ignore' });
    }
    // The odd styles must not show in what a connector reads or writes.
    const settings = [
      `listen_addresses=${tls ? '127.0.0.1' : ''}`,
      `ssl=${tls}`,
      'fsync=off',
      'TimeZone=Asia/Kathmandu',
      'DateStyle=German',
      'extra_float_digits=0',
    ];
    const server = spawn(
      join(programs, 'postgres'),
      ['-D', data, '-k', directory, '-p', String(port), ...settings.map((one) => `--${one}`)],
      {
        ...user,
        stdio: 'ignore',
      },
    );
    const exited = once(server, 'exit');
    postgres.stop = async () => {
      server.kill('SIGQUIT');
      await exited;
      rmSync(directory, { recursive: true, force: true });
    };
    postgres.url = `postgres://galgo@${encodeURIComponent(directory)}:${port}/postgres`;
    await eventually(() => postgres.connect());
  });
  afterAll(() => postgres.stop?.());
  return postgres;
}
