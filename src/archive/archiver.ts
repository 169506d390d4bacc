import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import pLimit from 'p-limit';
import { messageOf } from '../base/errors.js';
import type { ArchivedSegment } from '../log/archive-ledger.js';
import { FORMAT_VERSION } from '../log/format-gate.js';
import { KEY_LIST_FILE } from '../log/key-list.js';
import type { LogStore } from '../log/log-store.js';
import type { ArchiveUpkeep } from '../shards/partitions.js';
import type { CompactRequest, ConfirmRequest } from '../shards/worker/archive-link.js';
import { type Ages, ArchivedPartition } from './archived-partition.js';
import { CopyCompactor } from './copy-compactor.js';
import { ArchiveError } from './errors.js';
import { listShare, type Manifest, PARTITION_KEY } from './manifest.js';
import { Ownership } from './ownership.js';
import { formatOf, PartitionView, readLiveFile } from './partition-view.js';
import type { ArchiveSystem } from './system.js';
import type { Vault } from './vault.js';

const CONCURRENT_COPIES = 4;
/** After this much copying the manifest is written, so that retention can follow a long backlog. */
const COPY_FOR_MS = 10_000;

/** The catalog's journal, and the keys of the partitions that it lists. */
export interface CatalogCopy {
  readonly journal: Uint8Array;
  readonly commit: number;
  readonly partitions: readonly string[];
}

/** What a node of a cluster holds. Each node archives its own copies. */
export interface Share {
  readonly cluster: string;
  /** The committed offset of each copy, by partition. What lies past it may yet be cut off. */
  readonly committed: ReadonlyMap<string, number>;
  readonly inSync: ReadonlySet<string>;
  /** Of the partitions that have left this node, those whose archived segments no other node needs. */
  readonly released: ReadonlySet<string>;
}

export interface ShareFindings {
  /** Partitions that have left this node, and whose segments are still in its folder. */
  readonly departed: readonly string[];
  /** Copies in sync of which this node's folder has every sealed segment. */
  readonly complete: readonly string[];
}

export interface ArchiverOptions extends Ages {
  readonly root: string;
  readonly vault: Vault;
  readonly system: ArchiveSystem;
  readonly store: LogStore;
  keepUp(partition: string, upkeep: ArchiveUpkeep): void;
}

/** Brings the archive up to date, a round at a time. */
export class Archiver {
  readonly #options: ArchiverOptions;
  readonly #compactor: CopyCompactor;
  #ownership: Ownership | undefined;
  /** The home that `#manifest` and `#partitions` describe. */
  #home: string | undefined;
  #manifest: Omit<Manifest, 'token'> | undefined;
  #partitions = new Map<string, ArchivedPartition>();
  #share: Share | undefined;
  #hasDeadPartitions = true;
  /** A write that failed may have left either manifest, and a copy that was made again may have gone astray. */
  #isManifestDue = false;

  constructor(options: ArchiverOptions) {
    this.#options = options;
    this.#compactor = new CopyCompactor(options.root, options.store, options.system);
  }

  get home(): string | undefined {
    return this.#ownership?.home;
  }

  totals() {
    const totals = { backlogSegments: 0, backlogBytes: 0, archivedSegments: 0, archivedBytes: 0 };
    for (const { backlog, published } of this.#partitions.values()) {
      totals.backlogSegments += backlog.length;
      for (const { sizeBytes } of backlog) totals.backlogBytes += sizeBytes;
      totals.archivedSegments += published?.segments.length ?? 0;
      for (const { sizeBytes } of published?.segments ?? []) totals.archivedBytes += sizeBytes;
    }
    return totals;
  }

