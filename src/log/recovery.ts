import { RecordHeader } from '../kernel/layouts.js';
import type { OrdinalRun } from './epoch-list.js';
import { cutFile } from './files.js';
import type { LogStore } from './log-store.js';
import { readStart, writeStart } from './marks.js';
import type { PartitionFiles, SegmentName } from './partition-files.js';
import { finishRewrite } from './rewrite.js';
import { Segment } from './segment.js';

export interface RecoveredLog {
  readonly segments: Segment[];
  /** Those that a kill may have left in the system's cache alone. */
  readonly unsynced: Segment[];
  readonly syncedOffset: number;
  /** What lies below it was deleted, even if its segment is still there. */
  readonly startOffset: number;
  /** Of the records that were read. */
  readonly ordinals: readonly OrdinalRun[];
  /** Damage was seen at or after it. */
  readonly damagedFrom: number | undefined;
}

/**
 * A final name proves that every earlier segment is on disk. So only the last segment with one is
 * read, from its checkpoint on, and then the pending ones for as long as they continue it.
 */
export async function recoverLog(
  store: LogStore,
  files: PartitionFiles,
  names: readonly SegmentName[],
): Promise<RecoveredLog> {
  const lastFinal = names.findLastIndex((name) => !name.isPending);
  const segments: Segment[] = [];
  const unsynced: Segment[] = [];
  const stranded: Segment[] = [];
  const ordinals: OrdinalRun[] = [];
  const damagedOffsets: number[] = [];
  let syncedOffset = 0;
  let startOffset = readStart(store, files);
  try {
    for (const [at, found] of names.entries()) {
      if (found.rewriteEnd !== undefined) await finishRewrite(store.disk, files, found);
      const name = { ...found, rewriteEnd: undefined };
      const segment = new Segment(store, files, name, at < lastFinal ? 'read' : 'write');
      const previous = segments.at(-1);
      if (at > lastFinal && (stranded.length > 0 || previous?.nextOffset !== name.firstOffset)) {
        stranded.push(segment);
        continue;
      }
      segments.push(segment);
      if (at < lastFinal) {
        segment.assumeSealed((names[at + 1] as SegmentName).firstOffset);
        continue;
      }
      const checkpointOffset = recoverSegment(store, segment, name, ordinals, damagedOffsets);
      if (at === lastFinal) syncedOffset = checkpointOffset;
      if (segment.lastTimestamp === 0) segment.lastTimestamp = previous?.load().lastTimestamp ?? 0;
      if (!segment.isNameDurable || segment.syncedBytes < segment.sizeBytes) unsynced.push(segment);
    }
    for (const segment of stranded) {
      const file = segment.file.path;
      store.report('warn', `Removed ${file}: it was never synced, and what came before it is lost.`, {
        file,
      });
      await segment.remove();
    }
    if (stranded.length > 0) await files.sync();
    // A copy may have a later start than messages, and that must not hide the next ones.
    const nextOffset = segments.at(-1)?.nextOffset ?? 0;
    if (startOffset > nextOffset) {
      startOffset = nextOffset;
      await writeStart(store.disk, files, startOffset);
    }
  } catch (error) {
    for (const segment of segments) await segment.close();
    throw error;
  }
  return { segments, unsynced, syncedOffset, startOffset, ordinals, damagedFrom: damagedOffsets[0] };
}

/** Where the torn tail starts: at the first bad bytes that no later record says were synced. */
export function findTornTail(
  segment: Pick<Segment, 'walk'>,
  position: number,
  offset: number,
  fileBytes: number,
): number {
  let unproven: number[] = [];
  for (const step of segment.walk(position, offset, false, fileBytes)) {
    if (unproven.length > 0) unproven = unproven.filter((bad) => bad >= step.syncedBytes);
    if (step.state === 'damaged') unproven.push(step.position);
  }
  return unproven[0] ?? fileBytes;
}

/** Returns the offset below which the segment is known to be synced. */
function recoverSegment(
  store: LogStore,
  segment: Segment,
  { isLost }: SegmentName,
  ordinals: OrdinalRun[],
  damagedOffsets: number[],
): number {
  const file = segment.file.path;
  const fileBytes = store.disk.sizeOf(file) ?? 0;
  const checkpoint = segment.index.resume();
  // An empty file takes the place of a lost one.
  if (isLost) segment.file.handle();
  segment.isNameDurable = checkpoint !== undefined && !segment.isPending && !isLost;
  if (checkpoint !== undefined) {
    segment.sizeBytes = checkpoint.sizeBytes;
    segment.syncedBytes = checkpoint.sizeBytes;
    segment.nextOffset = checkpoint.nextOffset;
    segment.lastTimestamp = checkpoint.lastTimestamp;
  }
  const syncedOffset = segment.nextOffset;
  if (fileBytes < segment.sizeBytes) {
    const message = `${file} has ${fileBytes} of the ${segment.sizeBytes} bytes that were synced. The missing offsets will not be used again.`;
    store.report('error', message, { file, position: fileBytes });
    damagedOffsets.push(segment.firstOffset);
  }
  if (fileBytes <= segment.sizeBytes) return syncedOffset;

  let end: number | undefined;
  for (const step of segment.walk(segment.sizeBytes, segment.nextOffset, false, fileBytes)) {
    if (step.state === 'damaged') {
      end ??= findTornTail(segment, step.position, step.firstOffset, fileBytes);
      if (step.position >= end) break;
      damagedOffsets.push(step.firstOffset);
    }
    if (step.state === 'good') {
      const ordinal = step.kernel.view.getUint32(step.at + RecordHeader.leaderEpochAt, true);
      if (ordinal !== ordinals.at(-1)?.ordinal) ordinals.push({ ordinal, startOffset: step.firstOffset });
    }
    segment.note(step);
    segment.sizeBytes += step.bytes;
    segment.nextOffset += step.span;
  }
  if (segment.sizeBytes < fileBytes) {
    const position = segment.sizeBytes;
    store.report('warn', `Cut an unfinished write from ${file} at byte ${position}.`, { file, position });
    cutFile(segment.file, position, segment.syncedBytes);
  }
  return syncedOffset;
}
