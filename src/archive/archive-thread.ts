/** The archive's thread: all copying, hashing and fetching happens here. */
import { BroadcastChannel, parentPort, workerData } from 'node:worker_threads';
import type { Report } from '../log/disk.js';
import { messageOf } from '../log/errors.js';
import { Keyring } from '../log/keyring.js';
import { readingStore } from '../log/reading-store.js';
import type { ArchiveAnswer, ArchiveQuestion } from '../shards/archive-link.js';
import { Archiver, type CatalogCopy } from './archiver.js';
import { Fetcher } from './fetcher.js';
import type { ArchiveNews, ArchiveSetup, RoundOrder } from './messages.js';
import { Vault } from './vault.js';

const REPEAT_AFTER_MS = 60_000;
const MAX_REMEMBERED_LINES = 256;

const tell = (news: ArchiveNews) => parentPort?.postMessage(news);

/** A store that is down fails every round and every poll, and the log hears of it once a minute. */
function sparingReport(): Report {
  const loggedAtMs = new Map<string, number>();
  return (...line) => {
    if (Date.now() - (loggedAtMs.get(line[1]) ?? 0) < REPEAT_AFTER_MS) return;
    if (loggedAtMs.size >= MAX_REMEMBERED_LINES) loggedAtMs.clear();
    loggedAtMs.set(line[1], Date.now());
    tell({ kind: 'report', line });
  };
}

async function serve(setup: ArchiveSetup): Promise<void> {
  const report = sparingReport();
  const vault = await Vault.open(setup.location, new Keyring(setup.keys));
  const fetcher = new Fetcher(vault, setup.fetchCacheBytes, setup.fetchTimeoutMs);
  const archiver = new Archiver({
    ...setup,
    vault,
    store: readingStore(report),
    keepUp: (partition, upkeep) => tell({ kind: 'upkeep', partition, upkeep }),
  });

  async function answer({ call, request }: ArchiveQuestion): Promise<ArchiveAnswer> {
    try {
      const value = await (request.kind === 'fetch'
        ? fetcher.fetch(request, archiver.home)
        : archiver.confirm(request));
      return { call, value };
    } catch (error) {
      const what =
        request.kind === 'fetch'
          ? 'Cannot fetch messages from the archive.'
          : 'Retention waits for the archive.';
      const failure = `${what} ${messageOf(error)}`;
      report('error', failure, { partition: request.partition });
      return { call, failure };
    }
  }
  for (const name of setup.channels) {
    const channel = new BroadcastChannel(name);
    channel.onmessage = async (event) => channel.postMessage(await answer(event.data as ArchiveQuestion));
  }

  let catalog: CatalogCopy;
  let failure: string | undefined;
  parentPort?.on('message', async (order: RoundOrder) => {
    catalog = order.catalog ?? catalog;
    let hasMore = false;
    try {
      hasMore = await archiver.round(catalog);
      if (failure !== undefined) report('info', 'Archiving has resumed.', {});
      failure = undefined;
    } catch (error) {
      failure = messageOf(error);
      report('error', `Archiving is held up, and retention with it. ${failure}`, {});
    }
    const { fetchedBytes, cachedBytes } = fetcher;
    const figures = { id: archiver.home, ...archiver.totals(), fetchedBytes, cachedBytes, failure };
    tell({ kind: 'rounded', figures, hasMore });
  });
  tell({ kind: 'ready' });
}

// A failure ends the thread, and its host starts another.
void serve(workerData as ArchiveSetup);
