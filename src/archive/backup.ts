/** A backup reads the data directory from outside. It takes no lock, so the broker may be running or not. */
import { randomUUID } from 'node:crypto';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import pLimit from 'p-limit';
import { ignore } from '../base/errors.js';
import { readShare, type StoredShare } from '../cluster/stored-share.js';
import { RecordHeader } from '../kernel/layouts.js';
import type { ArchivedSegment } from '../log/archive-ledger.js';
import { CATALOG_DIRECTORY, listPartitionDirectories } from '../log/data-directory.js';
import type { DiskFile } from '../log/disk.js';
import { epochsIn } from '../log/epoch-list.js';
import { diskError } from '../log/errors.js';
import { KEY_LIST_FILE } from '../log/key-list.js';
import { nodeDisk } from '../log/node-disk.js';
import { listPartitionFiles, type SegmentName } from '../log/partition-files.js';
import { readingStore } from '../log/reading-store.js';
import { walkRecords } from '../log/record-walk.js';
import { findTornTail } from '../log/recovery.js';
import { decodeSideFile } from '../log/side-file.js';
import { BackupFolder } from './backup-folder.js';
import { ArchiveError, isBadCopy } from './errors.js';
import {
  type ListedPartition,
  type ListedSegment,
  listShare,
  type Manifest,
  soundCatalog,
} from './manifest.js';
import { formatOf, PartitionView, readLiveFile, unlessGone } from './partition-view.js';
import { blobsOf, moveCopy, type Shelf, writeCopy } from './segment-copy.js';
import { type Summary, summarize } from './summary.js';
import type { Vault } from './vault.js';

/** Segments opened at the very start, so that retention cannot take them away. Later ones wait their turn. */
const MAX_HELD_FILES = 2048;
const MAX_HELD_BYTES = 64 * 1024 * 1024;
const CONCURRENT_PARTITIONS = 4;
const ATTEMPTS = 100;

export interface BackupOptions {
  readonly root: string;
  readonly vault: Vault;
  /** Without it, segments that only the archive holds are named and not copied. */
  readonly archive: Vault | undefined;
  /** An unfinished backup to carry on with, whoever began it. */
  readonly resume?: string | undefined;
  warn(message: string): void;
  onProgress(fraction: number): void;
}

interface HeldSegment extends SegmentName {
  readonly file: DiskFile;
  readonly sizeBytes: number;
  /** How much of it was known to be synced. */
  readonly synced: { readonly sizeBytes: number; readonly nextOffset: number } | undefined;
}

interface HeldLog {
  readonly segments: readonly HeldSegment[];
  readonly archived: readonly ArchivedSegment[];
  readonly epochs: Buffer[];
  readonly sideFiles: readonly { readonly name: string; readonly bytes: Buffer }[];
}

export async function backUp(options: BackupOptions): Promise<Summary> {
  const { root, vault } = options;
  let folder: BackupFolder | undefined;
  const held = new Map<PartitionView, HeldLog>();
  try {
    const shareAtStart = readShare(root, vault.keyring);
    const views = partitionsIn(options);
    // Before any message, so that no consumer's offset is ahead of what that consumer sent on.
    const offsets = views.map((view) => view.offsets());
    let heldCount = 0;
    let heldBytes = 0;
    for (const view of views) {
      if (heldCount >= MAX_HELD_FILES || heldBytes >= MAX_HELD_BYTES) break;
      const log = hold(view);
      held.set(view, log);
      heldCount += log.segments.length;
      for (const { bytes } of log.sideFiles) heldBytes += bytes.length;
    }
    folder = await BackupFolder.open(options);
    const { home } = folder;
    let doneCount = 0;
    const failures: unknown[] = [];
    const partitions = await pLimit(CONCURRENT_PARTITIONS).map(views, async (view, at) => {
      if (failures.length > 0) return [];
      try {
        const shelf = { vault, home, partition: view.key };
        for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
          const log = held.get(view) ?? hold(view);
          held.set(view, log);
          const archived = await copyArchived(options, view, log, shelf);
          if (archived) {
            const listed = await copyLog(options, view, log, shelf, archived);
            const sideFiles = await copySideFiles(log, shelf);
            return [{ key: view.key, floor: 0, ...listed, offsets: offsets[at] ?? [], sideFiles }];
          }
          release(log.segments);
          held.delete(view);
          await vault.store.removeFolder(`${home}/${view.key}/`);
        }
        throw new ArchiveError('REFUSED', `Partition ${view.key} is compacted faster than it can be copied.`);
      } catch (error) {
        failures.push(error);
        return [];
      } finally {
        release(held.get(view)?.segments);
        held.delete(view);
        options.onProgress(++doneCount / views.length);
      }
    });
    if (failures.length > 0) throw failures[0];
    const manifest = {
      kind: 'backup',
      writtenAtMs: Date.now(),
      token: randomUUID(),
      ...withCatalog(root, partitions.flat()),
      ...(shareAtStart && { share: shareSince(shareAtStart, options) }),
      keyIds: readLiveFile(join(root, KEY_LIST_FILE)),
      // Last, as a broker raises it before it writes anything of that format.
      version: formatOf(root),
    } as const;
    await folder.finish(manifest);
    return summarize(home, manifest);
  } catch (error) {
    const failure = error instanceof ArchiveError ? error : diskError(error, 'back up', root);
    throw (await folder?.giveUp(failure)) ?? failure;
  } finally {
    for (const { segments } of held.values()) release(segments);
  }
}

