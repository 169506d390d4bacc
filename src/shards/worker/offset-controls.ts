/** What a partition does with its consumers' positions. */

import type { Meter } from '../../base/meter.js';
import { Count } from '../../base/meter.js';
import type { Report } from '../../log/disk.js';
import { FIRST_GROUP_KEY, KEY_RANGE, type OffsetStore } from '../../log/offset-store.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import { agreedEnd, QUOTED_EPOCHS } from '../../protocol/epochs.js';
import { BrokerError } from '../../protocol/errors.js';
import type { NamedOffset, NamedOffsets } from '../kafka-positions.js';
import type { OffsetControl } from '../messages.js';
import type { PartitionSpec } from '../partitions.js';

/** The offsets that readers see. */
interface Readable {
  readonly firstOffset: number;
  readonly endOffset: number;
  readonly tombstoneHorizon: number;
  readonly cleanedBelow: number;
  readonly hasGaps: boolean;
}

/** An answer must fit a ring, also with two bytes for each character. */
const MAX_LISTED_CHARACTERS = 32 * 1024;
const LISTED_ENTRY_CHARACTERS = 64;

export function onlyReads({ action }: OffsetControl): boolean {
  return action === 'storedOffset' || action === 'position' || action === 'namedOffsets';
}

function listNamed(store: OffsetStore, firstKey: number, endKey: number): NamedOffsets {
  const keys = endKey === firstKey + 1 ? [firstKey] : Array.from(store.positions(), ([key]) => key);
  const offsets: NamedOffset[] = [];
  let characterCount = 0;
  for (const key of keys.filter((key) => key >= firstKey && key < endKey).sort((a, b) => a - b)) {
    const nextOffset = store.position(key);
    if (nextOffset === undefined) continue;
    if (characterCount > MAX_LISTED_CHARACTERS) return { offsets, nextKey: key };
    const { name = '', epoch, metadata } = store.noteOf(key);
    offsets.push({ name, nextOffset, leaderEpoch: epoch - 1, metadata: metadata?.toString() ?? '' });
    characterCount += LISTED_ENTRY_CHARACTERS + name.length + (metadata?.length ?? 0);
  }
  return { offsets, nextKey: undefined };
}

export function applyOffsetControl(
  { offsets, log }: StoredPartition,
  readable: Readable,
  control: OffsetControl,
): unknown {
  const { consumerKey } = control;
  const checkWritten = (offset: number) => {
    if (offset < log.nextOffset) return;
    const message = `No message has offset ${offset}; the next one will get ${log.nextOffset}.`;
    throw new BrokerError('invalidOffset', message);
  };
  switch (control.action) {
    case 'storedOffset':
      return offsets.get(consumerKey);
    case 'deleteOffset':
      return offsets.delete(consumerKey);
    case 'namedOffsets':
      return listNamed(offsets, consumerKey, control.endKey);
    case 'storeNamedOffset': {
      const { name, nextOffset, leaderEpoch, metadata } = control.offset;
      offsets.name(consumerKey, name);
      return offsets.set(consumerKey, nextOffset - 1, leaderEpoch + 1, Buffer.from(metadata));
    }
    case 'position':
      return {
        epochs: log.epochs.all
          .slice(-QUOTED_EPOCHS)
          .map(({ epoch, startOffset }) => ({ epoch, startOffset })),
        agreedEnd: agreedEnd(control.known, log.epochs.all),
        firstOffset: readable.firstOffset,
        nextOffset: readable.endOffset,
        tombstoneHorizon: readable.tombstoneHorizon,
        cleanedBelow: readable.cleanedBelow,
        hasGaps: readable.hasGaps,
        storedNext: offsets.position(consumerKey),
      };
    case 'storeOffset':
      if (control.checkRange) checkWritten(control.offset);
      return offsets.set(consumerKey, control.offset);
    case 'commit': {
      const { epoch, nextOffset } = control;
      // An epoch that is not listed vouches for nothing.
      const endOffset = agreedEnd([{ epoch, startOffset: 0 }], log.epochs.all);
      if (nextOffset > endOffset) {
        const message = `Offset ${nextOffset - 1} of epoch ${epoch} may not be the message that has that offset now.`;
        throw new BrokerError('staleEpoch', message);
      }
      checkWritten(nextOffset - 1);
      return offsets.set(consumerKey, nextOffset - 1, epoch);
    }
  }
}

/** Retention has moved the first offset. Each consumer is logged once as it falls behind, and counted each time. */
export function reportOvertaken(
  meter: Meter | undefined,
  report: Report,
  { streamId, topicId, partitionId }: PartitionSpec,
  offsets: OffsetStore,
  formerOffset: number,
  firstOffset: number,
  removedCount = firstOffset - formerOffset,
): void {
  let consumerCount = 0;
  let skippedCount = 0;
  const groupIds: number[] = [];
  for (const [key, position] of offsets.positions()) {
    if (position >= firstOffset) continue;
    // In a compacted log, some of those offsets held no message.
    const count = Math.min(removedCount, firstOffset - Math.max(position, formerOffset));
    if (count === 0) continue;
    meter?.add(Count.skippedMessages, count);
    if (position < formerOffset) continue;
    consumerCount += 1;
    skippedCount = Math.max(skippedCount, count);
    if (key >= FIRST_GROUP_KEY && key < FIRST_GROUP_KEY + KEY_RANGE) groupIds.push(key - FIRST_GROUP_KEY);
  }
  if (consumerCount === 0) return;
  const who = consumerCount === 1 ? 'a consumer' : `${consumerCount} consumers`;
  const message = `Retention removed messages that ${who} had not read: ${skippedCount}, below offset ${firstOffset}.`;
  report('warn', message, { streamId, topicId, partitionId, groupIds: groupIds.join() });
}
