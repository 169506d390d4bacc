/** Makes one broker's worth of what the nodes of a cluster archived or backed up. */
import { epochsIn } from '../log/epoch-list.js';
import { ArchiveError } from './errors.js';
import type { ListedPartition, Manifest } from './manifest.js';

const MAX_NAMED_PARTITIONS = 5;

export interface Source {
  readonly home: string;
  readonly manifest: Manifest;
}

export interface Merged {
  readonly manifest: Manifest;
  sourceOf(partition: ListedPartition): Source;
}

export interface MergeChoices {
  /** Go on although some partitions are in none of the sources. */
  readonly allowsMissing?: boolean | undefined;
  warn(message: string): void;
}

/** A copy that was left behind may be the longer, with messages that were never acknowledged. So epochs come first. */
function rankOf({ epochs = [], nextOffset }: ListedPartition): readonly [number, number] {
  const listed = epochsIn(epochs.map((entry) => Buffer.from(entry)));
  return [listed.findLast(({ startOffset }) => startOffset < nextOffset)?.ordinal ?? 0, nextOffset];
}

function isBehind(partition: ListedPartition, other: ListedPartition): boolean {
  const [[epoch, end], [otherEpoch, otherEnd]] = [rankOf(partition), rankOf(other)];
  return epoch < otherEpoch || (epoch === otherEpoch && end < otherEnd);
}

const commitOf = ({ manifest }: Source) => manifest.share?.commit ?? 0;

function checkWhole(sources: readonly Source[], newest: Manifest, choices: MergeChoices): void {
  const known = sources.map(({ manifest }) => new Set(manifest.share?.held));
  const missing = newest.share?.lacking.filter((key) => !known.some((held) => held.has(key))) ?? [];
  if (missing.length === 0) return;
  const named = missing.slice(0, MAX_NAMED_PARTITIONS).map((key) => key.split('.', 3).join('/'));
  const problem = `No copy in sync of ${missing.length} of the cluster's partitions is among what was chosen (stream/topic/partition: ${named.join(', ')}).`;
  if (!choices.allowsMissing) {
    const remedy = "Give --id the other nodes' too, with commas, or go without them with --allow-missing.";
    throw new ArchiveError('REFUSED', `${problem} ${remedy}`);
  }
  choices.warn(`${problem} They come back empty, or as a copy that lagged had them.`);
}

/** The catalog is the newest, and each partition is the copy that got furthest. */
export function mergeSources(unordered: readonly Source[], choices: MergeChoices): Merged {
  const sources = unordered.toSorted((left, right) => left.manifest.writtenAtMs - right.manifest.writtenAtMs);
  // Not the last to be written: its node may have been cut off, or slow, and know nothing of the latest topics.
  const newest = (sources.toSorted((left, right) => commitOf(left) - commitOf(right)).at(-1) as Source)
    .manifest;
  const stranger = sources.find(
    ({ manifest }) => !manifest.share || manifest.share.cluster !== newest.share?.cluster,
  );
  if (stranger && sources.length > 1)
    throw new ArchiveError('REFUSED', `${stranger.home} is not of one cluster with the others.`);
  checkWhole(sources, newest, choices);

  const inCatalog = newest.share && new Set([...newest.share.held, ...newest.share.lacking]);
  const best = new Map<string, { partition: ListedPartition; source: Source }>();
  for (const source of sources) {
    for (const partition of source.manifest.partitions) {
      const rival = best.get(partition.key)?.partition;
      const isOutdone = rival !== undefined && isBehind(partition, rival);
      if (!isOutdone && (inCatalog?.has(partition.key) ?? true))
        best.set(partition.key, { partition, source });
    }
  }
  const version = Math.max(...sources.map(({ manifest }) => manifest.version));
  return {
    manifest: { ...newest, version, partitions: Array.from(best.values(), ({ partition }) => partition) },
    sourceOf: ({ key }) => (best.get(key) as { source: Source }).source,
  };
}