/** A copy that came into sync only meanwhile may lack what was acknowledged before the backup began. */
function shareSince(atStart: StoredShare, { root, vault, warn }: BackupOptions): Manifest['share'] {
  const { cluster, commit, held, lacking } = readShare(root, vault.keyring) ?? atStart;
  const lackedAtStart = new Set(atStart.lacking);
  const heldNow = new Set(held);
  const share = listShare(
    cluster,
    commit,
    [...held, ...lacking],
    (key) => heldNow.has(key) && !lackedAtStart.has(key),
  );
  if (share.lacking.length > 0)
    warn(
      `This node has no copy in sync of ${share.lacking.length} of the cluster's partitions. Back up the other nodes too.`,
    );
  return share;
}

function partitionsIn({ root, warn }: BackupOptions): PartitionView[] {
  const onDamage = (path: string) => warn(`${path} is damaged, and the backup lacks some of what it listed.`);
  return listPartitionDirectories(nodeDisk, root).flatMap((directory) => {
    const files = unlessGone(() => listPartitionFiles(nodeDisk, directory)) ?? [];
    // Earlier incarnations have been deleted.
    const incarnation = files.reduce((newest, file) => Math.max(newest, file.incarnation), 0);
    const ids = directory.slice(root.length).match(/\d+/g) ?? [];
    return files.length > 0 ? [new PartitionView(root, [...ids, incarnation].join('.'), { onDamage })] : [];
  });
}

/** Opens the segments and notes their sizes. That is the partition's moment in the backup. */
function hold(view: PartitionView): HeldLog {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    // First, as a start ignores one that is ahead of its log.
    const sideFiles = readSideFiles(view);
    const epochs = view.epochs();
    const before = identifySegments(view);
    const names = before.map(({ name }) => name);
    const segments: HeldSegment[] = [];
    try {
      for (const name of names) {
        const { firstOffset } = name;
        const synced = view.checkpoint(firstOffset);
        const open = (path: string) => unlessGone(() => nodeDisk.open(path, 'read'));
        const file = open(view.segmentPath(name)) ?? open(view.segmentPath({ firstOffset }));
        if (file)
          segments.push({
            ...name,
            file,
            sizeBytes: file.size(),
            synced,
          });
        // Segments go oldest first, so those before it are deleted too.
        else release(segments.splice(0));
      }
    } catch (error) {
      release(segments);
      throw error;
    }
    // Pending segments count only behind a final one. The first has been renamed since, or that one is lost.
    const lacksFinal = names.length > 0 && segments[0]?.isPending !== false;
    const ledger = view.ledger();
    // Segments from before and after a swap could hold a value without its tombstone, or lack a key altogether.
    // Side files from before one would not know of the tombstones and the producers' batches that it dropped.
    const isCompacted = view.hasGaps || ledger.segments.some(({ gapCount }) => gapCount);
    const isMixed =
      isCompacted && !isDeepStrictEqual([before, sideFiles], [identifySegments(view), readSideFiles(view)]);
    // If an epoch began meanwhile, neither list is sure to be that of these records.
    if (lacksFinal || isMixed || !isDeepStrictEqual(epochs, view.epochs())) {
      release(segments);
      continue;
    }
    const firstOffset = segments[0]?.firstOffset ?? 0;
    return {
      segments,
      epochs,
      sideFiles,
      archived: ledger.segments.filter(({ nextOffset }) => nextOffset <= firstOffset),
    };
  }
  throw new ArchiveError('REFUSED', `${view.files.directory} has lost a segment. Run galgo fsck.`);
}

/** A start ignores one that is damaged, so that is left out. */
function readSideFiles(view: PartitionView): HeldLog['sideFiles'] {
  return view.list().flatMap(({ kind, stem, path }) => {
    const bytes = kind === 'side' && /^[a-z-]+$/.test(stem) ? readLiveFile(path) : undefined;
    return bytes && decodeSideFile(bytes) ? { name: stem, bytes } : [];
  });
}

/** A compacted segment has the name of the one that it replaces, but not its inode. */
function identifySegments(view: PartitionView) {
  return view.segments().map((name) => {
    const stats = statSync(view.segmentPath(name), { bigint: true, throwIfNoEntry: false });
    return { name, inode: stats?.ino };
  });
}

function release(segments: readonly HeldSegment[] = []): void {
  for (const { file } of segments) file.close();
}

