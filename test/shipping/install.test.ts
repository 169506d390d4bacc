import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { QUIC_ADDON_PATH } from '../../dist/base/quic-addon.js';
import { startMockS3 } from '../archive/mock-s3.js';
import { commandLine } from '../cli/support.js';
import { scratchDirectory } from '../support/scratch.js';

const checkout = fileURLToPath(new URL('../..', import.meta.url));
// What `npm test` exports would point a nested npm back at this checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|config_local_prefix)|GIT_)/i.test(name),
  ),
);
const run = async (cwd, command, ...args) => (await promisify(execFile)(command, args, { cwd, env })).stdout;

/** Packing builds, which must not rewrite the `dist` that other tests are using. */
async function copyOfCheckout() {
  const copy = scratchDirectory();
  const listed = await run(checkout, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const path of listed.split('\0').filter((file) => file && existsSync(join(checkout, file)))) {
    cpSync(join(checkout, path), join(copy, path));
  }
  // Spares packing a second build of the addon.
  if (existsSync(QUIC_ADDON_PATH)) cpSync(QUIC_ADDON_PATH, join(copy, relative(checkout, QUIC_ADDON_PATH)));
  return copy;
}

const SOURCES = {
  async 'npm pack'(copy) {
    symlinkSync(join(checkout, 'node_modules'), join(copy, 'node_modules'));
    return join(copy, (await run(copy, 'npm', 'pack', '--silent')).trim().split('\n').at(-1));
  },
  async 'a git URL'(copy) {
    await run(copy, 'git', 'init', '--quiet');
    await run(copy, 'git', 'add', '.');
    await run(
      copy,
      'git',
      '-c',
      'user.name=test',
      '-c',
      'user.email=test@localhost',
      '-c',
      'commit.gpgsign=false',
      'commit',
      '-qm',
      'Copy',
    );
    return `git+${pathToFileURL(copy)}`;
  },
};

test.for(Object.keys(SOURCES))(
  'installed from %s, it serves, sends, benchmarks and backs up to S3',
  { timeout: 300_000 },
  async (name) => {
    const source = await SOURCES[name](await copyOfCheckout());
    const project = join(scratchDirectory(), 'a project');
    mkdirSync(project);
    writeFileSync(join(project, 'package.json'), '{}');
    await run(project, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', source);

    const s3 = await startMockS3();
    const galgo = commandLine(project, s3.env, realpathSync(join(project, 'node_modules', '.bin', 'galgo')));
    const broker = await galgo.serve();
    onTestFinished(() => broker.child.kill('SIGKILL'));
    const printed = await galgo.script(
      'stream create dev',
      'topic create dev events',
      'message send dev events installed',
      'message poll --first --raw dev events 0',
      'bench -b 1 -P 10 pinned-producer -p 1',
    );
    expect(printed).toMatch(/^installed$.*10 messages read back intact/ms);
    expect(await galgo.json('backup s3://bucket')).toMatchObject({ kind: 'backup' });
  },
);
