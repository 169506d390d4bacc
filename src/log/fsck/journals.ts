import { basename, dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import { readWholeFile, replaceFile } from '../files.js';
import {
  encodeSnapshot,
  forEachEntry,
  JournalEntry,
  JournalHeader,
  parseJournal,
  readJournalHeader,
} from '../journal-format.js';
import { handle, type Inspection } from './findings.js';
import { keepCopy } from './keep-copy.js';

const CRC_POLYNOMIAL = 0xedb88320;
const CHECKSUM_BYTES = 4;
const LOSSES = {
  offsets: 'Some consumers may go back to an earlier commit.',
  epochs: 'A reader that is running may read some messages again.',
  ledger: "The broker takes the lost entries from the archive's manifest.",
};

/** Later entries of the catalog build on earlier ones, so it is only repaired if every change survives. */
export async function checkJournal(
  inspection: Inspection,
  file: string,
  kind: 'catalog' | keyof typeof LOSSES,
): Promise<void> {
  const { disk } = inspection.store;
  const bytes = readWholeFile(disk, file) ?? Buffer.alloc(0);
  const { damage, endPosition } = parseJournal(bytes, file);
  if (kind === 'catalog' && readJournalHeader(bytes, file) === undefined && damage[0] !== 0)
    damage.unshift(0);
  if (damage.length === 0) {
    if (endPosition < bytes.length) inspection.found(unfinishedWrite(file, endPosition));
    return;
  }

  const problem = `Damaged at byte ${damage.join(', ')}.`;
  const isWhole = damage.map((position) => mend(bytes, position)).every(Boolean);
  if (!isWhole && kind === 'catalog') {
    const remedy = 'It cannot be repaired: restore the data directory from a backup.';
    return inspection.found({ state: 'damaged', file, problem, remedy });
  }
  const loss = isWhole || kind === 'catalog' ? 'Nothing is lost.' : LOSSES[kind];
  await handle(inspection, {
    state: 'damaged',
    file,
    problem,
    advice: `A repair rewrites it. ${loss}`,
    async repair() {
      const copy = await keepCopy(disk, file);
      await replaceFile(disk, file, encodeSnapshot(parseJournal(bytes, file).entries));
      await disk.syncDirectory(dirname(file));
      return `Rewrote it, and kept the old one as ${basename(copy)}. ${loss}`;
    },
  });
}

export function unfinishedWrite(file: string, position: number) {
  const problem = `An unfinished write follows byte ${position}.`;
  return { state: 'note', file, problem, remedy: 'The next start removes it.' } as const;
}

/** True if the hole at `position` held no change, or has been made whole. */
function mend(bytes: Buffer, position: number): boolean {
  const from = Math.max(position, JournalHeader.sizeBytes);
  let end = bytes.length;
  forEachEntry(bytes.subarray(from), from, (_, entryPosition) => {
    end = Math.min(end, entryPosition);
  });
  const hole = bytes.subarray(position, position === 0 ? JournalHeader.sizeBytes : end);
  const isMark = position > 0 && end < bytes.length && hole.length === JournalEntry.sizeBytes;
  return isMark || (hole.length >= JournalEntry.sizeBytes && mendFlippedBit(hole));
}

/** For bytes that start with the CRC-32 of their rest. Each bit changes a CRC in a way of its own. */
function mendFlippedBit(bytes: Buffer): boolean {
  const checksum = crc32(bytes.subarray(CHECKSUM_BYTES));
  const difference = checksum ^ bytes.readUInt32LE();
  if ((difference & (difference - 1)) === 0) {
    bytes.writeUInt32LE(checksum);
    return difference !== 0;
  }
  let effect = 1;
  for (let bit = 8 * bytes.length - 1; bit >= 8 * CHECKSUM_BYTES; bit--) {
    effect = (effect >>> 1) ^ (effect & 1 ? CRC_POLYNOMIAL : 0);
    if (effect !== difference) continue;
    const at = Math.floor(bit / 8);
    bytes.writeUInt8(bytes.readUInt8(at) ^ (1 << (bit % 8)), at);
    return true;
  }
  return false;
}
