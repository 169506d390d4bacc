/** Server-sent events. The id of one is the position after it, in every partition: `partition:offset:epoch:start…,…`. */

import { type EpochStart, epochsUpTo } from '../protocol/epochs.js';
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
  /** Events that go before those of the messages. */
  readonly opening: string;
  readonly sections: readonly Section[];
  /** Before the first event. */
  readonly position: Position;
}

/** Each earlier epoch spares a reader a return to the start after a restore, but an id must fit in a header. */
const MAX_PART_EPOCHS = 4;
const ID_EPOCHS = 64;

const PART = String.raw`\d{1,9}:\d{1,15}(:\d{1,16}:\d{1,15}){0,${MAX_PART_EPOCHS}}`;
export const EVENT_ID = new RegExp(`^${PART}(,${PART})*$`);

/** The epochs end with that of the last message sent, so before the first there is none. */
function eventIdPart(partitionId: number, { offset, epochs }: Bookmark, partitionCount: number): string {
  if (offset === 0) return `${partitionId}:0`;
  const count = Math.min(MAX_PART_EPOCHS, Math.ceil(ID_EPOCHS / partitionCount));
  let part = `${partitionId}:${offset}`;
  for (const { epoch, startOffset } of epochsUpTo(epochs, offset - 1, count))
    part += `:${epoch}:${startOffset}`;
  return part;
}

export function eventId(position: Position): string {
  return Array.from(position, ([id, bookmark]) => eventIdPart(id, bookmark, position.size)).join(',');
}

export function readEventId(id: string): Position {
  return new Map(
    id.split(',').map((part) => {
      const [partitionId = 0, offset = 0, ...pairs] = part.split(':').map(Number);
      const epochs: EpochStart[] = [];
      for (let at = 0; at < pairs.length; at += 2)
        epochs.push({ epoch: pairs[at] as number, startOffset: pairs[at + 1] as number });
      return [partitionId, { offset, epochs }];
    }),
  );
}

export function writeEvents({ opening, sections, position }: EventsJob): string {
  const parts = new Map(
    Array.from(position, ([id, bookmark]) => [id, eventIdPart(id, bookmark, position.size)]),
  );
  const eventsOf = (section: Section) => {
    const { partitionId } = section;
    const { epochs } = position.get(partitionId) as Bookmark;
    return eachMessage(section, (message) => {
      parts.set(partitionId, eventIdPart(partitionId, { offset: message.offset + 1, epochs }, position.size));
      return `id: ${[...parts.values()].join(',')}\ndata: ${eventData(partitionId, message)}\n\n`;
    });
  };
  return opening + sections.flatMap(eventsOf).join('');
}
