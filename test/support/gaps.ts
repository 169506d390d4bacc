import { at, inTopic } from '../core/harness.js';

export const COMPACTED = { cleanup: 'compact', tombstone_retention: 1 };

/** Leaves gaps at the start, inside batches, of whole batches and at the end. Returns the offsets that keep a message. */
export async function writeGaps(connection, partitionId = 0) {
  const kept = [];
  let endOffset = 0;
  for (const pattern of [
    '.....',
    '..k.kk...k',
    '.'.repeat(30),
    '...',
    'kkkkk',
    'k.k.k.',
    'k'.repeat(12),
    'k......',
  ]) {
    const messages = [...pattern].map((mark) => {
      if (mark === 'k') kept.push(endOffset);
      return { key: mark === 'k' ? `k${endOffset}` : 'gone', payload: `${endOffset++}`.padEnd(60) };
    });
    await connection.send(at(partitionId), messages);
  }
  await connection.send(at(partitionId), [{ key: 'gone', deleted: true }]);
  // A tombstone outlasts the pass that first sees it.
  for (let pass = 0; pass < 2; pass++) await connection.manage('topics.compact', inTopic);
  return { kept, endOffset: endOffset + 1 };
}
