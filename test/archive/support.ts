import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { restore } from '../../dist/archive/restore.js';
import { Vault } from '../../dist/archive/vault.js';
import { Keyring } from '../../dist/log/keyring.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openConnection } from '../support/topic.js';

export const SOON = { timeout: 30_000, interval: 50 };
/** Retention leaves only the segment that is being written. */
export const CAPPED = { options: { max_topic_size: '4 KiB' } };

export const textAt = (offset, label = 'message') => `${label} ${offset} `.padEnd(1100, '.');
export const textsAt = (from, to, label = 'message') =>
  Array.from({ length: to - from }, (_, at) => textAt(from + at, label));

/** In batches of two, which makes segments of four. */
export async function fill(client, from, to, label = 'message') {
  for (let offset = from; offset < to; offset += 2)
    await client.send(FIRST_PARTITION, textsAt(offset, offset + 2, label));
}

export async function startArchiving(archive, path = undefined, settings = {}) {
  const broker = await startTestBroker({
    system: { path },
    shards: { count: 1 },
    storage: { segment_size: '4 KiB', retention_interval: '20ms', sync_interval: '20ms' },
    archive: { enabled: true, interval: '20ms', ...archive },
    ...settings,
  });
  const client = await openConnection(broker);
  const status = () => client.inspect('archive.status');
  return {
    ...broker,
    client,
    status,
    async withTopic(topic = {}) {
      await client.createStream('s');
      await client.createTopic('s', 't', topic);
      return client;
    },
    /** Waits for a round that began after this call, and left no backlog. */
    async archived() {
      await client.flush(FIRST_PARTITION).catch(() => {});
      const nowMs = Date.now();
      await expect.poll(async () => (await status()).currentAtMs ?? 0, SOON).toBeGreaterThan(nowMs);
    },
    logged: (pattern) =>
      expect.poll(() => broker.logs.map(({ msg }) => msg).join('\n'), SOON).toMatch(pattern),
  };
}

export const vaultAt = (path) => Vault.open({ kind: 'directory', path }, new Keyring());
export const QUIET = { warn() {}, onProgress() {} };

export async function restored(location, options = {}) {
  const root = options.root ?? scratchDirectory();
  await restore({ ...QUIET, vault: await vaultAt(location), ...options, root });
  return root;
}

export function filesIn(directory, pattern = /./) {
  for (;;) {
    try {
      return readdirSync(directory, { recursive: true, withFileTypes: true })
        .filter((entry) => entry.isFile())
        .map((entry) => join(entry.parentPath, entry.name))
        .filter((path) => pattern.test(path))
        .sort();
    } catch (error) {
      // A folder was removed during the walk.
      if (error.code !== 'ENOENT' || error.path === directory) throw error;
    }
  }
}

export const segmentsIn = (path) => filesIn(path, /\.log$/);
export const untilTrimmed = (path) => expect.poll(() => segmentsIn(path).length, SOON).toBe(1);
/** The blobs of the segment that starts at `offset`. */
export const copyOf = (location, offset) =>
  filesIn(location, new RegExp(`${String(offset).padStart(20, '0')}.[\\da-f]{64}$`));
export const holds = (directory, text) =>
  filesIn(directory).some((file) => readFileSync(file).includes(text));

export function spoil(file, position = -20) {
  const bytes = readFileSync(file);
  bytes[position < 0 ? bytes.length + position : position] ^= 0x55;
  writeFileSync(file, bytes);
}
