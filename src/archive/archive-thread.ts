/** The archive's thread: all copying, hashing and fetching happens here. */
import { statSync } from 'node:fs';
import { BroadcastChannel, parentPort, workerData } from 'node:worker_threads';
import { steadyClock } from '../log/ages.js';
import { Keyring } from '../log/keyring.js';
import { nodeDisk } from '../log/node-disk.js';
import { nodeScheduler } from '../ring/scheduler.js';
import type { ArchiveQuestion } from '../shards/worker/archive-link.js';
import { ArchiveService } from './archive-service.js';
import type { ArchiveNews, ArchiveSetup, RoundOrder } from './messages.js';
import type { ArchiveSystem } from './system.js';
import { Vault } from './vault.js';

const tell = (news: ArchiveNews) => parentPort?.postMessage(news);
const now = () => Date.now() * 1000;

const system: ArchiveSystem = {
  disk: nodeDisk,
  scheduler: nodeScheduler,
  now,
  steadyNow: steadyClock(now(), nodeScheduler.nowMs),
  identityOf: (directory) => String(statSync(directory, { bigint: true }).ino),
};

async function serve(setup: ArchiveSetup): Promise<void> {
  const vault = await Vault.open(setup.location, new Keyring(setup.keys));
  const service = new ArchiveService(setup, vault, system, tell);
  for (const name of setup.channels) {
    const channel = new BroadcastChannel(name);
    channel.onmessage = async (event) =>
      channel.postMessage(await service.answer(event.data as ArchiveQuestion));
  }
  parentPort?.on('message', (order: RoundOrder) => service.round(order));
  tell({ kind: 'ready' });
}

// A failure ends the thread, and its host starts another, in which a module that failed to load is tried again.
void serve(workerData as ArchiveSetup);
