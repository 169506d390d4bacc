/** A segment's copy: parts of whole records, so that a poll fetches only what it needs, and a list of them. */
import { type ArchivedSegment, gapCountOf, type SegmentExtent } from '../log/archive-ledger.js';
import type { DiskFile } from '../log/disk.js';
import { readRange } from '../log/files.js';
import type { LogStore } from '../log/log-store.js';
import { segmentStem } from '../log/partition-files.js';
import { walkRecords } from '../log/record-walk.js';
import { removeAll } from './stores/object-store.js';
import type { Vault } from './vault.js';

/** Only a longer record makes a longer part. */
const PART_BYTES = 4 * 1024 * 1024;
const MAX_LIST_BYTES = 1024 * 1024;
const PARTS_IN_FLIGHT = 3;

export interface Part {
  readonly nextOffset: number;
  readonly lastTimestamp: number;
  readonly sizeBytes: number;
  readonly digest: string;
  readonly gapCount?: number;
}

/** Where a segment's copy is read or written. */
export interface Shelf {
  readonly vault: Vault;
  readonly home: string;
  readonly partition: string;
}

export type ReadBlob = (digest: string, maxBytes: number) => Promise<Buffer>;

export function segmentFolder(partition: string, firstOffset: number): string {
  return `${partition}/${segmentStem(firstOffset)}`;
}

/** Reads a segment's blobs from any home, `shelf.home` first. */
export function blobsOf(
  { vault, home, partition }: Omit<Shelf, 'home'> & { readonly home: string | undefined },
  { firstOffset }: SegmentExtent,
  signal?: AbortSignal,
): ReadBlob {
  return (digest, maxBytes) =>
    vault.findBlob(home, segmentFolder(partition, firstOffset), digest, { maxBytes, signal });
}

export async function partsOf(segment: ArchivedSegment, read: ReadBlob): Promise<Part[]> {
  return JSON.parse((await read(segment.digest, MAX_LIST_BYTES)).toString());
}

/** The segment's bytes, verified, a part at a time. */
export async function* readCopy(segment: ArchivedSegment, read: ReadBlob): AsyncGenerator<Buffer> {
  for (const { digest, sizeBytes } of await partsOf(segment, read)) yield await read(digest, sizeBytes);
}

/** Copies a copy to another shelf. */
export async function moveCopy(segment: ArchivedSegment, read: ReadBlob, to: Shelf): Promise<void> {
  const folder = segmentFolder(to.partition, segment.firstOffset);
  for await (const part of readCopy(segment, read)) await to.vault.putBlob(to.home, folder, part);
  await to.vault.putBlob(to.home, folder, await read(segment.digest, MAX_LIST_BYTES));
}

/** Removes all that lies in a copy's folder and is not part of it. */
export async function removeOtherBlobs(segment: ArchivedSegment, shelf: Shelf): Promise<void> {
  const { store } = shelf.vault;
  const folder = `${shelf.home}/${segmentFolder(shelf.partition, segment.firstOffset)}/`;
  const parts = await partsOf(segment, blobsOf(shelf, segment));
  const kept = new Set([segment, ...parts].map(({ digest }) => folder + digest));
  const others: string[] = [];
  for await (const keys of store.keys(folder)) others.push(...keys.filter((key) => !kept.has(key)));
  await removeAll(store, others);
}

export interface SegmentSource {
  readonly store: LogStore;
  readonly file: DiskFile;
  readonly firstOffset: number;
  readonly sizeBytes: number;
  /** Unknown for one that is still being written. */
  readonly nextOffset?: number | undefined;
  readonly mayHaveGaps?: boolean;
  /** If it returns, the damaged bytes are copied as they are. */
  onDamage(position: number): void;
}

/** Verifies every record, and reads back all that it writes. */
export async function writeCopy(
  source: SegmentSource,
  { vault, home, partition }: Shelf,
): Promise<ArchivedSegment> {
  const { firstOffset, sizeBytes } = source;
  const folder = segmentFolder(partition, firstOffset);
  const uploads: Promise<Part>[] = [];
  try {
    for (const { position, gaps, ...cut } of cutIntoParts(source)) {
      await uploads.at(-PARTS_IN_FLIGHT);
      const bytes = readRange(source.file, position, cut.sizeBytes);
      if (bytes.length < cut.sizeBytes) source.onDamage(position + bytes.length);
      const upload = vault
        .putBlob(home, folder, bytes)
        .then((digest) => ({ ...cut, digest, ...(gaps > 0 && { gapCount: gaps }) }));
      // Its failure is met when its turn comes.
      upload.catch(() => {});
      uploads.push(upload);
    }
  } finally {
    await Promise.allSettled(uploads);
  }
  const parts = await Promise.all(uploads);
  const { nextOffset = firstOffset, lastTimestamp = 0 } = parts.at(-1) ?? {};
  if (nextOffset !== (source.nextOffset ?? nextOffset)) source.onDamage(sizeBytes);
  const gapCount = gapCountOf(parts);
  const digest = await vault.putBlob(home, folder, Buffer.from(JSON.stringify(parts)));
  return {
    firstOffset,
    nextOffset: source.nextOffset ?? nextOffset,
    sizeBytes,
    lastTimestamp,
    digest,
    ...(gapCount > 0 && { gapCount }),
  };
}

function* cutIntoParts({
  store,
  file,
  firstOffset,
  sizeBytes,
  mayHaveGaps = false,
  onDamage,
}: SegmentSource) {
  let part = { position: 0, gaps: 0, sizeBytes: 0, nextOffset: firstOffset, lastTimestamp: 0 };
  const range = { position: 0, offset: firstOffset, endPosition: sizeBytes, headersOnly: false, mayHaveGaps };
  for (const step of walkRecords(store, file, range)) {
    if (step.state === 'damaged') onDamage(step.position);
    const bytes = Math.min(step.bytes, sizeBytes - step.position);
    if (part.sizeBytes > 0 && part.sizeBytes + bytes > PART_BYTES) {
      yield part;
      part = { ...part, position: step.position, gaps: 0, sizeBytes: 0 };
    }
    part.sizeBytes += bytes;
    part.nextOffset = step.firstOffset + step.span;
    part.gaps += step.span - step.messageCount;
    part.lastTimestamp = Math.max(part.lastTimestamp, step.timestamp);
  }
  if (part.sizeBytes > 0) yield part;
}
