import { readU64, viewOf } from '../base/integers.js';
import { RecordHeader } from '../kernel/layouts.js';
import { recordCount } from '../kernel/records.js';
import { SET_ASIDE_FLAG } from './record-walk.js';

export interface RecordPlace {
  readonly at: number;
  readonly endAt: number;
  readonly firstOffset: number;
  readonly nextOffset: number;
  readonly messageCount: number;
  readonly timestamp: number;
  readonly isSetAside: boolean;
}

/** For a run of whole records, whose headers something else has vouched for. */
export function* recordsIn(records: Uint8Array): Generator<RecordPlace> {
  const view = viewOf(records);
  for (let at = 0; at < records.length; ) {
    const endAt =
      at + Math.max(RecordHeader.sizeBytes, view.getUint32(at + RecordHeader.recordBytesAt, true));
    const firstOffset = readU64(view, at + RecordHeader.firstOffsetAt);
    yield {
      at,
      endAt,
      firstOffset,
      nextOffset: firstOffset + view.getUint32(at + RecordHeader.spanAt, true),
      messageCount: recordCount(view, at),
      timestamp: readU64(view, at + RecordHeader.timestampAt),
      isSetAside: view.getUint16(at + RecordHeader.flagsAt, true) === SET_ASIDE_FLAG,
    };
    at = endAt;
  }
}

/** From the one that holds `offset`, if any does. */
export function recordsFrom(records: Uint8Array, offset: number): Uint8Array | undefined {
  for (const { at, firstOffset, nextOffset } of recordsIn(records)) {
    if (firstOffset <= offset && offset < nextOffset) return records.subarray(at);
  }
  return undefined;
}
