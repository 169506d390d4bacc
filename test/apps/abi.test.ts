import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ABI_MODULE, HOST_CALLS, wordCount } from '../../dist/apps/abi.js';
import { CAPABILITY_NAMES, parseCapability } from '../../dist/apps/capabilities.js';
import { checkSpec, parseSpec } from '../../dist/apps/spec.js';
import { assemble, sharedApps } from './support.js';

const apps = sharedApps({ max_memory: '2 MiB' });
const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

const SCOPES = { topic: ':a/b', request: ':a/b', tls: ':site' };
const granted = (name) =>
  name + (/^(http|quic)-(bind|connect)/.test(name) ? ':127.0.0.1:0' : (SCOPES[name.split('-')[0]] ?? ''));

/** Makes each call with zeros, and exits with the number of them that were denied. */
async function deniedCount(names, capabilities) {
  const imports = names.map((name) => [ABI_MODULE, name, wordCount(HOST_CALLS[name])]);
  const addIfDenied = ([, , count], index) => [
    ...Array(count).fill([0x41, 0]).flat(),
    0x10,
    index,
    0x41,
    0x7f,
    0x46,
    0x6a,
  ];
  apps.put('calls.wasm', assemble({ imports, code: [0x41, 0, ...imports.flatMap(addIfDenied)] }));
  return (await apps.run('calls.wasm', 'start', capabilities.map(granted).join())).exitCode;
}

const CALLS = Object.keys(HOST_CALLS);
const byNeeds = new Map();
for (const name of CALLS) {
  const needs = HOST_CALLS[name].needs.join();
  byNeeds.set(needs, [...(byNeeds.get(needs) ?? []), name]);
}

test.each([...byNeeds].map(([needs, names]) => [names, needs.split(',')]))(
  '%j is refused to a guest that has every capability but its own',
  async (names, needs) => {
    const others = CAPABILITY_NAMES.filter((name) => !needs.includes(name));
    expect(await deniedCount(names, others)).toBe(names.length);
  },
);

test('every call is refused by default, and none with every capability', async () => {
  expect(await deniedCount(CALLS, [])).toBe(CALLS.length);
  expect(await deniedCount(CALLS, CAPABILITY_NAMES)).toBe(0);
});

test('the documented ABI and the guest library have each call as the table does', () => {
  const documented = read('docs/application-abi.md').matchAll(/^\| `(\w+)\((.*?)\)`/gm);
  const kinds = (text) => [...text.matchAll(/: (\w+)/g)].map(([, kind]) => kind);
  expect(
    Object.fromEntries([...documented].map(([, name, parameters]) => [name, kinds(parameters)])),
  ).toEqual(Object.fromEntries(CALLS.map((name) => [name, HOST_CALLS[name].parameters])));
  const declared = read('guest/galgo_v1.ts').matchAll(/function (\w+)\(([^)]*)\)/g);
  expect([...declared].map(([, name, parameters]) => [name, kinds(parameters).length])).toEqual(
    CALLS.map((name) => [name, wordCount(HOST_CALLS[name])]),
  );
});

test('memory stops growing at the cap, whatever maximum the module states', async () => {
  const growUntilRefused = [0x03, 0x40, 0x41, 1, 0x40, 0, 0x41, 0x7f, 0x47, 0x0d, 0, 0x0b, 0x3f, 0];
  for (const [memory, pages] of [
    [[0, 1], 32],
    [[1, 1, 100], 32],
    [[1, 1, 5], 5],
  ]) {
    apps.put('grow.wasm', assemble({ memory, code: growUntilRefused }));
    expect(await apps.run('grow.wasm', 'start')).toMatchObject({ exitCode: pages });
  }
});

