import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';

const root = fileURLToPath(new URL('../..', import.meta.url));

test('the client loads no server code', () => {
  const loaded = new Set([join(root, 'dist/client/index.js')]);
  for (const file of loaded) {
    for (const [, path] of readFileSync(file, 'utf8').matchAll(/(?:from|import) '(\.[^']+)'/g))
      loaded.add(join(dirname(file), path));
  }
  const folders = [...loaded].map((file) => relative(root, file).split(/[/\\]/)[1]);
  expect(new Set(folders)).toEqual(new Set(['client', 'protocol', 'kernel', 'base']));
});

test("the manual's snippets type-check in a strict project that depends on the package", () => {
  const project = scratchDirectory();
  const snippets = [...readFileSync(join(root, 'docs/sdk.md'), 'utf8').matchAll(/```ts\n(.*?)```/gs)].map(
    ([, code]) => code,
  );
  // It would go unused, and so fail, if a codec's type did not reach the producer.
  const misuse = '// @ts-expect-error\nproducer.send("no order");';
  writeFileSync(join(project, 'manual.mts'), [...snippets, misuse].join('\n'));
  mkdirSync(join(project, 'node_modules'));
  symlinkSync(root, join(project, 'node_modules/galgo'), 'junction');
  const flags = [
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--module',
    'nodenext',
    '--target',
    'esnext',
    '--types',
    'node',
  ];
  const tsc = [
    join(root, 'node_modules/typescript/bin/tsc'),
    ...flags,
    '--typeRoots',
    join(root, 'node_modules/@types'),
  ];
  const { status, stdout } = spawnSync(process.execPath, [...tsc, 'manual.mts'], {
    cwd: project,
    encoding: 'utf8',
  });
  expect({ status, stdout }).toEqual({ status: 0, stdout: '' });
});
