import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { BadRecord, parseJson, stringifyJson } from '../../dist/connectors/index.js';
import { spawnBroker, startTestBroker } from '../support/broker.js';
import { sharedPostgres, skipPostgres } from './postgres-server.js';
import {
  connectorsFile,
  drain,
  eventually,
  example,
  messagesOf,
  openBuiltIn,
  shows,
  spawnConnectors,
  statusOf,
} from './support.js';

describe.skipIf(skipPostgres)('with PostgreSQL', () => {
  const postgres = sharedPostgres();
  const { query } = postgres;
  const open = (role, options, context = {}) =>
    openBuiltIn(role, 'postgres', { url: postgres.url, ...options }, context);
  const countOf = async (rows) => Number((await query(`SELECT count(*) FROM ${rows}`))[0].count);
  const idsFrom = async (source) => (await drain(source)).values.map(({ id }) => id);

  test('100,000 rows pass through transforms into another table, though the runner and the broker are killed', async () => {
    await query(readFileSync(example('postgres.sql'), 'utf8'));
    const addOrders = (first, last) =>
      query(`INSERT INTO orders (customer, total, card)
      SELECT 'buyer ' || n, n / 100.0, '4242' FROM generate_series(${first}, ${last}) n`);
    await addOrders(1, 60_000);
    let broker = await spawnBroker({ shards: 1 });
    const start = () =>
      spawnConnectors(broker, ['run', example('postgres.toml')], { DATABASE_URL: postgres.url });
    // An open transaction that has a row's key holds the sink there, so each kill lands in the middle of a write.
    const gates = [];
    for (const id of [20_500, 50_500]) {
      gates.push(await postgres.connect());
      await gates.at(-1).query(`BEGIN; INSERT INTO order_copies VALUES (${id}, 'gate')`);
    }
    const heldBy = ({ processID }) =>
      eventually(async () =>
        expect(
          await countOf(`pg_stat_activity WHERE ${processID} = ANY (pg_blocking_pids(pid))`),
        ).toBeGreaterThan(0),
      );

    const first = start();
    await Promise.any(gates.map(heldBy));
    await first.end('SIGKILL');
    await gates[0].query('ROLLBACK');
    await addOrders(60_001, 90_000);
    const second = start();
    await eventually(() => expect(second.stderr).toMatch(/order-copies.*Running/));
    await heldBy(gates[1]);
    await broker.kill();
    expect(await countOf('order_copies')).toBeLessThan(90_000);
    await addOrders(90_001, 100_000);
    await gates[1].query('ROLLBACK');
    broker = await spawnBroker({ shards: 1, path: broker.path, port: broker.port });

    await using client = await connect(broker.url);
    await eventually(async () => {
      const { connectors } = await client.inspect('connectors.status');
      expect(connectors).toMatchObject(Array(2).fill({ state: 'running', lag: 0, deadLettered: 0 }));
      expect(await countOf('order_copies')).toBe(100_000);
    });
    expect(await countOf('(SELECT id, customer, total FROM orders EXCEPT TABLE order_copies) missing')).toBe(
      0,
    );
    expect(await second.end('SIGTERM')).toBe(0);
  }, 180_000);

  test('values of every kind arrive exact, whatever the table and its columns are called', async () => {
    const odd = '"a""; DROP TABLE x; --"';
    await query(`CREATE TABLE ${odd} (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, ${odd} text, "__proto__" bigint,
        amount numeric, ratio float8, at timestamptz, local timestamp, day date, span interval, raw bytea, doc jsonb,
        plain json, tags text[], flag boolean, twice bigint GENERATED ALWAYS AS (id * 2) STORED);
      CREATE TABLE "Copy" (LIKE ${odd} INCLUDING ALL);
      INSERT INTO ${odd} VALUES
        (DEFAULT, E'''); DROP TABLE x; $1 \\\\ \\n 🐕', 9223372036854775807, 12345678901234567890.123456789012345678900, 0.1::float8 + 0.2,
          '2024-02-29 23:59:59.123456+00', '2024-01-02 03:04:05.000001', '2024-03-04', '1 year -2 days 00:00:00.000003', '\\x00ff5c',
          '{"n": 9007199254740993, "isLosslessNumber": true, "x": [1.10, null]}', '"text"', '{"a,b",NULL}', true),
        (DEFAULT, '', -9007199254740993, 'NaN', '-0', 'infinity', '0044-03-15 12:00 BC', NULL, NULL, '', 'null', '{"$json":1}', '{}', false),
        (DEFAULT, NULL, NULL, NULL, '-Infinity', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL)`);
    const texts = (await drain(await open('source', { table: 'a"; DROP TABLE x; --' }))).values.map(
      stringifyJson,
    );
    expect(texts[0]).toContain(
      '"__proto__":9223372036854775807,"amount":12345678901234567890.123456789012345678900,"ratio":0.30000000000000004,"at":"2024-02-29T23:59:59.123456Z"',
    );
    await (await open('sink', { table: 'Copy' })).write(texts.map((text) => ({ value: parseJson(text) })));
    await query('SET extra_float_digits = 3');
    const rowsOf = (table) => query(`SELECT t::text FROM ${table} t ORDER BY id`);
    expect(await rowsOf('"Copy"')).toEqual(await rowsOf(odd));
    expect(texts).toHaveLength(3);
  });

  test('a batch of wide rows is cut short, and the rest follow', async () => {
    await query(
      `CREATE TABLE wide (id int PRIMARY KEY, body text); INSERT INTO wide SELECT generate_series(1, 3), repeat('x', 9000000)`,
    );
    const source = await open('source', { table: 'wide' });
    expect((await source.read()).records).toHaveLength(2);
    expect(await idsFrom(source)).toEqual([3]);
  });

  test('a sink can keep a whole record in one column, or leave out the fields that are none', async () => {
    await query('CREATE TABLE inbox (n serial, doc jsonb, raw bytea, tags int[])');
    const records = [{ value: { tags: [1, null], other: 2 } }];
    await (await open('sink', { table: 'inbox', payload_column: 'doc' })).write(records);
    await (await open('sink', { table: 'inbox', schema: 'public', unknown_fields: 'ignore' })).write(records);
    await (await open('sink', { table: 'inbox', payload_column: 'raw' }, { format: 'bytes' })).write([
      { value: Buffer.of(0, 255) },
    ]);
    expect(await query('SELECT doc, raw, tags FROM inbox ORDER BY n')).toEqual([
      { doc: records[0].value, raw: null, tags: null },
      { doc: null, raw: null, tags: [1, null] },
      { doc: null, raw: Buffer.of(0, 255), tags: null },
    ]);
  });

  test('a value that its type cannot parse is bad, but a sequence that has run out is an outage', async () => {
    await query(`CREATE TABLE blame (n smallserial, words tsquery); SELECT setval('blame_n_seq', 32767)`);
    const sink = await open('sink', { table: 'blame' });
    const failureOf = (words) => sink.write([{ value: { words } }]).catch((error) => error);
    expect(await failureOf('a & & b')).toBeInstanceOf(BadRecord);
    expect(await failureOf('a & b')).toMatchObject({ code: '2200H' });
  });

  test('the items of an array of JSON keep their types', async () => {
    await query('CREATE TABLE lists (docs jsonb[], grid int[])');
    const value = { docs: ['1', 'true', 1, { a: 'b' }], grid: [[1], [2]] };
    await (await open('sink', { table: 'lists' })).write([{ value }]);
    expect(await query('SELECT to_jsonb(lists) AS value FROM lists')).toEqual([{ value }]);
  });

  test('a time with a zone goes into a column without one as UTC', async () => {
    await query('CREATE TABLE times (zoned timestamp, bare timestamp, list timestamp[])');
    const zoned = '2026-01-31T01:00:00.123456+02:00';
    const value = { zoned, bare: '2026-01-31T01:00:00', list: [zoned] };
    await (await open('sink', { table: 'times' })).write([{ value }]);
    const utc = '2026-01-30T23:00:00.123456';
    expect(await query('SELECT to_jsonb(times) AS value FROM times')).toEqual([
      { value: { zoned: utc, bare: value.bare, list: [utc] } },
    ]);
  });

  test('a row that commits after a later one is not skipped', async () => {
    await query('CREATE TABLE late (id serial PRIMARY KEY, at timestamptz DEFAULT now())');
    const slow = await postgres.connect();
    const byId = await open('source', { table: 'late' });
    await slow.query('BEGIN; INSERT INTO late DEFAULT VALUES');
    await query('INSERT INTO late DEFAULT VALUES');
    expect(await idsFrom(byId)).toEqual([]);
    await slow.query('COMMIT');
    expect(await idsFrom(byId)).toEqual([1, 2]);

    // This one has its time from its start, and has written nothing when the source looks.
    const byTime = await open('source', { table: 'late', tracking_column: 'at' });
    await slow.query('BEGIN; SELECT 1');
    await query('INSERT INTO late DEFAULT VALUES');
    const early = await idsFrom(byTime);
    await slow.query('INSERT INTO late DEFAULT VALUES; COMMIT');
    expect([...early, ...(await idsFrom(byTime))]).toEqual([1, 2, 4, 3]);
  });

  test('a table that has begun anew below the position draws one warning', async () => {
    await query('CREATE TABLE anew (id serial PRIMARY KEY); INSERT INTO anew VALUES (9), (10)');
    const source = await open('source', { table: 'anew' });
    expect([await idsFrom(source), await idsFrom(source), source.logs]).toEqual([[9, 10], [], []]);
    await query('TRUNCATE anew; INSERT INTO anew VALUES (2)');
    expect([await idsFrom(source), await idsFrom(source)]).toEqual([[], []]);
    expect(source.logs).toEqual([expect.stringMatching(/id is now below 10.*purge the topic test.position/)]);
  });

  test('ties in the tracking column survive page ends, a restart, and a late row that sorts before them', async () => {
    await query(
      `CREATE TABLE tied (id int PRIMARY KEY, day date DEFAULT '2024-01-01'); INSERT INTO tied SELECT generate_series(10, 14)`,
    );
    const options = { table: 'tied', tracking_column: 'day' };
    const { records, position } = await (await open('source', options, { batchCount: 2 })).read();
    const source = await open('source', options, { batchCount: 2, position });
    expect(await source.lag()).toBe(3);
    expect([...records.map(({ value }) => value.id), ...(await idsFrom(source))]).toEqual([
      10, 11, 12, 13, 14,
    ]);
    await query('INSERT INTO tied VALUES (15)');
    expect(await idsFrom(source)).toEqual([15]);
    await query(`INSERT INTO tied VALUES (1, DEFAULT), (2, '2024-01-02')`);
    expect(await idsFrom(source)).toEqual([1, 2]);
    expect(await idsFrom(source)).toEqual([]);
    await expect(open('source', { table: 'tied' }, { position })).rejects.toThrow(
      /purge the topic test.position/,
    );
  });

  test('of 5,000 rows that tie, only those written since are sent again, also after a restart', async () => {
    await query(
      `CREATE TABLE bulk (id int PRIMARY KEY, n int, updated_at timestamptz DEFAULT '2024-01-01 12:00Z')`,
    );
    await query('INSERT INTO bulk VALUES (0)');
    // It is older than the other rows, and writes its own later, in a subtransaction.
    const old = await postgres.connect();
    const options = { table: 'bulk', tracking_column: 'updated_at', wait_for: 'writers' };
    await old.query('BEGIN; SELECT txid_current()');
    await query('INSERT INTO bulk SELECT generate_series(2, 5000)');
    const source = await open('source', options);
    expect(await idsFrom(source)).toHaveLength(5000);
    await query('DELETE FROM bulk WHERE id = 7');
    const { values, position } = await drain(source);
    expect(values).toEqual([]);
    await old.query('SAVEPOINT s; INSERT INTO bulk VALUES (1); RELEASE s; COMMIT');
    await query('DELETE FROM bulk WHERE id > 4000; UPDATE bulk SET n = 1 WHERE id IN (30, 40)');
    const restarted = await open('source', options, { position, batchCount: 2 });
    expect(await idsFrom(restarted)).toEqual([1, 30, 40]);
    expect(await idsFrom(restarted)).toEqual([]);
  });

  test('the ties of a view, whose rows do not show their writers, are all read again', async () => {
    await query(`CREATE TABLE viewed (id int, day int); CREATE VIEW seen AS TABLE viewed;
      INSERT INTO viewed VALUES (2, 1), (3, 1)`);
    const source = await open('source', { table: 'seen', tracking_column: 'day', key_columns: 'id' });
    expect(await idsFrom(source)).toEqual([2, 3]);
    await query('INSERT INTO viewed VALUES (1, 1)');
    expect(await idsFrom(source)).toEqual([1, 2, 3]);
  });

  test.each([
    ['plain', {}, 1],
    ['keyed', { key_columns: 'id' }, 2],
  ])('records with alternating fields take few statements, in a %s table', async (table, more, count) => {
    await query(`CREATE TABLE ${table} (id int PRIMARY KEY, a text DEFAULT 'none', b text);
      CREATE SEQUENCE ${table}_statements;
      CREATE FUNCTION ${table}_count() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM nextval(''${table}_statements''); RETURN NULL; END';
      CREATE TRIGGER counted AFTER INSERT ON ${table} EXECUTE FUNCTION ${table}_count()`);
    const values = Array.from({ length: 1000 }, (_, id) => (id % 2 ? { id, a: 'a' } : { b: 'b', id }));
    await (await open('sink', { table, ...more })).write(values.map((value) => ({ value })));
    expect(await query(`SELECT last_value::int FROM ${table}_statements`)).toEqual([{ last_value: count }]);
    expect(await query(`TABLE ${table} ORDER BY id`)).toEqual(
      values.map((value) => ({ a: 'none', b: null, ...value })),
    );
  });

  test('an update keeps the columns that its record lacks, and the versions of a row their order', async () => {
    await query(`CREATE TABLE parts (id numeric PRIMARY KEY, a text DEFAULT 'none', b text)`);
    const sink = await open('sink', { table: 'parts', key_columns: 'id' });
    const write = (...values) => sink.write(values.map((value) => ({ value })));
    await write({ id: 1, a: 'one' }, { id: 2, a: 'old', b: 'kept' }, { id: 2, a: 'new' }, { id: 1, b: 'b' });
    await expect(write({ id: 3, a: '' }, { id: '1.0', a: 'x', b: '' }, { id: 1, a: 'y' })).rejects.toThrow(
      BadRecord,
    );
    expect(await query('SELECT a, b FROM parts ORDER BY id')).toEqual([
      { a: 'one', b: 'b' },
      { a: 'new', b: 'kept' },
    ]);
  });

  test('a missing table partition holds the sink back, and makes no dead letters', async () => {
    await query('CREATE TABLE monthly (id int) PARTITION BY RANGE (id)');
    const options = { url: postgres.url, table: 'monthly' };
    const file = connectorsFile({
      sinks: { monthly: { plugin: 'postgres', stream: 's', topic: 't', max_retry_delay: '250ms', options } },
    });
    await using client = await connect(
      (await startTestBroker({ connectors: { file }, shards: { count: 1 } })).url,
    );
    const producer = await client.producer({ stream: 's', topic: 't', create: true });
    await Promise.all(Array.from({ length: 200 }, (_, id) => producer.send(`{"id":${id}}`)));
    await shows(client, 'monthly', {
      state: 'retrying',
      error: expect.stringMatching(/20 records in a row.*no partition/),
    });
    await query('CREATE TABLE any_month PARTITION OF monthly DEFAULT');
    await shows(client, 'monthly', { state: 'running', delivered: 200, deadLettered: 0 });
    expect(await countOf('monthly')).toBe(200);
  });

  test('bad rows become dead letters while the rest arrive, and an outage makes none', async () => {
    await query('CREATE TABLE strict (id int PRIMARY KEY, code varchar(3) NOT NULL)');
    const options = { url: postgres.url, table: 'strict', key_columns: 'id' };
    const file = connectorsFile({
      sinks: { strict: { plugin: 'postgres', stream: 's', topic: 't', max_retry_delay: '250ms', options } },
    });
    await using client = await connect(
      (await startTestBroker({ connectors: { file }, shards: { count: 1 } })).url,
    );
    const producer = await client.producer({ stream: 's', topic: 't', create: true });
    const send = (...lines) => Promise.all(lines.map((line) => producer.send(line)));
    const bad = [
      '{"id":2,"code":"long"}',
      '{"id":"x","code":"a"}',
      '{"id":3}',
      '{"id":4,"code":"\\u0000"}',
      '{"id":5,"size":1}',
      '[1]',
      '{"id":',
    ];
    await send('{"id":1,"code":"old"}', '{"id":1,"code":"new"}', ...bad, '{"code":"z","id":9}');
    await eventually(async () =>
      expect(await statusOf(client, 'strict')).toMatchObject([{ delivered: 3, deadLettered: 7 }]),
    );
    const letters = (await messagesOf(client, 's', 'strict.dead')).sort((a, b) =>
      Number(a.headers['galgo-offset'] - b.headers['galgo-offset']),
    );
    expect(letters.map(({ payload }) => String(payload))).toEqual(bad);
    expect(letters[0].headers).toMatchObject({
      'galgo-error': expect.stringMatching(/too long/),
      'galgo-connector': 'strict',
    });

    await query(`ALTER TABLE strict RENAME TO away;
      SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'galgo strict'`);
    await send('{"id":10,"code":"ten"}');
    const waiting = { state: 'retrying', lag: 1, error: expect.stringMatching(/no table "strict"/) };
    await eventually(async () => expect(await statusOf(client, 'strict')).toMatchObject([waiting]));
    await query('ALTER TABLE away RENAME TO strict');
    await eventually(async () =>
      expect(await statusOf(client, 'strict')).toMatchObject([{ delivered: 4, deadLettered: 7 }]),
    );
    expect((await query('SELECT code FROM strict ORDER BY id')).map(({ code }) => code)).toEqual([
      'new',
      'z',
      'ten',
    ]);
  });
});