test.each([
  [Buffer.from('export function start() {}'), /not valid WebAssembly/],
  [assemble({ memory: [0, 33] }), /starts with 2.06 MiB of memory, and the limit is 2 MiB/],
  [assemble({ memory: [3, 1, 1] }), /shared/],
  [assemble({ imports: [['wasi_snapshot_preview1', 'fd_write', 4]] }), /fd_write.*not a host call/],
  [assemble({ imports: [[ABI_MODULE, 'constructor', 0]] }), /not a host call/],
  [assemble({ imports: [[ABI_MODULE, 'time_now', 1]] }), /imported otherwise/],
  [Buffer.alloc(8 * 1024 * 1024 + 1), /larger than 8 MiB/],
])('a module that cannot run is not installed: %#', async (bytes, message) => {
  await expect(
    apps.client.manage('apps.install', { path: 'bad.wasm', base64: bytes.toString('base64') }),
  ).rejects.toThrow(message);
});

test('a module that declares no types takes arguments that state theirs', async () => {
  apps.put('sum.wasm', assemble({ parameters: [0x7f, 0x7f], code: [0x20, 0, 0x20, 1, 0x6a] }));
  expect(await apps.run('sum.wasm', 'start', '', ['u8:40', 'I16:2'])).toMatchObject({ exitCode: 42 });
  expect(await apps.run('sum.wasm', 'start', '', ['1', '2'], { params: ['u8', 'u8'] })).toMatchObject({
    exitCode: 3,
  });
  await expect(apps.run('sum.wasm', 'start', '', ['1', '2'])).rejects.toThrow(/stated type/);
  await expect(apps.run('sum.wasm', 'start', '', ['u64:1', 'u8:2'])).rejects.toThrow(
    'start takes (i32, i32), but was given (u64, u8).',
  );
  await expect(apps.run('sum.wasm', 'galgo_alloc', '', ['u8:1'])).rejects.toThrow(
    /no entrypoint.*It has start/,
  );
});

test('no path leaves the modules folder, to read or to write', async () => {
  const [outside, modules] = ['modules-outside', 'modules'].map((name) => join(apps.workDirectory, name));
  mkdirSync(outside);
  writeFileSync(join(outside, 'a.wasm'), assemble());
  symlinkSync(outside, join(modules, 'link'));
  symlinkSync(join(outside, 'a.wasm'), join(modules, 'link.wasm'));
  const install = (path) =>
    apps.client.manage('apps.install', { path, base64: assemble({ code: [0x41, 5] }).toString('base64') });
  for (const path of [
    '../modules-outside/a.wasm',
    '..\\modules-outside\\a.wasm',
    join(outside, 'a.wasm'),
    'link/a.wasm',
  ]) {
    await expect(apps.start(path, 'start')).rejects.toThrow(/stay inside/);
    await expect(install(path)).rejects.toThrow(/stay inside/);
  }
  await expect(apps.start('link.wasm', 'start')).rejects.toThrow(/stay inside/);
  await expect(install('link/new/b.wasm')).rejects.toThrow(/stay inside/);
  await install('link.wasm');
  expect(readdirSync(outside)).toEqual(['a.wasm']);
  expect(readFileSync(join(outside, 'a.wasm'))).toEqual(assemble());

  await install('team/b.wasm');
  expect(await apps.run('team/b.wasm', 'start')).toMatchObject({ exitCode: 5 });
  await expect(apps.start('team', 'start')).rejects.toMatchObject({ code: 'resourceNotFound' });
});

test("a spec may be spelt as Selium's are, and escape its separators", () => {
  const text =
    ' Path = a/echo.wasm; capabilities=ChannelWriter, time_read,NetHttpBind:LOCALHOST:80,NetTlsServerConfig:site,topic-read:/a/*;args=utf8:x\\,y\\;\\\\,u8:1;';
  expect(checkSpec(parseSpec(text))).toMatchObject({
    name: 'echo',
    capabilities: ['channel-write', 'time', 'http-bind:localhost:80', 'tls-server:site', 'topic-read:a/*'],
    args: ['utf8:x,y;\\', 'u8:1'],
  });
  expect(() => parseSpec('path=a;path=b')).toThrow(/twice/);
  expect(() => parseSpec('path=a;colour=b')).toThrow(/with a key of path/);
  expect(() => parseCapability('topic-raed:a/b')).toThrow(/Did you mean topic-read/);
  for (const bad of ['topic-read', 'topic-read:*/*', 'http-connect:*', 'tls-client:../x', 'log:all']) {
    expect(() => parseCapability(bad)).toThrow(/The capability/);
  }
});
