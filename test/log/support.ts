import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { appendEntries, readEntries } from '../../dist/log/entries.js';
import { fsck } from '../../dist/log/fsck/fsck.js';
import { LogStore } from '../../dist/log/log-store.js';
import { nodeDisk } from '../../dist/log/node-disk.js';
import { StoredPartition } from '../../dist/log/stored-partition.js';
import { scratchDirectory } from '../support/scratch.js';

const kernel = new PrivateKernel();
const scratch = new PrivateKernel();

/** What each test writes at an offset, so that any reader can tell a wrong message. */
export function payloadAt(offset) {
  return `message ${offset} `.padEnd(20, '.');
}

/** The size of a record that holds one such message. */
export const RECORD_BYTES = 80 + 48 + 20;

export function range(from, to) {
  return Array.from({ length: to - from }, (_, at) => from + at);
}

/** In place: ext4 waits for the device when a file is emptied and written again. */
export function overwrite(path, bytes) {
  fs.writeFileSync(path, bytes, { flag: fs.existsSync(path) ? 'r+' : 'w' });
  fs.truncateSync(path, bytes.length);
}

export function flipBit(path, position, bit = 0) {
  const bytes = fs.readFileSync(path);
  bytes[position] ^= 1 << bit;
  overwrite(path, bytes);
}

/** Every file under `directory` with its content. */
export function snapshotOf(directory) {
  const names = fs.readdirSync(directory, { recursive: true, encoding: 'utf8' }).sort();
  const files = names.filter((name) => fs.statSync(join(directory, name)).isFile());
  return new Map(files.map((name) => [name, fs.readFileSync(join(directory, name))]));
}

/** Of a directory in test/fixtures, in which `fsck` must find nothing. */
export async function soundCopyOf(name, keyring) {
  const path = scratchDirectory();
  fs.cpSync(new URL(`../fixtures/${name}`, import.meta.url), path, { recursive: true });
  await fsck(path, { repair: false, keyring, onFinding: (finding) => expect.soft(finding).toBeUndefined() });
  return path;
}

export function restore(directory, snapshot) {
  const present = snapshotOf(directory);
  for (const name of present.keys()) if (!snapshot.has(name)) fs.rmSync(join(directory, name));
  for (const [name, bytes] of snapshot)
    if (!present.get(name)?.equals(bytes)) overwrite(join(directory, name), bytes);
}

/** Real files without the wait for the device, for tests that reopen thousands of times. */
export const unsyncedDisk = {
  ...nodeDisk,
  open: (path, mode) => Object.assign(nodeDisk.open(path, mode), { sync: async () => {}, syncNow() {} }),
  syncDirectory: async () => {},
};

/** One partition, and what a test needs to restart it. */
export class Rig {
  reports = [];
  clock = 1_800_000_000_000_000;
  /** What the wall clock is off by. */
  clockError = 0;

  static async open(options = {}) {
    const rig = new Rig();
    Object.assign(rig, { segmentBytes: 2 ** 20, incarnation: 1, disk: nodeDisk, ...options });
    rig.directory ??= join(scratchDirectory(), 'partition');
    onTestFinished(() => rig.partition.close().catch(() => {}));
    await rig.start();
    return rig;
  }

  get log() {
    return this.partition.log;
  }

  get offsets() {
    return this.partition.offsets;
  }

  async start() {
    const errorAtStart = this.clockError;
    const store = new LogStore({
      disk: this.disk,
      report: (level, message) => this.reports.push(`${level}: ${message}`),
      now: () => this.clock + this.clockError,
      steadyNow: () => this.clock + errorAtStart,
      maxOpenFiles: 16,
      indexCacheBytes: 8192,
      maxStoredOffsets: 4,
      keyring: this.keyring,
    });
    store.returnKernel(scratch);
    this.partition = await StoredPartition.open(store, this.directory, this.incarnation, this);
  }

  async restart() {
    await this.partition.close();
    await this.start();
  }

  /** Closes the files and syncs nothing. */
  async kill() {
    await this.log.close();
    await this.offsets.close();
  }

  write(recordCount, messagesEach = 1) {
    for (let left = recordCount; left > 0; left--) {
      const offsets = range(this.log.nextOffset, this.log.nextOffset + messagesEach);
      appendEntries(this.log, kernel, [offsets.map((offset) => Buffer.from(payloadAt(offset)))]);
    }
  }

  read(offset, count = Infinity, maxBytes = Infinity) {
    const entries = readEntries(this.log, kernel, offset, { count, maxBytes });
    const wrong = entries.find((entry) => entry.payload.toString() !== payloadAt(entry.offset));
    if (wrong) throw new Error(`Offset ${wrong.offset} holds "${wrong.payload}".`);
    return entries.map((entry) => entry.offset);
  }

  /** Reads as a client does that skips what the errors name. */
  survey() {
    const good = [];
    const damaged = [];
    for (let offset = this.log.firstOffset; offset < this.log.nextOffset; ) {
      try {
        const offsets = this.read(offset);
        good.push(...offsets);
        offset = (offsets.at(-1) ?? Infinity) + 1;
      } catch (error) {
        if (error.code !== 'DAMAGED' || !(error.details.nextGoodOffset > offset)) throw error;
        damaged.push(...range(offset, error.details.nextGoodOffset));
        offset = error.details.nextGoodOffset;
      }
    }
    return { good, damaged };
  }

  /** How every scenario ends: restart, write, restart, read. */
  async surveyAfterRestarts() {
    await this.restart();
    this.write(1);
    await this.restart();
    return this.survey();
  }

  files(suffix) {
    const names = fs.readdirSync(this.directory).filter((name) => name.endsWith(suffix));
    return names.sort().map((name) => join(this.directory, name));
  }
}

const MUTATIONS = [
  (bytes, at, random) => bytes.fill(bytes[at] ^ (1 << random.below(8)), at, at + 1),
  (bytes, at) => bytes.subarray(0, at),
  (bytes, at, random) =>
    bytes.fill(random.pick([0, 255]), at, Math.min(bytes.length, at + random.below(600))),
  (bytes, at, random) => Buffer.concat([bytes, bytes.subarray(at, at + random.below(600))]),
  (bytes, at, random) => {
    bytes.copy(bytes, at, random.below(bytes.length));
    return bytes;
  },
];

export function mutate(path, random) {
  const bytes = fs.readFileSync(path);
  overwrite(path, random.pick(MUTATIONS)(bytes, random.below(bytes.length), random));
}
