import { randomUUID } from 'node:crypto';
import { on } from 'node:events';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { z } from 'zod/v3';
import { ignore, messageOf } from '../base/errors.js';
import { loadKeys } from '../core/encryption-keys.js';
import type { Feature } from '../core/feature.js';
import { ARCHIVING_DIRECTORY, CATALOG_DIRECTORY, partitionKey } from '../log/data-directory.js';
import { diskError } from '../log/errors.js';
import { nodeDisk } from '../log/node-disk.js';
import type { Partition } from '../shards/partitions.js';
import type { CatalogCopy } from './archiver.js';
import { ClusterShare } from './cluster-share.js';
import type { ArchiveFeatureHost } from './feature.js';
import { soundCatalog } from './manifest.js';
import type { ArchiveFigures, ArchiveNews, ArchiveSetup, RoundOrder } from './messages.js';
import { archiveLocation } from './stores/location.js';

const RESTART_AFTER_MS = 5000;

/** The coordinator's side of the archive: it starts the thread and its rounds, and passes its wishes to the shards. */
export class ArchiveHost implements Feature {
  readonly #host: ArchiveFeatureHost;
  readonly #setup: Omit<ArchiveSetup, 'channels'>;
  readonly #closing = new AbortController();
  readonly #share: ClusterShare | undefined;
  #running: Promise<void> | undefined;
  #figures: Partial<ArchiveFigures> = {};
  #currentAtMs: number | undefined;
  #partitions = new Map<string, Partition>();
  #sentCommit = -1;
  /** When the round under way began. */
  #roundAtMs: number | undefined;

