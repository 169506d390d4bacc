// Makes one executable: this Node.js, with the built package and its dependencies inside.
// Usage: node scripts/build-binary.js [output file, by default build/galgo]
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { inject } from 'postject';
import { runtimeFiles } from './binary/runtime-files.js';

/** Node's mark for the place that says whether a program is inside. */
const SENTINEL_FUSE = 'NODE_SEA_FUSE_fce680ab2cc467b6e072b8b5df1996b2';
const root = fileURLToPath(new URL('..', import.meta.url));
const output = resolve(process.argv[2] ?? join(root, 'build', 'galgo'));

function stop(message) {
  console.error(message);
  process.exit(1);
}

if (process.platform !== 'linux') stop('The executable can be built only on Linux.');
if (!fs.existsSync(join(root, 'dist', 'cli', 'main.js'))) stop('Run npm run build first.');
if (!fs.readFileSync(process.execPath).includes(SENTINEL_FUSE)) {
  stop(
    `${process.execPath} cannot hold a program, as Node.js is a shared library here. Use a build from nodejs.org.`,
  );
}

const paths = runtimeFiles(root);
const contents = paths.map((path) => fs.readFileSync(join(root, path)));
const files = paths.map((path, index) => [path, contents[index].length]);
const packed = gzipSync(Buffer.concat(contents));
const digest = createHash('sha256').update(JSON.stringify(files)).update(packed).digest('hex');
const { version } = JSON.parse(fs.readFileSync(join(root, 'package.json'), 'utf8'));

fs.mkdirSync(dirname(output), { recursive: true });
const work = fs.mkdtempSync(join(tmpdir(), 'galgo-binary-'));
const draft = `${output}.tmp`;
try {
  const write = (name, content) => {
    fs.writeFileSync(join(work, name), content);
    return name;
  };
  const settings = {
    main: write('launcher.cjs', fs.readFileSync(join(root, 'scripts', 'binary', 'launcher.cjs'))),
    output: 'program.blob',
    disableExperimentalSEAWarning: true,
    assets: {
      index: write('index', JSON.stringify({ id: `${version}-${digest.slice(0, 16)}`, files })),
      contents: write('contents', packed),
    },
  };
  const flags = ['--experimental-sea-config', write('sea.json', JSON.stringify(settings))];
  execFileSync(process.execPath, flags, { cwd: work, stdio: 'pipe' });
  fs.copyFileSync(process.execPath, draft);
  fs.chmodSync(draft, 0o755);
  await inject(draft, 'NODE_SEA_BLOB', fs.readFileSync(join(work, settings.output)), {
    sentinelFuse: SENTINEL_FUSE,
  });
  fs.renameSync(draft, output);
} finally {
  for (const path of [work, draft]) fs.rmSync(path, { recursive: true, force: true });
}

const quic = paths.some((path) => /^native\/.*\.node$/.test(path))
  ? 'with QUIC'
  : 'without QUIC (npm run build:quic adds it)';
console.log(
  `Wrote ${output}: ${Math.round(fs.statSync(output).size / 1e6)} MB, Node.js ${process.version}, ${quic}`,
);
