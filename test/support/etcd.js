import { spawn, spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

/** Give it to `skipWithout`. */
export const hasEtcd = spawnSync('etcd', ['--version']).status === 0;

const givenPorts = new Set();

/** Below the range from which the system picks, so that it stays free while its process restarts. */
export async function freePort() {
  for (;;) {
    const port = randomInt(12_000, 32_000);
    if (givenPorts.has(port)) continue;
    const server = createServer().listen(port, '127.0.0.1');
    const isFree = await once(server, 'listening').then(Boolean, () => false);
    if (!isFree) continue;
    givenPorts.add(port);
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
}

/** Calls `check` until it gives something truthy without throwing, and returns that. */
export async function eventually(check, what = String(check), timeoutMs = 60_000) {
  const deadline = Date.now() + timeoutMs;
  for (;;) {
    let cause;
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${what}. ${cause ?? ''}`, { cause });
    await sleep(50);
  }
}

const running = new Set();
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});

/** A process that can be ended, frozen and started again, and that does not outlive this one. */
export class Restartable {
  child;
  /** Resolves with the exit code or signal of its latest run. */
  exited = Promise.resolve();

  get isRunning() {
    return running.has(this.child);
  }

  spawn(command, args, options) {
    const child = spawn(command, args, options);
    running.add(child);
    this.child = child;
    this.exited = once(child, 'close').then(([code, signal]) => {
      running.delete(child);
      return code ?? signal;
    });
    return child;
  }

  kill() {
    this.child?.kill('SIGKILL');
    return this.exited;
  }

  stop() {
    this.child?.kill('SIGTERM');
    return this.exited;
  }

  freeze() {
    this.child.kill('SIGSTOP');
  }

  thaw() {
    this.child.kill('SIGCONT');
  }

  /** Kills it, and removes its data. */
  async wipe() {
    await this.kill();
    rmSync(this.path, { recursive: true, force: true });
  }
}

class Member extends Restartable {
  async start() {
    this.spawn('etcd', this.args, { stdio: 'ignore', env: { PATH: process.env.PATH } });
    await eventually(async () => {
      if (this.url.startsWith('https')) {
        const socket = connect(this.port, '127.0.0.1');
        return once(socket, 'connect').finally(() => socket.destroy());
      }
      const response = await fetch(`${this.url}/health`, { signal: AbortSignal.timeout(2000) });
      return (await response.json()).health === 'true';
    }, 'etcd');
  }
}

/** A real etcd on loopback. `flags` are for each member. `close` ends it and removes its data. */
export async function startEtcd({ size = 1, flags = [], scheme = 'http' } = {}) {
  const directory = mkdtempSync(join(tmpdir(), 'galgo-etcd-'));
  const members = [];
  for (let index = 0; index < size; index++) {
    const port = await freePort();
    const [name, peerUrl] = [`e${index}`, `http://127.0.0.1:${await freePort()}`];
    const url = `${scheme}://127.0.0.1:${port}`;
    members.push(Object.assign(new Member(), { name, port, url, peerUrl, path: join(directory, name) }));
  }
  for (const member of members) {
    member.args = [
      `--name=${member.name}`,
      `--data-dir=${member.path}`,
      `--listen-client-urls=${member.url}`,
      `--advertise-client-urls=${member.url}`,
      `--listen-peer-urls=${member.peerUrl}`,
      `--initial-advertise-peer-urls=${member.peerUrl}`,
      `--initial-cluster=${members.map(({ name, peerUrl }) => `${name}=${peerUrl}`)}`,
      ...flags,
    ];
  }
  const each = (action) => () => Promise.all(members.map((member) => member[action]()));
  const urls = members.map(({ url }) => url);
  const etcd = {
    members,
    urls,
    ...Object.fromEntries(
      ['start', 'kill', 'freeze', 'thaw', 'wipe'].map((action) => [action, each(action)]),
    ),
    /** Runs `etcdctl`, and returns what it prints. */
    control(...args) {
      const env = { PATH: process.env.PATH, ETCDCTL_API: '3' };
      const options = { env, encoding: 'utf8', maxBuffer: 2 ** 28 };
      const { status, stdout, stderr } = spawnSync('etcdctl', [`--endpoints=${urls}`, ...args], options);
      if (status !== 0) throw new Error(`etcdctl ${args[0]} failed: ${stderr}`);
      return stdout;
    },
    async close() {
      await etcd.kill();
      rmSync(directory, { recursive: true, force: true });
    },
  };
  await etcd.start();
  return etcd;
}