  private constructor(host: ArchiveFeatureHost) {
    const { config } = host;
    const { archive } = config.values;
    this.#host = host;
    this.#share = host.cluster && new ClusterShare(host.cluster);
    this.#setup = {
      root: config.system.path,
      location: archiveLocation(config),
      keys: loadKeys(config.encryption),
      sealAfterMs: archive.seal_after,
      expiryMs: archive.expiry,
      fetchCacheBytes: archive.fetch_cache_size,
      fetchTimeoutMs: archive.fetch_timeout,
    };
  }

  /** It does not wait for the store: a broker starts while that is down. */
  static async start(host: ArchiveFeatureHost): Promise<ArchiveHost> {
    const archive = new ArchiveHost(host);
    const { root } = archive.#setup;
    try {
      nodeDisk.makeDirectory(join(root, ARCHIVING_DIRECTORY));
      await nodeDisk.syncDirectory(root);
    } catch (error) {
      throw diskError(error, 'create', join(root, ARCHIVING_DIRECTORY));
    }
    archive.#expose();
    await new Promise<void>((started) => {
      archive.#running = archive.#keepRunning(started);
    });
    return archive;
  }

  /** The thread is ended where it stands, which it must survive in any case. */
  async close(): Promise<void> {
    this.#closing.abort();
    await this.#running;
  }

  #expose(): void {
    const host = this.#host;
    host.operations.add('inspect', 'archive.status', z.object({}), () => ({
      ...this.#figures,
      currentAtMs: this.#currentAtMs,
    }));
    const series = [
      ['backlog_bytes', 'Bytes of sealed segments that the archive lacks.', () => this.#figures.backlogBytes],
      ['stored_bytes', 'Bytes of the segments in the archive.', () => this.#figures.archivedBytes],
      ['fetched_bytes_total', 'Bytes fetched back for polls.', () => this.#figures.fetchedBytes],
      ['failing', '1 if the last round of archiving failed.', () => (this.#figures.failure ? 1 : 0)],
    ] as const;
    for (const [name, help, read] of series) {
      const type = name.endsWith('_total') ? 'counter' : 'gauge';
      host.addMetric({ name: `galgo_archive_${name}`, help, type, read: () => read() ?? 0 });
    }
  }

  async #keepRunning(started: () => void): Promise<void> {
    const { config, logger, shards } = this.#host;
    const { signal } = this.#closing;
    while (!signal.aborted) {
      const channels = Array.from({ length: config.shards.count }, () => randomUUID());
      const workerData: ArchiveSetup = { ...this.#setup, channels };
      const worker = new Worker(new URL('./archive-thread.js', import.meta.url), {
        name: 'archive',
        workerData,
        execArgv: [],
      });
      const ended = new AbortController();
      try {
        for await (const [news] of on(worker, 'message', { signal }) as AsyncIterable<[ArchiveNews]>) {
          if (news.kind === 'ready') {
            await shards.connectArchive(channels);
            this.#sentCommit = -1;
            started();
          }
          this.#hear(news, worker, ended.signal);
        }
      } catch (error) {
        if (!signal.aborted)
          this.#failed(`The archive's thread stopped, and will start again. ${messageOf(error)}`);
      }
      ended.abort();
      started();
      await worker.on('error', ignore).terminate();
      await shards.connectArchive([]).catch((error) => logger.debug(messageOf(error)));
      await sleep(RESTART_AFTER_MS, undefined, { signal }).catch(ignore);
    }
  }

  #hear(news: ArchiveNews, worker: Worker, ended: AbortSignal): void {
    const { logger } = this.#host;
    if (news.kind === 'report') {
      const [level, message, fields] = news.line;
      logger[level](fields, message);
    } else if (news.kind === 'upkeep') {
      // The shard logs a fault of its disk, and the next round asks again.
      this.#partitions.get(news.partition)?.keepArchiveUp(news.upkeep).catch(ignore);
    } else {
      if (news.kind === 'rounded') {
        this.#figures = news.figures;
        this.#share?.hear(news.findings);
      }
      void this.#orderRound(worker, ended, news.kind === 'ready' || news.hasMore);
    }
  }

  async #orderRound(worker: Worker, ended: AbortSignal, isDue: boolean): Promise<void> {
    if (isDue) this.#roundAtMs = undefined;
    if (this.#figures.failure === undefined && this.#figures.backlogSegments === 0)
      this.#currentAtMs = this.#roundAtMs ?? this.#currentAtMs;
    for (let waits = !isDue; !ended.aborted; waits = true) {
      try {
        if (waits) await sleep(this.#host.config.values.archive.interval, undefined, { signal: ended });
        this.#roundAtMs = Date.now();
        const catalog = await this.#copyCatalog();
        worker.postMessage({ catalog, share: this.#share?.current(this.#partitions) } satisfies RoundOrder);
        return;
      } catch (error) {
        if (!ended.aborted) this.#failed(`Cannot archive the catalog. ${messageOf(error)}`);
      }
    }
  }

  /** Between two changes, so that the journal and the partitions agree. */
  async #copyCatalog(): Promise<CatalogCopy | undefined> {
    const { catalog, state, cluster } = this.#host;
    if (state.commit === this.#sentCommit) return undefined;
    if (cluster) return this.#withPartitions(catalog.asJournal());
    const path = join(this.#setup.root, CATALOG_DIRECTORY, 'journal');
    return catalog.write(async () => this.#withPartitions(soundCatalog(await readFile(path), path)));
  }

  /** `journal` must hold the catalog as it is now. */
  #withPartitions(journal: Buffer): CatalogCopy {
    const { state, topics } = this.#host;
    this.#partitions = new Map();
    for (const { entry, partitions } of topics.all()) {
      for (const { id, context, log } of partitions) {
        const ids = { streamId: entry.streamId, topicId: entry.id, partitionId: id };
        this.#partitions.set(partitionKey({ ...ids, incarnation: context.incarnation }), log.local ?? log);
      }
    }
    this.#sentCommit = state.commit;
    return { journal, commit: state.commit, partitions: [...this.#partitions.keys()] };
  }

  #failed(failure: string): void {
    this.#figures = { ...this.#figures, failure };
    this.#host.logger.error(failure);
  }
}
