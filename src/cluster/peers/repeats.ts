/** Which sends may be made again when nobody knows whether they were stored. The bytes are unchecked. */
import { viewOf } from '../../base/integers.js';
import {
  BatchedFrame,
  BatchHeader,
  ClassicIndexEntry,
  FRAME_HEADERS,
  FrameFormat,
  KeyedFrame,
} from '../../kernel/layouts.js';
import type { SentMessages } from '../../protocol/message-data.js';

function isBatched({ format }: SentMessages): boolean {
  return format === FrameFormat.batched || format === FrameFormat.keyed;
}

export function isIdempotent(arena: Buffer, sent: SentMessages): boolean {
  const hasHeader = isBatched(sent) && sent.endAt - sent.startAt >= BatchHeader.sizeBytes;
  return hasHeader && arena[sent.startAt + BatchHeader.idempotentAt] !== 0;
}

/** A shard writes the record's header over the zeros that end a batch's, and changes no frame unless it deduplicates. */
export function undoAdmission(arena: Buffer, { startAt }: SentMessages): void {
  arena.fill(0, startAt + BatchHeader.reservedAt, startAt + BatchHeader.sizeBytes);
}

/** A message without an id would be given a new one each time. */
export function hasAllIds(arena: Buffer, sent: SentMessages): boolean {
  const { format, count, startAt, endAt } = sent;
  if (format === FrameFormat.kafka) return false;
  const view = viewOf(arena);
  const header = FRAME_HEADERS[format];
  let at = startAt + (isBatched(sent) ? BatchHeader.sizeBytes : count * ClassicIndexEntry.sizeBytes);
  while (at + header.sizeBytes <= endAt) {
    const idAt = at + BatchedFrame.idAt;
    if ((view.getBigUint64(idAt) | view.getBigUint64(idAt + 8)) === 0n) return false;
    const keyBytes = format === FrameFormat.keyed ? view.getUint32(at + KeyedFrame.keyBytesAt, true) : 0;
    const headersBytes = view.getUint32(at + header.userHeadersBytesAt, true);
    at += header.sizeBytes + view.getUint32(at + header.payloadBytesAt, true) + headersBytes + keyBytes;
  }
  return true;
}
