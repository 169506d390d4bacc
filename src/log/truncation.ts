/** Cuts the end off a closed log. A note of the cut goes to disk first, and each opening finishes what it finds. */
import { LogError } from './errors.js';
import { readWholeFile, replaceFile } from './files.js';
import type { LogStore } from './log-store.js';
import { listPartitionFiles, type PartitionFiles, segmentStem } from './partition-files.js';
import { decodeSideFile, encodeSideFile } from './side-file.js';

const NOTE_STEM = 'truncation';
const Note = { segmentOffsetAt: 0, positionAt: 8, sizeBytes: 16 } as const; // Each f64

/** The start of the first record to go. */
export interface Cut {
  /** The first offset of its segment. */
  readonly segmentOffset: number;
  readonly position: number;
  readonly offset: number;
  /** How often the log had been rewritten. A position means nothing after the next time. */
  readonly rewriteCount: number;
}

/** All of the log must be synced. */
export async function beginTruncation({ disk }: LogStore, files: PartitionFiles, cut: Cut): Promise<void> {
  const note = Buffer.alloc(Note.sizeBytes);
  note.writeDoubleLE(cut.segmentOffset, Note.segmentOffsetAt);
  note.writeDoubleLE(cut.position, Note.positionAt);
  await replaceFile(disk, files.path(NOTE_STEM, 'side'), encodeSideFile(note, false));
}

export async function finishTruncation({ disk }: LogStore, files: PartitionFiles): Promise<void> {
  const path = files.path(NOTE_STEM, 'side');
  const bytes = readWholeFile(disk, path);
  if (bytes === undefined) return;
  const note = decodeSideFile(bytes)?.content;
  if (note?.length !== Note.sizeBytes)
    throw new LogError('DAMAGED', `${path} is damaged. Run "galgo fsck --repair".`, { file: path });
  const segmentOffset = note.readDoubleLE(Note.segmentOffsetAt);
  await files.sync();

  for (const file of listPartitionFiles(disk, files.directory)) {
    const firstOffset = Number(file.stem);
    if (firstOffset > segmentOffset || (firstOffset === segmentOffset && file.kind === 'index'))
      await disk.remove(file.path);
  }
  const segment = disk.open(files.path(segmentStem(segmentOffset), 'log'), 'write');
  try {
    segment.truncate(note.readDoubleLE(Note.positionAt));
    await segment.sync();
  } finally {
    segment.close();
  }
  await files.sync();
  // If a kill comes before the next sync, the missing index makes the log's first sync do it.
  await disk.remove(path);
  await files.sync();
}