  findings(): ShareFindings | undefined {
    const share = this.#share;
    if (share === undefined) return undefined;
    const keysOf = (isSo: (partition: ArchivedPartition, key: string) => boolean) =>
      [...this.#partitions].flatMap(([key, partition]) => (isSo(partition, key) ? key : []));
    return {
      departed: keysOf(({ isDeparted }) => isDeparted),
      complete: keysOf(({ isComplete }, key) => share.inSync.has(key) && isComplete),
    };
  }

  /** False until a round has read the manifest and met the partition. */
  knows(partition: string): boolean {
    return this.home === this.#home && this.#partitions.has(partition);
  }

  async confirm({ partition, segment }: ConfirmRequest): Promise<ArchivedSegment | undefined> {
    const { home } = this;
    const copy = home === this.#home ? await this.#partitions.get(partition)?.confirm(segment) : undefined;
    return home === this.home ? copy : undefined;
  }

  async compact(request: CompactRequest): Promise<ArchivedSegment[]> {
    const { home } = this;
    const partition = home === this.#home ? this.#partitions.get(request.partition) : undefined;
    const compacted = await partition?.compact(request, this.#compactor);
    if (compacted && home === this.home) return compacted;
    throw new ArchiveError('UNAVAILABLE', `${this.#options.vault.store.name} has not been reached yet.`);
  }

  /** True if another round should follow at once. */
  async round(catalog: CatalogCopy, share?: Share): Promise<boolean> {
    this.#share = share;
    const { vault, system, root, store } = this.#options;
    this.#ownership ??= await Ownership.open({ vault, system, report: store.report }, root, catalog.commit);
    const ownership = this.#ownership;
    if (this.#home !== ownership.home) await this.#enter(ownership, catalog);
    this.#follow(catalog, ownership.home);
    // The catalog is newer than that finding, so the partition was not merely being deleted.
    const [behind] =
      [...this.#partitions].find(([, { isBehind, isDeparted }]) => isBehind && !isDeparted) ?? [];
    if (behind !== undefined) {
      await ownership.leave(
        `Partition ${behind} ends before what the archive holds of it, or has given those offsets to other messages`,
      );
      return true;
    }
    const unreadable = await this.#survey();
    const hasMore = await this.#copy();
    const isHome = await this.#publish(ownership, catalog);
    if (hasMore || !isHome) return true;
    // Last, so that it holds up no other partition. Its backlog is unknown, so the archive is not current.
    if (unreadable) throw unreadable;
    return false;
  }

  /** False if the home turns out to be another's. */
  async #publish(ownership: Ownership, catalog: CatalogCopy): Promise<boolean> {
    const { root, system } = this.#options;
    const share = this.#share;
    const listings = new Map(
      Array.from(this.#partitions.values(), (partition) => [partition, partition.listing()]),
    );
    const content = {
      catalog: Buffer.from(catalog.journal),
      keyIds: readLiveFile(join(root, KEY_LIST_FILE), Infinity, system.disk),
      partitions: [...listings.values()].filter(({ nextOffset, offsets }) => nextOffset + offsets.length > 0),
      ...(share && {
        share: listShare(share.cluster, catalog.commit, catalog.partitions, (key) => share.inSync.has(key)),
      }),
    };
    const isCurrent =
      !this.#isManifestDue && isDeepStrictEqual({ ...this.#manifest, ...content }, this.#manifest);
    const unswept = () => [...this.#partitions.values()].filter(({ needsSweep }) => needsSweep);
    if (isCurrent && !this.#hasDeadPartitions && unswept().length === 0) return true;
    await ownership.check().catch((error) => {
      // What was copied since the last manifest may lie beneath a missing mount, so it is forgotten.
      if (error.code === 'REFUSED') this.#home = undefined;
      throw error;
    });
    if (this.#home !== ownership.home) return false;

    const manifest = {
      // The upgrade of a directory of format 1 may be under way.
      version: Math.max(FORMAT_VERSION, formatOf(root, system.disk)),
      kind: 'archive',
      writtenAtMs: Math.floor(system.now() / 1000),
      ...content,
    } as const;
    this.#isManifestDue = true;
    await ownership.publish(manifest, catalog.commit);
    this.#isManifestDue = false;
    this.#manifest = manifest;
    for (const [partition, listing] of listings) partition.published = listing;
    // Only now, so that the manifest never names what is gone.
    for (const partition of unswept()) await partition.sweep();
    if (this.#hasDeadPartitions) await this.#sweepDead(ownership.home);
    return true;
  }

  async #enter(ownership: Ownership, catalog: CatalogCopy): Promise<void> {
    this.#partitions = new Map();
    this.#manifest = undefined;
    try {
      this.#manifest = await ownership.check();
    } catch (error) {
      // So that the backlog shows while the store is down.
      this.#follow(catalog, ownership.home);
      await this.#survey(false);
      throw error;
    }
    this.#home = ownership.home;
    this.#hasDeadPartitions = true;
  }

  #follow(catalog: CatalogCopy, home: string): void {
    const { vault, system, root, store } = this.#options;
    const published = new Map(this.#manifest?.partitions.map((partition) => [partition.key, partition]));
    const former = this.#partitions;
    const open = (key: string) =>
      new ArchivedPartition(
        { vault, home, partition: key },
        new PartitionView(root, key, { disk: system.disk }),
        store,
        system,
        published.get(key),
      );
    const share = this.#share;
    // A node that was refilled from this one may know the older segments only by the copies in this folder.
    const isKept = (key: string) =>
      share === undefined || share.committed.has(key) || (published.has(key) && !share.released.has(key));
    const keys = catalog.partitions.filter(isKept);
    this.#partitions = new Map(keys.map((key) => [key, former.get(key) ?? open(key)]));
    this.#hasDeadPartitions ||= [...former.keys()].some((key) => !this.#partitions.has(key));
    if (share === undefined) return;
    for (const [key, partition] of this.#partitions) partition.committedOffset = share.committed.get(key);
  }

  /** Returns why a partition could not be read, if any could not. */
  async #survey(tellsShards = true): Promise<ArchiveError | undefined> {
    let failure: ArchiveError | undefined;
    for (const [key, partition] of this.#partitions) {
      try {
        const upkeep = partition.survey(this.#options);
        if (upkeep && tellsShards) this.#options.keepUp(key, upkeep);
      } catch (error) {
        failure ??= new ArchiveError('REFUSED', `Cannot archive partition ${key}. ${messageOf(error)}`);
      }
      // Polls are answered on this thread too.
      await new Promise<void>((resolve) => this.#options.system.scheduler.setImmediate(resolve));
    }
    return failure;
  }

  /** A segment of each partition in turn. True if time ran out. */
  async #copy(): Promise<boolean> {
    const { scheduler } = this.#options.system;
    const endsAtMs = scheduler.nowMs() + COPY_FOR_MS;
    const limit = pLimit(CONCURRENT_COPIES);
    const failures: unknown[] = [];
    let busy = [...this.#partitions.values()];
    while (busy.length > 0 && failures.length === 0 && scheduler.nowMs() < endsAtMs) {
      const haveMore = await limit.map(busy, async (partition) =>
        failures.length > 0 ? false : partition.copyNext().catch((error) => failures.push(error)),
      );
      busy = busy.filter((_, at) => haveMore[at]);
      this.#isManifestDue ||= busy.length > 0;
    }
    if (failures.length > 0) throw failures[0];
    return busy.length > 0;
  }

  async #sweepDead(home: string): Promise<void> {
    const { store } = this.#options.vault;
    for (const key of await store.folders(`${home}/`)) {
      if (PARTITION_KEY.test(key) && !this.#partitions.has(key)) await store.removeFolder(`${home}/${key}/`);
    }
    this.#hasDeadPartitions = false;
  }
}
