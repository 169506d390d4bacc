// Bundles the compiled client for browsers, with src/client/browser/ in place of what it uses of Node.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('..', import.meta.url));
const standIn = (name) => join(root, `dist/client/browser/${name}.js`);
const MODULES = { 'node:crypto': 'node-crypto', 'node:zlib': 'node-zlib' };

const withoutNode = {
  name: 'without-node',
  setup({ onResolve }) {
    onResolve({ filter: /^\.\/platform\.js$/ }, () => ({ path: standIn('platform') }));
    // A name that the stand-in lacks fails the build.
    onResolve({ filter: /^node:/ }, ({ path }) => ({ path: standIn(MODULES[path] ?? 'node-others') }));
  },
};

const { metafile } = await build({
  absWorkingDir: root,
  entryPoints: ['dist/client/index.js'],
  outfile: 'dist/browser/galgo.js',
  bundle: true,
  format: 'esm',
  target: 'es2022',
  minify: true,
  metafile: true,
  legalComments: 'none',
  banner: { js: "/*! Galgo's client, Apache-2.0. LICENSES.txt has the terms of the libraries in it. */" },
  inject: [standIn('globals')],
  plugins: [withoutNode],
});

const packageOf = (path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? [];
const licences = [...new Set(Object.keys(metafile.inputs).flatMap(packageOf))].map((directory) => {
  const file = readdirSync(join(root, directory)).find((name) => /^licen[cs]e/i.test(name));
  return `${directory.split('node_modules/').at(-1)}\n\n${readFileSync(join(root, directory, file), 'utf8')}`;
});
writeFileSync(join(root, 'dist/browser/LICENSES.txt'), licences.join('\n\n'));
