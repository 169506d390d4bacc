import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

const LICENCE = /(^|\/)(licen[cs]e|notice|copying)[^/]*$/i;
/** Types, source maps and prose; a dependency's own tests; OpenTelemetry's and AWS's copies for bundlers. */
const NEVER_LOADED = [
  /^(dist|node_modules)\/.*\.([cm]?ts|map|md)$/,
  /^node_modules\/(@[^/]+\/)?[^/]+\/(tests?|docs|examples|benchmarks?|\.github)\//,
  /@opentelemetry\/[^/]+\/build\/(esm|esnext)\//,
  /@(aws-sdk|smithy)\/[^/]+\/dist-es\//,
];

/** A nested `node_modules` is left out, as the lock file lists each package in it. */
function filesUnder(root, path) {
  if (!existsSync(join(root, path))) return [];
  if (statSync(join(root, path)).isFile()) return [path];
  return readdirSync(join(root, path))
    .filter((name) => name !== 'node_modules')
    .flatMap((name) => filesUnder(root, join(path, name)));
}

/** An entry of package.json's `files`, where only the last part may have stars. */
function expand(root, entry) {
  if (!entry.includes('*')) return [entry];
  const pattern = new RegExp(`^${basename(entry).replaceAll('.', '\\.').replaceAll('*', '.*')}$`);
  const names = readdirSync(join(root, dirname(entry))).filter((name) => pattern.test(name));
  return names.map((name) => join(dirname(entry), name));
}

/** What an installation of the package would load, as sorted paths under `root`. */
export function runtimeFiles(root) {
  const read = (name) => JSON.parse(readFileSync(join(root, name), 'utf8'));
  const own = read('package.json').files.flatMap((entry) => expand(root, entry));
  const dependencies = Object.entries(read('package-lock.json').packages).filter(
    ([path, { dev }]) => path !== '' && !dev,
  );
  for (const [path, { optional, devOptional }] of dependencies) {
    if (!optional && !devOptional && !existsSync(join(root, path)))
      throw new Error(`${path} is missing. Run npm ci.`);
  }
  return ['package.json', 'LICENSE', ...own, ...dependencies.map(([path]) => path)]
    .flatMap((path) => filesUnder(root, path))
    .filter((path) => LICENCE.test(path) || !NEVER_LOADED.some((pattern) => pattern.test(path)))
    .sort();
}
