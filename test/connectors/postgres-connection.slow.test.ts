import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { sharedPostgres, skipPgBouncer, skipPostgres, startPgBouncer } from './postgres-server.js';
import { drain, eventually, openBuiltIn } from './support.js';

describe.skipIf(skipPostgres)('connecting to PostgreSQL', () => {
  const postgres = sharedPostgres({ tls: true });
  const { query } = postgres;

  async function open(parameters, host = '127.0.0.1') {
    await query(
      'CREATE OR REPLACE VIEW own AS SELECT pid AS id, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()',
    );
    const url = `postgres://galgo@${host}:${postgres.port}/postgres${parameters}`;
    const options = { url, table: 'own', key_columns: 'id' };
    return openBuiltIn('source', 'postgres', options, { directory: postgres.directory });
  }
  const isEncrypted = async (parameters, host) => (await drain(await open(parameters, host))).values[0].ssl;

  const root = 'sslrootcert=data/server.crt';
  test.each([
    ['', '127.0.0.1', true],
    ['?sslmode=prefer', '127.0.0.1', true],
    ['?sslmode=allow', '127.0.0.1', false],
    ['?sslmode=disable', '127.0.0.1', false],
    ['?ssl=0', '127.0.0.1', false],
    ['?sslmode=no-verify', '127.0.0.1', true],
    ['?sslmode=require&uselibpqcompat=true', '127.0.0.1', true],
    [`?sslmode=require&${root}`, '127.0.0.1', true],
    [`?sslmode=verify-full&${root}`, '127.0.0.1', true],
    [`?sslmode=verify-ca&${root}`, 'localhost', true],
  ])('with "%s" to %s, TLS is %s', async (parameters, host, expected) => {
    expect(await isEncrypted(parameters, host)).toBe(expected);
  });

  test.each([
    ['?sslmode=require', '127.0.0.1', /self-signed.*sslrootcert=FILE.*sslmode=no-verify/],
    ['?ssl=true', '127.0.0.1', /self-signed/],
    ['?sslrootcert=system', '127.0.0.1', /self-signed/],
    [`?sslmode=verify-full&${root}`, 'localhost', /does not match.*sslmode=verify-ca/],
    ['?sslmode=required', '127.0.0.1', /sslmode must be one of/],
    ['?sslrootcert=gone.crt', '127.0.0.1', /sslrootcert: there is no file .*gone.crt/],
  ])('with "%s" to %s, the error says what to do', async (parameters, host, advice) => {
    await expect(isEncrypted(parameters, host)).rejects.toThrow(advice);
  });

  test.each([
    ['?sslmode=prefer', [/sslmode=prefer.*certificate was not checked.*verify-full/]],
    ['?sslmode=allow', [/sslmode=allow.*not encrypted.*verify-full/]],
    [`?sslmode=prefer&${root}`, []],
    ['?sslmode=no-verify', []],
    ['', []],
  ])('with "%s", the warnings are %s', async (parameters, warnings) => {
    expect((await open(parameters)).logs).toEqual(warnings.map((each) => expect.stringMatching(each)));
  });

  test.skipIf(skipPgBouncer())('PGSSLROOTCERT alone does not shut out a server without TLS', async () => {
    const url = await startPgBouncer(postgres);
    await eventually(() => postgres.connect(url));
    await query('CREATE TABLE plain (id int PRIMARY KEY); INSERT INTO plain VALUES (1)');
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv('PGSSLROOTCERT', `${postgres.directory}/data/server.crt`);
    const source = await openBuiltIn('source', 'postgres', { url, table: 'plain' });
    expect((await drain(source)).values).toEqual([{ id: 1 }]);
  });

  test.skipIf(skipPgBouncer())(
    'behind a pooler, no setting passes to or from another application',
    async () => {
      await query(`ALTER ROLE galgo SET default_transaction_isolation = 'serializable';
      CREATE TABLE pooled (id int PRIMARY KEY, at timestamptz, span interval, raw bytea)`);
      const url = await startPgBouncer(postgres);
      const other = await eventually(() => postgres.connect(url));
      const settings = async () => (await other.query('SELECT name, setting FROM pg_settings')).rows;
      const before = await settings();
      expect(before).toContainEqual({ name: 'default_transaction_isolation', setting: 'serializable' });

      const sink = await openBuiltIn('sink', 'postgres', { url, table: 'pooled' });
      const source = await openBuiltIn('source', 'postgres', { url, table: 'pooled' });
      await expect(sink.write([{ value: { id: 'bad' } }])).rejects.toThrow(/invalid input/);
      expect(await source.lag()).toBe(0);
      expect(await settings()).toEqual(before);

      await other.query(`SET bytea_output = 'escape'; SET IntervalStyle = 'sql_standard'`);
      const value = { id: 1, at: '2026-01-31T12:00:00Z', span: 'P1DT2H', raw: '\\x00ff' };
      await sink.write([{ value }]);
      expect((await drain(source)).values).toEqual([value]);
      await expect(
        openBuiltIn('sink', 'postgres', { url: `${url}?sslmode=no-verify`, table: 'pooled' }),
      ).rejects.toThrow(/does not support SSL/);
    },
  );
});
