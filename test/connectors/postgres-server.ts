import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { afterAll, beforeAll } from 'vitest';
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

/** One server for a file's tests, on a socket in a temporary directory. */
export function sharedPostgres() {
  const clients = [];
  const postgres = {
    url: '',
    async connect() {
      const client = new pg.Client(postgres.url).on('error', () => {});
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
    // The odd styles must not show in what a connector reads or writes.
    const settings = [
      'listen_addresses=',
      'fsync=off',
      'TimeZone=Asia/Kathmandu',
      'DateStyle=German',
      'extra_float_digits=0',
    ];
    const server = spawn(
      join(programs, 'postgres'),
      ['-D', data, '-k', directory, '-p', '5432', ...settings.map((one) => `--${one}`)],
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
    postgres.url = `postgres://galgo@${encodeURIComponent(directory)}:5432/postgres`;
    await eventually(postgres.connect);
  });
  afterAll(() => postgres.stop?.());
  return postgres;
}
