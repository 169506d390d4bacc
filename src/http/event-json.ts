/** Server-sent events. The id of one is the position after it, in every partition: `partition:offset:epoch:start,…`. */

import { type EpochStart, epochAt } from '../protocol/epochs.js';
import { eachMessage, eventData, type Section } from './polled-json.js';

export interface Bookmark {
  /** The next offset to send. */
  readonly offset: number;
  /** Empty if the id named none. */
  readonly epochs: readonly EpochStart[];
}

export type Position = Map<number, Bookmark>;

export interface EventsJob {
  readonly kind: 'events';
  readonly sections: readonly Section[];
  /** Before the first event. */
  readonly position: Position;
}

const PART = String.raw`\d{1,9}:\d{1,15}(:\d{1,16}:\d{1,15})?`;
export const EVENT_ID = new RegExp(`^${PART}(,${PART})*$`);

/**
 * The epoch is that of the last message sent, so before the first there is none. Where it began matters to a
 * restored broker that has never heard of it, and may hold other messages from there on.
 */
function eventIdPart(partitionId: number, { offset, epochs }: Bookmark): string {
  if (offset === 0) return `${partitionId}:0`;
  const epoch = epochAt(epochs, offset - 1);
  const startOffset = epochs.find((listed) => listed.epoch === epoch)?.startOffset ?? 0;
  return `${partitionId}:${offset}:${epoch}:${startOffset}`;
}

export function eventId(position: Position): string {
  return Array.from(position, ([partitionId, bookmark]) => eventIdPart(partitionId, bookmark)).join(',');
}

export function readEventId(id: string): Position {
  return new Map(
    id.split(',').map((part) => {
      const [partitionId = 0, offset = 0, epoch, startOffset = 0] = part.split(':').map(Number);
      return [partitionId, { offset, epochs: epoch === undefined ? [] : [{ epoch, startOffset }] }];
    }),
  );
}

export function writeEvents({ sections, position }: EventsJob): string {
  const parts = new Map(Array.from(position, ([id, bookmark]) => [id, eventIdPart(id, bookmark)]));
  const eventsOf = (section: Section) => {
    const { partitionId } = section;
    const { epochs } = position.get(partitionId) as Bookmark;
    return eachMessage(section, (message) => {
      parts.set(partitionId, eventIdPart(partitionId, { offset: message.offset + 1, epochs }));
      return `id: ${[...parts.values()].join(',')}\ndata: ${eventData(partitionId, message)}\n\n`;
    });
  };
  return sections.flatMap(eventsOf).join('');
}
