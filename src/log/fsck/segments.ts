import { basename } from 'node:path';
import { RecordHeader, RecordHeaderV2 } from '../../kernel/layouts.js';
import { cutFile, readWholeFile, writeFully } from '../files.js';
import { decodeCheckpoint, decodeIndexEntries, entryPosition } from '../index-format.js';
import type { LogStore } from '../log-store.js';
import { failsItsTag, recordAt } from '../packed-record.js';
import type { PartitionFiles, SegmentName } from '../partition-files.js';
import { findTornTail } from '../recovery.js';
import { finishRewrites } from '../rewrite.js';
import { Segment } from '../segment.js';
import { encodeStandIn } from '../stand-in.js';
import { handle, type Inspection } from './findings.js';
import { unfinishedWrite } from './journals.js';
import { keepCopy } from './keep-copy.js';

/** A place in a segment. */
interface Mark {
  readonly position: number;
  readonly offset: number;
}

interface Range {
  readonly from: Mark;
  readonly to: Mark;
}

/** Verifies every record, and says whether there are gaps. It draws the line between torn and damaged where recovery does. */
export async function checkSegments(
  inspection: Inspection,
  files: PartitionFiles,
  names: readonly SegmentName[],
): Promise<boolean> {
  let hasGaps = false;
  const lastFinal = names.findLastIndex((name) => !name.isPending);
  let nextOffset: number | undefined;
  for (const [at, found] of names.entries()) {
    const name = found.rewriteEnd === undefined ? found : await handleRewrite(inspection, files, found);
    const segment = new Segment(inspection.store, files, name, inspection.repairs ? 'write' : 'read');
    try {
      if (at > lastFinal && nextOffset !== name.firstOffset) {
        nextOffset = undefined;
        inspection.found(unfinishedWrite(segment.file.path, 0));
      } else {
        const sealedEnd = at < lastFinal ? names[at + 1]?.firstOffset : undefined;
        const checked = await checkSegment(inspection, segment, sealedEnd, name.rewriteEnd === undefined);
        nextOffset = checked.nextOffset;
        hasGaps ||= checked.hasGaps;
      }
    } finally {
      await segment.close();
    }
  }
  return hasGaps;
}

/** Returns the name that the segment has afterwards. */
async function handleRewrite(
  inspection: Inspection,
  files: PartitionFiles,
  name: SegmentName,
): Promise<SegmentName> {
  await handle(inspection, {
    state: 'note',
    file: files.segmentPath(name),
    problem: 'A compaction was interrupted.',
    advice: 'The next start finishes it.',
    async repair() {
      await finishRewrites(inspection.store.disk, files);
      return 'Finished it.';
    },
  });
  return inspection.repairs ? { ...name, rewriteEnd: undefined } : name;
}

