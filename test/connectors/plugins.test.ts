import { appendFileSync, copyFileSync, readFileSync, renameSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { loadConnectors } from '../../dist/connectors/config.js';
import { parseJson, stringifyJson } from '../../dist/connectors/index.js';
import { StatusBoard } from '../../dist/connectors/status.js';
import { scratchDirectory } from '../support/scratch.js';
import { connectorsFile, drain, example, openBuiltIn } from './support.js';

const lines = (...ids) => ids.map((id) => `{"id":${id}}\n`).join('');

/** `read` uses one source throughout or, with `restarts`, a new one each time from the last position. */
function follow({ restarts = false, ...context } = {}) {
  const path = join(scratchDirectory(), 'app.log');
  const file = { path, logs: [], rejected: [], append: (data) => appendFileSync(path, data) };
  let source = null;
  let position: unknown;
  async function read() {
    if (restarts || !source) source = await openBuiltIn('source', 'file', { path }, { ...context, position });
    const all = await drain(source);
    position = all.position ?? position;
    file.logs.push(...source.logs.splice(0));
    file.rejected.push(...all.rejected);
    return all.values.map((value) => value.id ?? value);
  }
  return { ...file, read };
}

describe.each([{ restarts: false }, { restarts: true }])('the file source (restarts: $restarts)', (mode) => {
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  test.each([
    ['a BOM and CRLF', (text) => Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`)],
    ['CR', (text) => Buffer.from(text.replaceAll('\n', '\r'))],
    ['UTF-16LE', (text) => utf16(`\uFEFF${text}`)],
    ['UTF-16BE with no mark', (text) => utf16(text).swap16()],
  ])('reads %s that grows a byte at a time', async (_, encode) => {
    const file = follow(mode);
    const ids = [];
    for (const byte of encode('{"id":"\u010a\u0a0d🐕"}\n\n12\n{"id":3}')) {
      file.append(Uint8Array.of(byte));
      ids.push(...(await file.read()));
    }
    expect({ ids, rejected: file.rejected }).toEqual({ ids: ['\u010a\u0a0d🐕', 12, 3], rejected: [] });
  });

  test('rejects a line that is too long, not JSON or not UTF-8, and goes on', async () => {
    const file = follow({ ...mode, maxRecordBytes: 1024 });
    file.append(`${lines(1)}${'x'.repeat(600_000)}`);
    expect(await file.read()).toEqual([1]);
    file.append(Buffer.from(`xx\n{oops\n{"id":"é"}\n${lines(2)}`, 'latin1'));
    expect(await file.read()).toEqual([2]);
    expect(file.rejected.map(({ reason }) => reason)).toEqual(
      [/^At byte 9: .*longer than max_record_size/, /not JSON/, /not valid UTF-8/].map((cause) =>
        expect.stringMatching(cause),
      ),
    );
  });

  test.each([
    ['renaming', renameSync],
    ['copying and truncating', (from, to) => [copyFileSync(from, to), truncateSync(from)]],
  ])('loses and repeats nothing over two rotations by %s', async (_, rotate) => {
    const file = follow(mode);
    writeFileSync(`${file.path}.9`, lines(0));
    file.append(lines(1));
    expect(await file.read()).toEqual([1]);
    file.append(`${lines(2)}{"id":`);
    rotate(file.path, `${file.path}.1`);
    file.append(lines(3, 4));
    renameSync(`${file.path}.1`, `${file.path}.2`);
    rotate(file.path, `${file.path}.1`);
    file.append(lines(5, 6, 7));
    expect(await file.read()).toEqual([2, 3, 4, 5, 6, 7]);
    expect(await file.read()).toEqual([]);
    expect([file.logs, file.rejected.map(({ payload }) => String(payload))]).toEqual([[], ['{"id":']]);
  });

  test.each([
    ['UTF-8', (text) => Buffer.from(text)],
    ['UTF-16LE', utf16],
    ['UTF-16BE', (text) => utf16(text).swap16()],
  ])(
    'skips the hole in %s that a writer leaves by keeping its place after a truncation',
    async (_, encode) => {
      const file = follow(mode);
      let writtenBytes = 0;
      const write = (text) => {
        truncateSync(file.path, writtenBytes);
        file.append(encode(text));
        writtenBytes += encode(text).length;
      };
      const rotate = (day) => [copyFileSync(file.path, `${file.path}-${day}`), truncateSync(file.path)];
      file.append('');
      write(lines(1));
      expect(await file.read()).toEqual([1]);
      rotate(20260101);
      write(`${lines(2)}${' '.repeat(300_000)}\n`);
      expect(await file.read()).toEqual([2]);
      rotate(20260102);
      write(lines(3));
      expect(await file.read()).toEqual([3]);
      write(lines(4));
      rotate(20260103);
      write(lines(5));
      expect(await file.read()).toEqual([4, 5]);
      expect([file.logs, file.rejected]).toEqual([[], []]);
    },
  );

  test('stays with a renamed file until its writer has begun the next', async () => {
    const file = follow(mode);
    file.append(lines(1));
    await file.read();
    renameSync(file.path, `${file.path}.old`);
    file.append('');
    expect(await file.read()).toEqual([]);
    appendFileSync(`${file.path}.old`, lines(2));
    file.append(lines(3));
    expect(await file.read()).toEqual([2, 3]);
  });

  const pretty = (...ids) =>
    JSON.stringify(
      ids.map((id) => ({ id })),
      null,
      2,
    );
  const replace = ({ path }, text) => [writeFileSync(`${path}.tmp`, text), renameSync(`${path}.tmp`, path)];

  test.each([
    ['lines', lines],
    ['an array', pretty],
  ])('goes on where it was in %s that a rename replaces with more of the same', async (_, textOf) => {
    const file = follow(mode);
    file.append(textOf(1, 2, 3));
    expect(await file.read()).toEqual([1, 2, 3]);
    replace(file, textOf(1, 2, 3, 4));
    expect(await file.read()).toEqual([4]);
    renameSync(file.path, `${file.path}~`);
    file.append(textOf(1, 2, 3, 4, 5));
    expect(await file.read()).toEqual([5]);
    replace(file, textOf(6, 7, 8, 9, 10, 11));
    expect(await file.read()).toEqual([6, 7, 8, 9, 10, 11]);
    expect(file.rejected).toEqual([]);
  });

  test('reads the file after a rotation whole, though it begins as the last one did', async () => {
    const file = follow(mode);
    file.append(lines(1));
    await file.read();
    renameSync(file.path, `${file.path}.1`);
    file.append(lines(1, 2));
    expect(await file.read()).toEqual([1, 2]);
  });

  test.each([
    [
      'an array with a BOM and CRLF',
      Buffer.from('\uFEFF\r\n[\r\n {"id": "]\\"}é"},\r\n [1],\r\n 23\r\n]\r\n'),
    ],
    ['an array in UTF-16', utf16('\uFEFF[{"id":"]\\"}é"},\n[1]\n,23]')],
    ['objects', Buffer.from('{\n "id": "]\\"}é"\n}\n[\n1]\n{\n "id": 23\n}')],
  ])('reads the records of %s over many lines, growing a byte at a time', async (_, bytes) => {
    const file = follow(mode);
    const ids = [];
    for (const byte of bytes) {
      file.append(Uint8Array.of(byte));
      ids.push(...(await file.read()));
    }
    expect({ ids, rejected: file.rejected }).toEqual({ ids: [']"}é', [1], 23], rejected: [] });
  });

  test('reads a long array in batches, and rejects only its bad element', async () => {
    const file = follow(mode);
    const ids = Array.from({ length: 30_000 }, (_, id) => id);
    file.append(pretty(...ids).replace('"id": 7\n', '"id: 7\n'));
    expect(await file.read()).toEqual(ids.filter((id) => id !== 7));
    expect(file.rejected).toMatchObject([{ reason: expect.stringMatching(/not JSON/) }]);
  });

  test('notices a truncation though the file has outgrown the position since', async () => {
    const file = follow(mode);
    file.append(lines(1));
    await file.read();
    writeFileSync(file.path, lines(2, 3));
    expect(await file.read()).toEqual([2, 3]);
    expect(file.logs).toEqual([expect.stringMatching(/truncated.*after byte 9/)]);
  });
});

test.each([
  ['auto', '[1,2]', [[1, 2]]],
  ['auto', '[1]\n[2]\n', [[1], [2]]],
  ['auto', '{"id":1,\n{"id":2}\n', [{ id: 2 }]],
  ['array', '[1,2]', [1, 2]],
  ['lines', '[\n1\n]\n', [1]],
])('with the layout %s, the file %j holds %j', async (layout, text, expected) => {
  const path = join(scratchDirectory(), 'in.json');
  writeFileSync(path, text);
  const source = await openBuiltIn('source', 'file', { path, layout });
  expect([(await drain(source)).values, await source.lag()]).toEqual([expected, 0]);
});

test('the file source warns of an array on one line, and refuses a comment before one on many', async () => {
  const path = join(scratchDirectory(), 'in.json');
  writeFileSync(path, '[{"id":1}]');
  const source = await openBuiltIn('source', 'file', { path });
  await drain(source);
  expect(source.logs).toEqual([expect.stringContaining('set layout = "array"')]);
  writeFileSync(path, '// Orders\n[\n1\n]\n');
  await expect((await openBuiltIn('source', 'file', { path })).read()).rejects.toThrow(/comment/);
});

test('an element that is not closed is waited for, and is an error once it is too long', async () => {
  const path = join(scratchDirectory(), 'in.json');
  writeFileSync(path, '[\n{"id": [1}');
  const source = await openBuiltIn('source', 'file', { path }, { maxRecordBytes: 1024 });
  expect(await source.read()).toMatchObject({ records: [], waitingFor: expect.stringMatching(/not closed/) });
  appendFileSync(path, ',\n{"id": 2}'.repeat(30_000));
  await expect(source.read()).rejects.toThrow(
    /value at byte 2 .* is not closed, or longer than.*layout = "lines"/,
  );
});

test('a missing brace holds the source at its record until it is mended, and gives no fragment', async () => {
  const path = join(scratchDirectory(), 'in.json');
  const records = [1, 2, 3, 4].map((id) => ({ id, tags: [id] }));
  const whole = JSON.stringify(records, null, 2);
  writeFileSync(path, whole.replace(/(2\s+\]\s+)\}/, '$1'));
  const source = await openBuiltIn('source', 'file', { path });
  expect(await drain(source)).toMatchObject({ values: records.slice(0, 1), rejected: [] });
  expect((await source.read()).waitingFor).toMatch(/lacks a brace/);
  writeFileSync(path, whole);
  expect(await drain(source)).toMatchObject({ values: records.slice(1), rejected: [] });

  writeFileSync(path, whole.replace(/\{(\s+"id": 2)/, '$1'));
  expect(await drain(await openBuiltIn('source', 'file', { path }))).toMatchObject({
    values: records.toSpliced(1, 1),
    rejected: { length: 1 },
  });
});

test('layout = "lines" also holds for a file that was begun as a document', async () => {
  const path = join(scratchDirectory(), 'in.json');
  writeFileSync(path, '{"a": [\n1]}\n{"torn": [\n{"id": 1}\n');
  const { position } = await drain(await openBuiltIn('source', 'file', { path }));
  const source = await openBuiltIn('source', 'file', { path, layout: 'lines' }, { position });
  expect(await drain(source)).toMatchObject({ values: [{ id: 1 }], rejected: { length: 1 } });
});

test('lines of bytes pass from file to file unchanged, though they are not UTF-8', async () => {
  const [from, to] = ['in', 'out'].map((name) => join(scratchDirectory(), name));
  const bytes = Buffer.from('\0\0\0\0caf\xe9\nplain\n', 'latin1');
  writeFileSync(from, bytes);
  const { records } = await (await openBuiltIn('source', 'file', { path: from }, { format: 'bytes' })).read();
  const sink = await openBuiltIn('sink', 'file', { path: to }, { format: 'bytes' });
  await sink.write(records);
  await expect(sink.write([{ value: Buffer.from('a\nb') }])).rejects.toThrow(/line break/);
  expect(readFileSync(to)).toEqual(bytes);
});

test('the file sink starts a new line after a torn one', async () => {
  const path = join(scratchDirectory(), 'out.ndjson');
  writeFileSync(path, '{"id');
  await (await openBuiltIn('sink', 'file', { path })).write([{ value: { id: 1 } }]);
  expect(readFileSync(path, 'utf8')).toBe(`{"id\n${lines(1)}`);
});

test.each([
  ['add', { fields: { 'a.b': 1, c: 'x' } }, '{"a":{"z":1.50}}', '{"a":{"z":1.50,"b":1},"c":"x"}'],
  ['delete', { fields: ['a.b', 'c.d', 'none'] }, '{"a":{"b":1},"c.d":2}', '{"a":{}}'],
  ['rename', { fields: { a: 'b', b: 'a', toString: 'c' } }, '{"a":1,"b":null}', '{"b":1,"a":null}'],
  ['rename', { fields: { a: '__proto__.x' } }, '{"a":1}', '{"__proto__":{"x":1}}'],
  ['filter', { field: 'n', above: 2 ** 53 }, '{"n":9007199254740993}', '{"n":9007199254740993}'],
  ['filter', { field: 'n', equals: 1 }, '{"n":1.0}', '{"n":1.0}'],
  ['filter', { field: 'n', at_least: 1, below: 5 }, '{"n":5}', undefined],
  ['filter', { field: 'n', at_most: 5 }, '{"n":null}', undefined],
  ['filter', { field: 'n', one_of: ['a', 'b'], action: 'drop' }, '{"n":"b"}', undefined],
  ['filter', { matches: '^ERROR' }, '"ERROR x"', '"ERROR x"'],
  ['filter', { field: 'n', exists: false }, '{}', '{}'],
])('%s %j makes of %s: %s', async (name, options, input, output) => {
  const value = parseJson(input);
  const record = (await openBuiltIn('transform', name, options))({ value });
  expect(record && stringifyJson(record.value)).toBe(output);
  expect(stringifyJson(value)).toBe(input);
});

describe("the connectors' file", () => {
  const sink = { plugin: 'stdout', stream: 's', topic: 't' };
  const url = 'http://127.0.0.1:1';
  test.each([
    [{ ...sink, batchsize: 1 }, /unknown key sinks.a.batchsize. Did you mean batch_size/],
    [{ ...sink, plugin: 'kafka' }, /sinks.a.plugin must be file, http, postgres, stdout or the path/],
    [{ ...sink, plugin: './gone.js' }, /there is no file .*gone.js/],
    [{ ...sink, plugin: 'file' }, /sinks.a.options.path is missing/],
    [
      { ...sink, plugin: 'http', options: { url: 'hunter2' } },
      /options.url must be a URL such as "[^"]+"\.$/,
    ],
    [{ ...sink, topic: `\${UNSET}` }, /the variable UNSET is not set/],
    [{ ...sink, dead_letter_topic: 't' }, /must not be the connector's own topic/],
    [
      { ...sink, transforms: [{ plugin: 'filter', matches: '(' }] },
      /transforms\[0\].matches must be a regular/,
    ],
    [
      { ...sink, transforms: [{ plugin: 'wasm', path: 'gone.wasm' }] },
      /transforms\[0\].path: there is no file/,
    ],
    [{ ...sink, plugin: 'http', options: { url, headers: { 'a b': 'c' } } }, /options.headers must be/],
    [{ ...sink, plugin: 'http', options: { url, headers: { a: 'b\nc' } } }, /options.headers must be/],
    [
      { ...sink, format: 'text', transforms: [{ plugin: 'filter', field: 'a' }] },
      /transforms\[0\] cannot work with format = "text"/,
    ],
    [
      { ...sink, format: 'text', transforms: [{ plugin: 'filter' }, { plugin: 'add' }] },
      /transforms\[1\] cannot work/,
    ],
    [
      { ...sink, format: 'bytes', transforms: [{ plugin: 'filter', matches: 'a' }] },
      /transforms\[0\] cannot work/,
    ],
    [
      { ...sink, format: 'bytes', plugin: 'http', options: { url, body: 'array' } },
      /options.body cannot work/,
    ],
    [
      { ...sink, format: 'text', plugin: 'postgres', options: { url: 'postgres://', table: 't' } },
      /payload_column is needed/,
    ],
    [{ ...sink, enabled: false }, /no enabled/],
  ])('refuses %j', (a, message) => {
    expect(() => loadConnectors(connectorsFile({ sinks: { a } }), {})).toThrow(message);
  });

  test('refuses a field of text, unless a module may have made objects of it', () => {
    const source = { ...sink, plugin: 'http', format: 'text', options: { url } };
    const load = (more) => () =>
      loadConnectors(connectorsFile({ sources: { a: { ...source, ...more } } }, { 'parse.mjs': '' }), {});
    expect(load({ key_field: 'id' })).toThrow(/key_field cannot work/);
    expect(load({ options: { url, cursor_field: 'id' } })).toThrow(/cursor_field cannot work/);
    expect(
      load({ key_field: 'id', transforms: [{ plugin: './parse.mjs' }, { plugin: 'add' }] }),
    ).not.toThrow();
    expect(load({ key_field: 'id', plugin: './parse.mjs' })).not.toThrow();
  });

  test("refuses dead letters in a source's position topic", () => {
    const a = { ...sink, plugin: 'file', options: { path: 'in' }, dead_letter_topic: 'a.position' };
    expect(() => loadConnectors(connectorsFile({ sources: { a } }), {})).toThrow(/holds its position/);
  });

  test('reads the same as UTF-16 with CRLF', () => {
    const path = join(scratchDirectory(), 'files.toml');
    const text = readFileSync(example('files.toml'), 'utf8');
    writeFileSync(path, text);
    const clean = loadConnectors(path, {});
    writeFileSync(path, `\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le');
    expect(loadConnectors(path, {})).toEqual(clean);
  });
});

test('a silent runner is shown as lost, until another reports its connector', () => {
  let now = 0;
  const board = new StatusBoard(() => now);
  const connectors = [{ name: 'a', state: 'running', lag: 3 }];
  board.report({ runner: 'one', connectors });
  now = 11e6;
  expect(board.list()).toMatchObject([{ runner: 'one', state: 'lost', lag: null }]);
  board.report({ runner: 'two', connectors });
  expect(board.list()).toMatchObject([{ runner: 'two', state: 'running', lag: 3 }]);
});
