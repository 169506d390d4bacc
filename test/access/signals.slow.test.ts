import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { commandLine, skipTerminal } from '../cli/support.js';
import { GALGO_BIN, ROOT, spawnBroker, TCP_ONLY } from '../support/broker.js';
import { skipWithout } from '../support/programs.js';
import { scratchDirectory } from '../support/scratch.js';

const runs = ([command, ...args]) => spawnSync(command, [...args, 'true']).status === 0;
const AS_PROCESS_1 = ['unshare', '--map-root-user', '--pid', '--fork', '--kill-child'];
const limitedTo = (kibibytes) => ['prlimit', `--as=${kibibytes * 1024}`];
const skipUnshare = skipWithout(runs(AS_PROCESS_1), 'a working unshare', 'the test of process 1');
const skipPrlimit = skipWithout(runs(['prlimit']), 'prlimit', 'the test of address space');

test("the systemd unit's reload leaves a broker without certificate files running", async () => {
  const broker = await spawnBroker({ shards: 1, env: { GALGO_ROOT_PASSWORD: `${ROOT.password}\n` } });
  const unit = readFileSync(new URL('../../deploy/galgo.service', import.meta.url), 'utf8');
  broker.child.kill(`SIG${/^ExecReload=\/bin\/kill -(\w+) \$MAINPID$/m.exec(unit)[1]}`);
  const messages = () => broker.logs.map(({ msg }) => msg).join('\n');
  await expect.poll(messages, { timeout: 20_000 }).toContain('no certificate files to reload');
  const connection = await Connection.open({ port: broker.port });
  await connection.ping();
  await connection.close();
  expect(await broker.stop()).toBe(0);
  expect(messages()).toMatch(/root password .* ends in a line break/);
});

test.skipIf(skipTerminal)(
  'a broker whose terminal has closed lives on, and later stops cleanly',
  async () => {
    const galgo = commandLine(scratchDirectory(), { GALGO_TCP_ADDRESS: '127.0.0.1:0', ...TCP_ONLY });
    const line = `trap : HUP; "${process.execPath}" "${GALGO_BIN}" serve & echo $! > pid; while kill -0 $!; do wait $!; s=$?; done; echo $s > status`;
    const env = { ...galgo.env, SHELL: '/bin/sh' };
    const terminal = spawn('script', ['-qec', line, '/dev/null'], { cwd: galgo.directory, env });
    const read = (name) => readFileSync(join(galgo.directory, name), 'utf8');
    let shown = '';
    terminal.stdout.on('data', (text) => (shown += text));
    await expect.poll(() => shown, { timeout: 30_000 }).toContain('Galgo is ready');
    const pid = Number(read('pid'));
    terminal.kill('SIGKILL');
    await once(terminal, 'exit');
    for (const signal of ['SIGHUP', 'SIGTERM']) process.kill(pid, signal);
    await expect.poll(() => read('status'), { timeout: 30_000 }).toBe('0\n');
  },
);

test.skipIf(skipUnshare)('as process 1, it exits at a SIGTERM that comes while its code loads', async () => {
  // A loader that waits on a pipe holds the start at its first import.
  const cwd = scratchDirectory();
  spawnSync('mkfifo', [join(cwd, 'gate')]);
  const dataUrl = (code) => `data:text/javascript,${encodeURIComponent(code)}`;
  const hooks = `import { readFile } from 'node:fs/promises';
    export async function load(url, context, next) {
      if (url.endsWith('/cli/main.js')) await readFile('gate');
      return next(url, context);
    }`;
  const register = dataUrl(
    `import { register } from 'node:module'; register(${JSON.stringify(dataUrl(hooks))});`,
  );
  const [command, ...args] = [...AS_PROCESS_1, process.execPath, '--import', register, GALGO_BIN, 'serve'];
  const parent = spawn(command, args, {
    cwd,
    env: { PATH: process.env.PATH, GALGO_TCP_ADDRESS: '127.0.0.1:0', ...TCP_ONLY },
  });
  onTestFinished(() => parent.kill('SIGKILL'));
  const exited = once(parent, 'exit');
  const gate = await open(join(cwd, 'gate'), 'w');
  process.kill(Number(readFileSync(`/proc/${parent.pid}/task/${parent.pid}/children`, 'utf8')), 'SIGTERM');
  await gate.close();
  // Where the loader blocks the thread, the signal is heard only by the broker, which stops cleanly.
  expect([
    [143, null],
    [0, null],
  ]).toContainEqual(await exited);
});

test.skipIf(skipPrlimit)(
  'with too little address space it exits, and either way out that it names works',
  async () => {
    const { message } = await spawnBroker({ prefix: limitedTo(25_000_000) }).catch((error) => error);
    expect(message).toMatch(/^The broker ended \(1\): error: There is too little address space/);
    const [, enough, NODE_OPTIONS] = /ulimit -v (\d+).*NODE_OPTIONS=([\w-]+)/.exec(message);
    for (const way of [
      { prefix: limitedTo(enough) },
      { prefix: limitedTo(25_000_000), env: { NODE_OPTIONS } },
    ]) {
      expect(await (await spawnBroker(way)).stop()).toBe(0);
    }
  },
);