/** `sealedEnd` is the first offset of the next segment, if this one is known to be whole. A rewrite has no index of its own yet. */
async function checkSegment(
  inspection: Inspection,
  segment: Segment,
  sealedEnd: number | undefined,
  ownsIndex: boolean,
) {
  const { store, totals } = inspection;
  const file = segment.file.path;
  const fileBytes = store.disk.sizeOf(file) ?? 0;
  const index = ownsIndex ? readWholeFile(store.disk, segment.index.path) : undefined;
  const checkpoint = index && decodeCheckpoint(index, segment.firstOffset);
  const synced = {
    position: checkpoint?.sizeBytes ?? 0,
    offset: checkpoint?.nextOffset ?? segment.firstOffset,
  };
  const keptBytes =
    sealedEnd === undefined ? findTornTail(segment, synced.position, synced.offset, fileBytes) : fileBytes;
  if (keptBytes < fileBytes) inspection.found(unfinishedWrite(file, keptBytes));

  const ranges: Range[] = [];
  let good: Mark = { position: 0, offset: segment.firstOffset };
  let offset = good.offset;
  let hasGaps = false;
  for (const step of segment.walk(0, segment.firstOffset, false, keptBytes)) {
    offset = step.firstOffset + step.span;
    hasGaps ||= step.messageCount < step.span;
    if (step.state === 'damaged') continue;
    if (
      step.state === 'good' &&
      store.keyring.encrypts &&
      failsItsTag(recordAt(step.kernel, step.at), store.keyring)
    )
      continue;
    if (step.position > good.position) {
      ranges.push({ from: good, to: { position: step.position, offset: step.firstOffset } });
    }
    if (step.state === 'good') totals.messages += step.messageCount;
    good = { position: step.position + step.bytes, offset };
  }
  const end = {
    position: Math.max(keptBytes, synced.position),
    offset: sealedEnd ?? Math.max(offset, synced.offset),
  };
  if (end.offset > good.offset || end.position > good.position) ranges.push({ from: good, to: end });
  totals.segments += 1;
  totals.bytes += fileBytes;

  segment.sizeBytes = end.position;
  segment.nextOffset = end.offset;
  for (const range of ranges) await handleDamage(inspection, segment, range);

  const isIndexBad =
    index !== undefined && checkpoint !== undefined
      ? !decodeIndexEntries(
          index.subarray(entryPosition(0, checkpoint.version)),
          checkpoint.entryCount,
          segment.firstOffset,
          checkpoint.version,
        )
      : fileBytes > 0;
  if (isIndexBad && ownsIndex) {
    await handle(inspection, {
      state: 'note',
      file: segment.index.path,
      problem: index === undefined ? 'The index is missing.' : 'The index is unfinished or damaged.',
      advice: 'The broker rebuilds it when it is needed.',
      repair: () => rebuildIndex(segment),
    });
  } else if (inspection.repairs && ranges.length > 0) {
    await rebuildIndex(segment);
  }
  return { nextOffset: end.offset, hasGaps };
}

function handleDamage(inspection: Inspection, segment: Segment, { from, to }: Range): Promise<void> {
  const file = segment.file.path;
  const hasMessages = to.offset > from.offset;
  const loss = hasMessages
    ? `offsets ${from.offset} to ${to.offset - 1} cannot be read`
    : 'no message is affected';
  return handle(inspection, {
    state: 'damaged',
    file,
    problem: `Damaged at byte ${from.position}: ${loss}.`,
    advice: 'A repair sets the bad bytes aside, and readers then skip them.',
    async repair() {
      // Makes the file if it is lost.
      segment.file.handle();
      const copy = await keepCopy(inspection.store.disk, file, from.position, to.position);
      if (hasMessages) {
        writeStandIn(inspection.store, segment, { from, to });
      } else {
        segment.sizeBytes = from.position;
        cutFile(segment.file, from.position, from.position);
      }
      await segment.file.sync();
      return `Set the bad bytes aside in ${basename(copy)}. Readers now skip them.`;
    },
  });
}

/** One header that covers the range, so that every other record keeps its position and its offset. */
function writeStandIn(store: LogStore, segment: Segment, { from, to }: Range): void {
  const bytes = Math.max(to.position - from.position, RecordHeader.sizeBytes + 1);
  segment.sizeBytes = Math.max(segment.sizeBytes, from.position + bytes);
  if (segment.file.size() < segment.sizeBytes) segment.file.truncate(segment.sizeBytes);
  const fields = { bytes, firstOffset: from.offset, count: to.offset - from.offset, timestamp: 0 };
  // Compaction may have left none of these offsets a message, so they must not swell the count.
  const isGap = segment.mayHaveGaps && bytes >= RecordHeaderV2.sizeBytes;
  const header = encodeStandIn(store, fields, from.position, isGap);
  writeFully(segment.file, header, 0, header.length, from.position);
}

async function rebuildIndex(segment: Segment): Promise<string> {
  // An index vouches that what it describes is on disk.
  await segment.file.sync();
  segment.syncedBytes = segment.sizeBytes;
  segment.rebuildIndex();
  return 'Rebuilt it.';
}
