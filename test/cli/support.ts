import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { stripVTControlCharacters } from 'node:util';
import { afterAll, beforeAll, expect } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { TEST_ACCEPTORS } from '../support/acceptors.js';
import { TCP_ONLY } from '../support/broker.js';

export const BIN = fileURLToPath(new URL('../../bin/galgo.cjs', import.meta.url));
export const ROOT = { username: 'keeper', password: 'kennel-key' };

/** Tests that need a terminal get one from util-linux's `script`. */
export const skipTerminal = !process.env.CI && spawnSync('script', ['--version']).status !== 0;
if (skipTerminal)
  console.warn("Skipping the tests that need a terminal: util-linux's script is not on the PATH.");

function watch(child) {
  const seen = { stdout: '', stderr: '' };
  let waitedUpTo = 0;
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => (seen[name] += text));
  child.stdin.on('error', () => {});
  const ended = once(child, 'close').then(([code]) => ({ code, ...seen }));
  /** Waits for standard output to match, after what the last wait matched. */
  async function until(pattern) {
    for (let hasEnded = false; ; ) {
      const match = pattern.exec(stripVTControlCharacters(seen.stdout).slice(waitedUpTo));
      if (match) {
        waitedUpTo += match.index + match[0].length;
        return match;
      }
      if (hasEnded) throw new Error(`It ended without ${pattern}: ${seen.stdout}${seen.stderr}`);
      hasEnded = await Promise.race([once(child.stdout, 'data').then(() => false), ended.then(() => true)]);
    }
  }
  return { child, ended, until };
}

/** Runs `galgo` in `directory`, away from the developer's own settings and logins. */
export function commandLine(directory, settings = {}, bin = BIN) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(GALGO|IGGY)_/.test(name));
  const env = {
    ...Object.fromEntries(inherited),
    GALGO_HOME: join(directory, 'home'),
    GALGO_ACCEPTORS_COUNT: String(TEST_ACCEPTORS),
    GALGO_SHARDS_COUNT: '1',
    ...settings,
  };
  const wordsOf = (line) => (Array.isArray(line) ? line : line.split(' '));
  const start = (line, extra = {}) =>
    watch(spawn(process.execPath, [bin, ...wordsOf(line)], { cwd: directory, env: { ...env, ...extra } }));
  const run = (line, input = '', extra = {}) => {
    const { child, ended } = start(line, extra);
    child.stdin.end(input);
    return ended;
  };
  const ok = async (line, input = '') => {
    const result = await run(line, input);
    expect(result).toMatchObject({ code: 0, stderr: '' });
    return result.stdout;
  };
  return {
    directory,
    env,
    start,
    run,
    ok,
    json: async (line, input = '') => JSON.parse(await ok(['--json', ...wordsOf(line)], input)),
    /** Many commands for the price of one process. */
    script: (...lines) => ok('shell', lines.join('\n')),
    onTerminal: (line) =>
      watch(
        spawn('script', ['-qec', `stty cols 200; exec "$NODE" "$BIN" ${line}`, '/dev/null'], {
          cwd: directory,
          env: { ...env, TERM: 'xterm', NODE: process.execPath, BIN: bin },
        }),
      ),
    /** Starts a broker on a free port, and points later commands at it. */
    async serve(line = 'serve', extra = {}) {
      const broker = start(line, { GALGO_TCP_ADDRESS: '127.0.0.1:0', ...TCP_ONLY, ...extra });
      [, env.GALGO_TCP_ADDRESS] = await broker.until(/"tcp":"([^"]+)".*Galgo is ready/);
      return broker;
    },
  };
}

/** One broker for a file's tests. `admin` is a connection of the SDK, to check on the commands. */
export function sharedBroker(settings = {}) {
  const directory = mkdtempSync(join(tmpdir(), 'galgo-test-'));
  const galgo = commandLine(directory, {
    GALGO_ROOT_USERNAME: ROOT.username,
    GALGO_ROOT_PASSWORD: ROOT.password,
    ...settings,
  });
  let broker: ReturnType<typeof watch> | undefined;
  beforeAll(async () => {
    broker = await galgo.serve();
    galgo.admin = await Connection.open({
      url: galgo.env.GALGO_TCP_ADDRESS,
      ...ROOT,
      password: galgo.env.GALGO_ROOT_PASSWORD,
    });
  });
  afterAll(async () => {
    await galgo.admin?.close();
    broker?.child.kill('SIGKILL');
    await broker?.ended;
    rmSync(directory, { recursive: true, force: true });
  });
  return galgo;
}
