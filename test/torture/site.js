import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { BIN, BrokerProcess } from './broker-process.js';

const PRELOAD = fileURLToPath(new URL('machine.cjs', import.meta.url));

/** A broker's machine: its data, its backup, and one address that outlives each of its processes. */
export class Site {
  /** The newest process. */
  broker;
  /** How many processes have become ready. */
  readyCount = 0;
  /** Keeps the clients of the lasting port out. */
  isShut = false;
  #folder;
  #ledger;
  #backups;
  #door = createServer({ noDelay: true }, (client) => this.#forward(client));
  #brokerPort;
  /** By inode. */
  #syncedBytes = new Map();

  constructor(folder) {
    this.#folder = folder;
    this.path = join(folder, 'data');
    this.#ledger = join(folder, 'syncs');
    this.#backups = join(folder, 'backups');
    mkdirSync(this.path);
    writeFileSync(this.#ledger, '');
  }

  /** Resolves to the lasting port. The broker's own could be taken by another program while it is down. */
  async open() {
    await once(this.#door.listen(0, '127.0.0.1'), 'listening');
    return this.#door.address().port;
  }

  /** `clockJump` is `{ afterMs, byMs }`. Resolves to the process's own connection string. */
  start(settings = {}, clockJump = undefined) {
    this.#brokerPort = undefined;
    this.broker = new BrokerProcess(
      this.path,
      { SYSTEM_WARM_UP: false, ...settings },
      {
        NODE_OPTIONS: `--require ${JSON.stringify(PRELOAD)}`,
        SYNC_LEDGER: this.#ledger,
        CLOCK_JUMP: clockJump ? `${Date.now() + clockJump.afterMs},${clockJump.byMs}` : '',
      },
    );
    const ready = this.broker.ready.then((url) => {
      this.#brokerPort = Number(new URL(url).port);
      this.readyCount += 1;
      return url;
    });
    ready.catch(() => {});
    return ready;
  }

  /** Resolves to the exit code, or the signal that ended it. */
  end(signal) {
    this.#brokerPort = undefined;
    return this.broker.end(signal);
  }

  /** Each partition's newest segment. */
  get tails() {
    const segments = this.#segments().sort();
    return segments.filter((path, at) => dirname(path) !== dirname(segments[at + 1] ?? ''));
  }

  /** Cuts off part of what was never synced, as a power cut would. Returns all the bytes that were at risk. */
  cutUnsynced(segment, keptShare) {
    for (const [, inode, bytes] of readFileSync(this.#ledger, 'utf8').matchAll(/^(\d+) (\d+)$/gm)) {
      this.#syncedBytes.set(
        Number(inode),
        Math.max(Number(bytes), this.#syncedBytes.get(Number(inode)) ?? 0),
      );
    }
    writeFileSync(this.#ledger, '');
    const syncedBytes = this.#syncedBytes.get(statSync(segment).ino) ?? 0;
    const unsynced = readFileSync(segment).subarray(syncedBytes);
    if (unsynced.length > 0) truncateSync(segment, syncedBytes + Math.floor(unsynced.length * keptShare));
    return unsynced;
  }

  /** It replaces the backup before it. */
  async backUp() {
    rmSync(this.#backups, { recursive: true, force: true });
    await this.#galgo('backup', this.#backups, '--data', this.path);
  }

  async restore() {
    rmSync(this.path, { recursive: true });
    await this.#galgo('restore', this.#backups, this.path);
    writeFileSync(this.#ledger, '');
    this.#syncedBytes = new Map(this.#segments().map((path) => [statSync(path).ino, statSync(path).size]));
  }

  async close() {
    this.#door.close();
    if (this.broker) await this.end('SIGKILL');
  }

  #segments() {
    const names = readdirSync(this.path, { recursive: true });
    return names.filter((name) => /^streams.*\.log$/.test(name)).map((name) => join(this.path, name));
  }

  #galgo(...words) {
    return promisify(execFile)(process.execPath, [BIN, ...words], { cwd: this.#folder, env: {} });
  }

  #forward(client) {
    if (this.isShut || this.#brokerPort === undefined) return void client.destroy();
    const broker = connect({ port: this.#brokerPort, host: '127.0.0.1', noDelay: true });
    for (const [from, to] of [
      [client, broker],
      [broker, client],
    ]) {
      from.on('error', () => {}).on('close', () => to.destroy());
      from.pipe(to);
    }
  }
}
