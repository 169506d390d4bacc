// Bundles web/ into one module, dist/dashboard/assets.js, so that serving the dashboard needs no file.
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';

const root = new URL('../', import.meta.url);
const read = (path) => readFileSync(new URL(path, root));

const TYPES = { '.html': 'text/html', '.js': 'text/javascript', '.css': 'text/css', '.svg': 'image/svg+xml' };
const LICENCES = ['preact/LICENSE', 'uplot/LICENSE', 'lossless-json/LICENSE.md'];
const notices = LICENCES.map((path) => `${path}\n\n${read(`node_modules/${path}`)}`).join('\n');

const { outputFiles } = await build({
  absWorkingDir: fileURLToPath(root),
  entryPoints: { app: 'web/src/main.tsx' },
  outdir: 'ui',
  write: false,
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  jsx: 'automatic',
  jsxImportSource: 'preact',
  footer: { js: `/*\n${notices}*/` },
});

const files = [
  ['index.html', read('web/index.html')],
  ['icon.svg', read('web/icon.svg')],
  ...outputFiles.map(({ path, contents }) => [basename(path), contents]),
];
const assets = files.map(([name, bytes]) => [
  name,
  {
    type: `${TYPES[extname(name)]}; charset=utf-8`,
    digest: createHash('sha256').update(bytes).digest('base64url').slice(0, 22),
    gzipBase64: gzipSync(bytes, { level: 9 }).toString('base64'),
  },
]);

mkdirSync(new URL('dist/dashboard/', root), { recursive: true });
writeFileSync(
  new URL('dist/dashboard/assets.js', root),
  `export const assets = ${JSON.stringify(assets)};\n`,
);
