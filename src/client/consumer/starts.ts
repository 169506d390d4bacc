import type { InPartition } from '../../protocol/commands.js';
import type { Link } from '../connection/link.js';
import type { ConsumerSettings } from './options.js';

/** The offset that `from` means in a partition at this moment. */
export async function startOffset(
  link: Link,
  partition: InPartition,
  from: ConsumerSettings['from'],
): Promise<number> {
  if (from === 'first' || from === 'next') return 0;
  if (typeof from === 'object' && 'offset' in from) return from.offset;
  const newest = await link.poll({ ...partition, from: 'last', count: 1 });
  // Reading from below the oldest offset starts at the oldest, so an empty partition needs no exact end.
  const endOffset = newest.nextOffset ?? newest.currentOffset;
  if (from === 'new') return endOffset;
  const found = from === 'last' ? newest : await link.poll({ ...partition, from, count: 1 });
  return found.nextOffset === undefined ? endOffset : found.nextOffset - 1;
}
