import { execFile, spawn, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export type SdkVersion = '0.6.0' | '0.7.0' | '0.8.0' | '0.9.0' | '0.9.1.dev5';

const run = promisify(execFile);
const cache = fileURLToPath(new URL('../../.venvs', import.meta.url));

function findPython() {
  const probe = 'import sys, pip; assert sys.version_info >= (3, 10); print(sys.implementation.cache_tag)';
  for (const command of ['python3', 'python']) {
    const { status, stdout } = spawnSync(command, ['-c', probe], { encoding: 'utf8' });
    if (status === 0) return { command, tag: stdout.trim() };
  }
  return undefined;
}

const python = findPython();
const MISSING = 'Python 3.10 or later, with pip, is not on the PATH';

/** For `describe.skipIf`. Never true in CI, where a missing Python fails the tests instead. */
export const skipPython = python === undefined && !process.env.CI;
if (skipPython) console.warn(`Skipping the tests that use Python: ${MISSING}.`);

/** Test files race to install: each fills a directory of its own, and the first to rename it wins. */
async function install(command: string, requirements: string[], directory: string) {
  await mkdir(cache, { recursive: true });
  const draft = await mkdtemp(`${directory}.part-`);
  try {
    await run(command, ['-m', 'pip', 'install', '--quiet', '--target', draft, ...requirements]);
    await rename(draft, directory);
  } catch (error) {
    if (!existsSync(directory)) throw error;
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}

/** A Python that imports the official `apache_iggy` at this version, installed on first use. */
export function pythonWithSdk(version: SdkVersion) {
  return pythonWith(`apache-iggy-${version}`, [`apache-iggy==${version}`]);
}

/** A Python with these packages, installed under `name` on first use. */
export async function pythonWith(name: string, requirements: string[]) {
  if (python === undefined) throw new Error(`${MISSING}.`);
  const { command, tag } = python;
  const directory = join(cache, `${name}-${tag}`);
  if (!existsSync(directory)) await install(command, requirements, directory);
  const env = { ...process.env, PYTHONPATH: directory, PYTHONUNBUFFERED: '1', PYTHONUTF8: '1' };
  return {
    /** Resolves to standard output; rejects, with standard error in the message, on a nonzero exit. */
    run: async (...args: string[]) =>
      (await run(command, args, { env, maxBuffer: 64 * 1024 * 1024, timeout: 55_000 })).stdout,
    spawn: (...args: string[]) => spawn(command, args, { env }),
  };
}
