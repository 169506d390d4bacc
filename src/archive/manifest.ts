/** What a broker's archive, or a backup, holds. These shapes are stored: add to them, but never alter them. */
import { deflateSync, inflateSync } from 'node:zlib';
import { Packr } from 'msgpackr';
import { z } from 'zod/v3';
import { NEWEST_FORMAT } from '../log/format-gate.js';
import { journalDamage, parseJournal } from '../log/journal-format.js';
import { ArchiveError } from './errors.js';

export const MAX_MANIFEST_BYTES = 1024 * 1024 * 1024;
export const PARTITION_KEY = /^\d+\.\d+\.\d+\.\d+$/;

const codec = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true });
const whole = z.number().int().nonnegative();
const digest = z.string().regex(/^[\da-f]{64}$/);
const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array);

const segmentSchema = z.object({
  firstOffset: whole,
  nextOffset: whole,
  sizeBytes: whole,
  lastTimestamp: whole,
  digest,
  /** How many of its offsets have no message. */
  gapCount: whole.optional(),
  /** Its copy is not in this folder, but in that of an earlier broker or, for a backup, in the archive. */
  isElsewhere: z.boolean().optional(),
  /** A backup found it so. */
  isDamaged: z.boolean().optional(),
  /** When it was first found stamped ahead of the clock. It was written before then. */
  seenAt: z.number().optional(),
});

const partitionSchema = z.object({
  key: z.string().regex(PARTITION_KEY),
  /** What lies below it was purged, deleted or has expired. */
  floor: whole,
  /** In an archive: where the partition starts, if that was moved into a segment. A backup has the side file. */
  startOffset: whole.optional(),
  nextOffset: whole,
  segments: z.array(segmentSchema),
  /** The last segment was still being written. */
  endsOpen: z.boolean(),
  /** The entries of the offsets' journal. */
  offsets: z.array(bytes),
  /** The entries of the epochs' journal. Without them, a reader that outlives a restore goes back further. */
  epochs: z.array(bytes).optional(),
  /** The first offsets of compacted segments whose earlier copies may still be there. */
  unswept: z.array(whole).optional(),
  sideFiles: z.array(z.object({ name: z.string().regex(/^[a-z-]+$/), digest, sizeBytes: whole })),
});

const manifestSchema = z.object({
  /** The format of the directory that it was taken from, so that a release refuses what it cannot read. */
  version: whole.min(1),
  kind: z.enum(['archive', 'backup']),
  writtenAtMs: whole,
  /** New with every write, so that a broker can tell whether another has written since. */
  token: z.string(),
  /** These two are files, as they were on disk. */
  catalog: bytes,
  keyIds: bytes.optional(),
  partitions: z.array(partitionSchema),
  /** From a node of a cluster. */
  share: z
    .object({
      /** The cluster's identity. */
      cluster: z.string(),
      /** How many changes its catalog has had. */
      commit: whole,
      /** The partitions of which the node had a copy in sync, and had none. */
      held: z.array(z.string()),
      lacking: z.array(z.string()),
    })
    .optional(),
});

export type ListedSegment = z.infer<typeof segmentSchema>;
export type ListedPartition = z.infer<typeof partitionSchema>;
export type Manifest = z.infer<typeof manifestSchema>;

export function listShare(
  cluster: string,
  commit: number,
  keys: readonly string[],
  isInSync: (key: string) => boolean,
) {
  return { cluster, commit, held: keys.filter(isInSync), lacking: keys.filter((key) => !isInSync(key)) };
}

/** The catalog's journal without a torn tail. Nothing can be restored without it, so a damaged one is never stored. */
export function soundCatalog(journal: Buffer, path: string): Buffer {
  const { entries, damage, endPosition } = parseJournal(journal, path);
  if (damage.length > 0 || entries.length === 0) throw journalDamage(path, damage[0] ?? 0);
  return journal.subarray(0, endPosition);
}

/** The zlib form ends in a checksum. */
export function encodeManifest(manifest: Manifest): Buffer {
  return deflateSync(codec.pack(manifest));
}

export function decodeManifest(encoded: Buffer, name: string): Manifest {
  let value: { version?: number } | undefined;
  try {
    value = codec.unpack(inflateSync(encoded, { maxOutputLength: MAX_MANIFEST_BYTES }));
  } catch {
    // The schema refuses it below.
  }
  if ((value?.version ?? 0) > NEWEST_FORMAT) {
    throw new ArchiveError('REFUSED', `${name} was written by a later release of Galgo.`);
  }
  const { data } = manifestSchema.safeParse(value);
  if (data === undefined) throw new ArchiveError('BAD_COPY', `${name} is damaged.`);
  return data;
}
