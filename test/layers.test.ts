import { readdirSync, readFileSync } from 'node:fs';
import { posix, sep } from 'node:path';
import { expect, test } from 'vitest';

/** From the top. A folder may import those below it, and those beside it unless that closes a circle. */
const FLOORS = [
  ['index.ts', 'cli'],
  ['bench'],
  ['server'],
  ['net', 'http', 'kafka'],
  ['apps', 'connectors', 'archive', 'metrics', 'dashboard'],
  ['cluster'],
  ['core'],
  ['shards'],
  ['log', 'protocol', 'client'],
  ['config', 'kernel', 'ring'],
  ['base'],
];
/** All that the SDK may reach, through however many files. */
const SDK_FOLDERS = ['client', 'protocol', 'kernel', 'base'];
const SHARD_THREAD = 'shards/worker/shard-thread.ts';
/** Imports and exports, whether of types, for effect or dynamic, and the URLs that start threads. */
const REFERENCE = /\b(from|import|import\(|require\(|new URL\()\s*(['"`])(\.[^'"`]*)\2/g;

const folderOf = (path) => path.split('/')[0];
const floorOf = (path) => FLOORS.findIndex((folders) => folders.includes(folderOf(path)));
const shardSideOf = (path) => /^shards\/(link|worker)\//.exec(path)?.[1];

function readSources() {
  const root = new URL('../src/', import.meta.url);
  const paths = readdirSync(root, { recursive: true }).map((path) => path.replaceAll(sep, '/'));
  const read = (path) => [path, readFileSync(new URL(path, root), 'utf8')];
  return Object.fromEntries(paths.filter((path) => path.endsWith('.ts')).map(read));
}

function referencesIn(sources) {
  return Object.entries(sources).flatMap(([from, text]) =>
    Array.from(text.matchAll(REFERENCE), ([, how, , specifier]) => ({
      from,
      to: posix.join(posix.dirname(from), specifier).replace(/\.js$/, '.ts'),
      isUrl: how === 'new URL(',
    })).filter(({ to }) => !to.startsWith('../')),
  );
}

function reachable(starts, edges) {
  const reached = new Set(starts);
  for (const node of reached) for (const { from, to } of edges) if (from === node) reached.add(to);
  return reached;
}

function faultsIn(sources) {
  const files = Object.keys(sources);
  const references = referencesIn(sources);
  const folders = references.map(({ from, to }) => ({ from: folderOf(from), to: folderOf(to) }));
  const reachedFrom = new Map(FLOORS.flat().map((folder) => [folder, reachable([folder], folders)]));
  const sdk = reachable(
    files.filter((file) => folderOf(file) === 'client'),
    references,
  );

  const faults = files.filter((file) => floorOf(file) < 0).map((file) => `${file} is on no floor`);
  for (const { from, to, isUrl } of references) {
    const add = (fault) => faults.push(`${from} -> ${to} ${fault}`);
    const isSideways = floorOf(to) === floorOf(from) && folderOf(to) !== folderOf(from);
    if (floorOf(to) < floorOf(from)) add('points up');
    if (isSideways && reachedFrom.get(folderOf(to))?.has(folderOf(from))) add('is in a circle');
    // The files that both sides share may import neither, or they would be a way across.
    const entersSide =
      folderOf(from) === 'shards' && shardSideOf(to) && shardSideOf(to) !== shardSideOf(from);
    if (entersSide && !(isUrl && to === SHARD_THREAD)) add("is another thread's code");
    if (sdk.has(from) && !SDK_FOLDERS.includes(folderOf(to))) add('brings the server into the SDK');
  }
  return faults;
}

test('the source keeps to its floor plan', () => {
  const sources = readSources();
  expect(referencesIn(sources)).toContainEqual(expect.objectContaining({ to: SHARD_THREAD, isUrl: true }));
  expect(faultsIn(sources)).toEqual([]);
});

test.each([
  "import { a } from '../net/b.js';",
  "import type {\n  A,\n} from '../net/b.js';",
  "export * from '../net/b.js';",
  "import '../net/b.js';",
  'await import(\n"../net/b.js");',
  "type A = typeof import('../net/b.js');",
  "new Worker(new URL('../net/b.js', import.meta.url));",
])('an import that points up is found: %j', (text) => {
  expect(faultsIn({ 'core/a.ts': text })).toEqual(['core/a.ts -> net/b.ts points up']);
});

test.each([
  [{ 'attic/a.ts': '' }, ['attic/a.ts is on no floor']],
  [{ 'apps/a.ts': "import '../archive/b.js'" }, []],
  [
    { 'apps/a.ts': "import '../archive/b.js'", 'archive/c.ts': "import '../apps/d.js'" },
    ['apps/a.ts -> archive/b.ts is in a circle', 'archive/c.ts -> apps/d.ts is in a circle'],
  ],
  [
    { 'shards/link/a.ts': "import '../worker/shard-thread.js'" },
    ["shards/link/a.ts -> shards/worker/shard-thread.ts is another thread's code"],
  ],
  [
    { 'shards/worker/a.ts': "import '../b.js'", 'shards/b.ts': "export * from './link/c.js'" },
    ["shards/b.ts -> shards/link/c.ts is another thread's code"],
  ],
  [
    { 'client/a.ts': "import '../protocol/b.js'", 'protocol/b.ts': "import '../log/c.js'" },
    ['protocol/b.ts -> log/c.ts brings the server into the SDK'],
  ],
])('the tree %j has the faults %j', (sources, faults) => {
  expect(faultsIn(sources)).toEqual(faults);
});