/** Undefined if compaction has replaced one of them meanwhile, so that the partition needs a later moment. */
async function copyArchived({ archive }: BackupOptions, view: PartitionView, log: HeldLog, shelf: Shelf) {
  const segments: ListedSegment[] = [];
  for (const segment of log.archived) {
    const source = archive && blobsOf({ vault: archive, home: undefined, partition: view.key }, segment);
    try {
      if (source) await moveCopy(segment, source, shelf);
      segments.push(source ? segment : { ...segment, isElsewhere: true });
    } catch (error) {
      if (!isBadCopy(error)) throw error;
      const listed = view.ledger().segments.find(({ firstOffset }) => firstOffset === segment.firstOffset);
      if (listed?.digest === segment.digest)
        throw new ArchiveError('BAD_COPY', `${error.message} --skip-archived leaves the archive out.`);
      if (listed) return undefined;
      // It has expired or been purged meanwhile, and so have those before it.
      segments.length = 0;
    }
  }
  return segments;
}

async function copyLog(
  { warn }: BackupOptions,
  view: PartitionView,
  log: HeldLog,
  shelf: Shelf,
  archived: readonly ListedSegment[],
) {
  const store = readingStore(ignore);
  const segments = [...archived];
  const mayHaveGaps = view.hasGaps;
  const lastFinal = log.segments.findLastIndex(({ isPending }) => !isPending);
  let nextOffset = 0;
  let endsOpen = false;
  const epochs = epochsIn(log.epochs);
  // A power cut may have kept unsynced records and taken their epoch's entry. No list is better than a false one.
  let lacksEpoch = false;
  for (const [at, held] of log.segments.entries()) {
    const { file, firstOffset, synced } = held;
    // As recovery does: a pending segment counts only if it continues the log, and a torn tail is left out.
    if (at > lastFinal && firstOffset !== nextOffset) break;
    const walk = function* (position: number, offset: number) {
      const range = { position, offset, endPosition: held.sizeBytes, headersOnly: false };
      for (const step of walkRecords(store, file, range)) {
        // One gap may cover several epochs.
        if (step.state === 'good' && step.messageCount > 0) {
          const listed = epochs.findLast(({ startOffset }) => startOffset <= step.firstOffset);
          lacksEpoch ||=
            listed?.ordinal !== step.kernel.view.getUint32(step.at + RecordHeader.leaderEpochAt, true);
        }
        yield step;
      }
    };
    const sealedEnd = at < lastFinal ? log.segments[at + 1]?.firstOffset : undefined;
    const isShort = held.sizeBytes < (synced?.sizeBytes ?? 0);
    const sizeBytes =
      sealedEnd === undefined
        ? findTornTail({ walk }, synced?.sizeBytes ?? 0, synced?.nextOffset ?? firstOffset, held.sizeBytes)
        : held.sizeBytes;
    const syncedEnd = isShort || sizeBytes === synced?.sizeBytes ? synced?.nextOffset : undefined;
    let damagedAt: number | undefined;
    const onDamage = (position: number) => {
      damagedAt ??= position;
    };
    const source = {
      store,
      file,
      firstOffset,
      sizeBytes,
      nextOffset: sealedEnd ?? syncedEnd,
      mayHaveGaps,
      onDamage,
    };
    const isEmpty = sizeBytes === 0 && (source.nextOffset ?? firstOffset) === firstOffset;
    const copy = isEmpty ? undefined : await writeCopy(source, shelf);
    if (damagedAt !== undefined)
      warn(`${view.segmentPath(held)} is damaged at byte ${damagedAt}, and was copied as it is.`);
    if (copy) segments.push(damagedAt === undefined ? copy : { ...copy, isDamaged: true });
    nextOffset = copy?.nextOffset ?? firstOffset;
    endsOpen = copy !== undefined && damagedAt === undefined;
  }
  return { segments, nextOffset, endsOpen, epochs: lacksEpoch ? [] : log.epochs };
}

async function copySideFiles(log: HeldLog, { vault, home, partition }: Shelf) {
  const sideFiles: ListedPartition['sideFiles'] = [];
  for (const { name, bytes } of log.sideFiles) {
    sideFiles.push({ name, sizeBytes: bytes.length, digest: await vault.putBlob(home, partition, bytes) });
  }
  return sideFiles;
}

/** The catalog is read last, so it knows every partition that was copied. Those deleted meanwhile are left out. */
function withCatalog(root: string, copied: readonly ListedPartition[]) {
  const path = join(root, CATALOG_DIRECTORY, 'journal');
  let catalog = readLiveFile(path);
  for (let attempt = 0; catalog !== undefined && attempt < ATTEMPTS; attempt++) {
    const partitions = copied.filter(({ key }) => new PartitionView(root, key).list().length > 0);
    const before: Buffer = catalog;
    catalog = readLiveFile(path);
    if (!catalog?.equals(before)) continue;
    return { catalog: soundCatalog(catalog, path), partitions };
  }
  throw new ArchiveError('REFUSED', `${path} ${catalog ? 'never stops changing' : 'is missing'}.`);
}
