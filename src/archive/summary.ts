import type { Manifest } from './manifest.js';

/** What a backup or an archive holds. */
export interface Summary {
  readonly id: string;
  readonly kind: Manifest['kind'];
  readonly writtenAt: string;
  readonly partitions: number;
  readonly messages: number;
  readonly bytes: number;
  /** Of those, how many are named but left in the archive. */
  readonly messagesInArchive: number;
}

export function summarize(id: string, { kind, writtenAtMs, partitions }: Manifest, isLazy = false): Summary {
  const totals = { messages: 0, bytes: 0, messagesInArchive: 0 };
  for (const { firstOffset, nextOffset, sizeBytes, gapCount = 0, isElsewhere } of partitions.flatMap(
    ({ segments }) => segments,
  )) {
    const count = nextOffset - firstOffset - gapCount;
    totals.messages += count;
    if (kind === 'backup' ? isElsewhere : isLazy) totals.messagesInArchive += count;
    else totals.bytes += sizeBytes;
  }
  return {
    id,
    kind,
    writtenAt: new Date(writtenAtMs).toISOString(),
    partitions: partitions.length,
    ...totals,
  };
}
