// Builds the QUIC addon. With --if-cargo, a machine without Rust is no failure.
import { spawnSync } from 'node:child_process';
import { copyFileSync, readdirSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const LIBRARIES = { darwin: 'libgalgo_quic.dylib', win32: 'galgo_quic.dll' };

const cwd = fileURLToPath(new URL('../native/quic', import.meta.url));
const addon = join(cwd, `galgo-quic.${process.platform}-${process.arch}.node`);
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const sources = [
  'Cargo.toml',
  'Cargo.lock',
  'build.rs',
  ...readdirSync(join(cwd, 'src')).map((name) => `src/${name}`),
];
if (sources.every((name) => changedAt(join(cwd, name)) <= changedAt(addon))) process.exit(0);

const args = ['build', '--release', '--locked', '--target-dir', 'target'];
// Standard output is left to `npm pack --json`.
const { error, status } = spawnSync('cargo', args, { cwd, stdio: ['ignore', 2, 2] });
if (error?.code === 'ENOENT') {
  console.error('The QUIC addon is not built: cargo is not on the PATH. See https://rustup.rs.');
  process.exit(process.argv.includes('--if-cargo') ? 0 : 1);
}
if (status !== 0) process.exit(1);

// Writing over an addon that a broker has loaded would crash that broker.
const draft = join(cwd, 'target', `draft-${process.pid}`);
copyFileSync(join(cwd, 'target', 'release', LIBRARIES[process.platform] ?? 'libgalgo_quic.so'), draft);
renameSync(draft, addon);
