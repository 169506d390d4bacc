/** What a partition does with its consumers' positions. */

import type { Meter } from '../../base/meter.js';
import { Count } from '../../base/meter.js';
import type { Report } from '../../log/disk.js';
import { FIRST_GROUP_KEY, KEY_RANGE, type OffsetStore } from '../../log/offset-store.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import { agreedEnd, QUOTED_EPOCHS } from '../../protocol/epochs.js';
import { BrokerError } from '../../protocol/errors.js';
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
