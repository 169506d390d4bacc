import { createHash, randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, systemCode } from '../base/errors.js';
import type { Report } from './disk.js';
import { LogError } from './errors.js';

export const LOCK_NAME = /^lock-[0-9a-f]{12}$/;
/** A socket's address holds about 104 bytes, of which the name takes 18. */
const MAX_DIRECTORY_BYTES = 80;
const ATTEMPTS = 4;
const NO_SOCKETS_HERE = new Set([
  'EPERM',
  'ENOTSUP',
  'EOPNOTSUPP',
  'ENOSYS',
  'EINVAL',
  'EIO',
  'ENOSPC',
  'EDQUOT',
  'EROFS',
]);

export interface DirectoryLock {
  close(): Promise<void>;
}

/**
 * Node has no `flock`, and a process id means nothing in another container. A listening socket in the
 * directory does the same job: it answers exactly as long as its process lives.
 */
export async function lockDirectory(path: string, report: Report): Promise<DirectoryLock> {
  const lock = await (process.platform === 'win32' ? lockByName(path) : lockInPlace(path, report));
  if (lock !== undefined) return lock;
  throw new LogError('LOCKED', `${path} is in use by another Galgo process.`, { file: path });
}

async function lockInPlace(path: string, report: Report): Promise<DirectoryLock | undefined> {
  try {
    return await contend(path);
  } catch (error) {
    if (!NO_SOCKETS_HERE.has(systemCode(error) ?? '')) throw error;
    const message = `${path} cannot hold a lock (${messageOf(error)}), so it is not guarded against other containers.`;
    report('warn', message, { file: path });
    return lockByName(path);
  }
}

/** A lock outside the directory, named after it. */
async function lockByName(path: string): Promise<DirectoryLock | undefined> {
  const name = `galgo-${createHash('sha256').update(fs.realpathSync.native(path)).digest('hex').slice(0, 24)}`;
  if (process.platform !== 'win32' && process.platform !== 'linux') {
    fs.mkdirSync(join(tmpdir(), name), { recursive: true });
    return contend(join(tmpdir(), name));
  }
  try {
    return await listen(process.platform === 'win32' ? `\\\\.\\pipe\\${name}` : `\0${name}`);
  } catch (error) {
    if (systemCode(error) === 'EADDRINUSE') return undefined;
    throw error;
  }
}

/** Each contender listens first and looks for others second, so two can both lose but never both win. */
async function contend(path: string): Promise<DirectoryLock | undefined> {
  const alias = shortAlias(path);
  let held: DirectoryLock | undefined;
  try {
    for (let attempt = 0; attempt < ATTEMPTS && held === undefined; attempt++) {
      if (attempt > 0) await sleep(randomInt(5, 50));
      held = await tryOnce(alias.path);
    }
  } finally {
    if (held === undefined) alias.release();
  }
  const lock = held;
  let closing: Promise<void> | undefined;
  return lock && { close: () => (closing ??= lock.close().finally(alias.release)) };
}

async function tryOnce(directory: string): Promise<DirectoryLock | undefined> {
  const own = `lock-${randomBytes(6).toString('hex')}`;
  const lock = await listen(join(directory, own));
  let isWon = false;
  try {
    for (const name of fs.readdirSync(directory)) {
      if (name === own || !LOCK_NAME.test(name)) continue;
      if (await answers(join(directory, name))) return undefined;
      fs.rmSync(join(directory, name), { force: true });
    }
    // A rival that looked between our bind and our listen took ours for a dead one.
    isWon = fs.existsSync(join(directory, own));
    return isWon ? lock : undefined;
  } finally {
    if (!isWon) await lock.close();
  }
}

async function listen(address: string): Promise<DirectoryLock> {
  const server = net.createServer((socket) => socket.destroy()).unref();
  await once(server.listen({ path: address, exclusive: true }), 'listening');
  // A failed accept, for lack of file handles, does not weaken the lock.
  server.on('error', () => {});
  return { close: () => new Promise((resolve) => server.close(() => resolve())) };
}

async function answers(address: string): Promise<boolean> {
  const socket = net.connect(address);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return !['ECONNREFUSED', 'ENOENT', 'ENOTSOCK'].includes(systemCode(error) ?? '');
  } finally {
    socket.destroy();
  }
}

function shortAlias(path: string): { path: string; release(): void } {
  if (Buffer.byteLength(path) <= MAX_DIRECTORY_BYTES) return { path, release() {} };
  if (fs.existsSync('/proc/self/fd')) {
    const descriptor = fs.openSync(path, 'r');
    return { path: `/proc/self/fd/${descriptor}`, release: () => fs.closeSync(descriptor) };
  }
  const link = join(tmpdir(), `galgo-${randomBytes(6).toString('hex')}`);
  fs.symlinkSync(path, link);
  return { path: link, release: () => fs.rmSync(link, { force: true }) };
}
