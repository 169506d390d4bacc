import { readU64 } from '../../../base/integers.js';
import type { Kernel } from '../../../kernel/kernel.js';
import { RecordHeader } from '../../../kernel/layouts.js';
import type { PrivateKernel } from '../../../kernel/private-kernel.js';
import { recordSpan } from '../../../kernel/records.js';
import { whenIndexed } from '../../../log/index-rebuild.js';
import { verifyStored } from '../../../log/packed-record.js';
import type { PartitionLog, RecordRun, Span } from '../../../log/partition-log.js';
import { recordBytes } from '../../../log/record-writer.js';

/** Verified records of one segment, as stored. */
export interface StoredRecords extends RecordRun {
  readonly span: Span;
  readonly firstOffset: number;
  readonly nextOffset: number;
}

export function firstOffsetOf({ view }: Kernel, at: number): number {
  return readU64(view, at + RecordHeader.firstOffsetAt);
}

/** From the one that holds `offset`. Undefined if the segments do not. */
export function readStored(
  log: PartitionLog,
  kernel: PrivateKernel,
  offset: number,
  maxBytes: number,
): Promise<StoredRecords | undefined> {
  return whenIndexed(async () => {
    if (offset < log.offsetAfter(0) || offset >= log.nextOffset) return undefined;
    const span = log.locateStored(offset, maxBytes);
    const at = kernel.reserve(span.bytes);
    await log.readInBackground(span, kernel.bytes, at);
    const { startAt, endAt } = log.checkSpan(kernel, span, at, offset);
    let nextOffset = firstOffsetOf(kernel, startAt);
    for (let next = startAt; next < endAt; next += recordBytes(kernel, next))
      nextOffset += recordSpan(kernel.view, next);
    return { startAt, endAt, span, firstOffset: firstOffsetOf(kernel, startAt), nextOffset };
  });
}

/**
 * Verifies records that another node has sent, and adds their positions to `records`. Returns the offset after them,
 * or -1 unless they are whole and follow each other from `firstOffset`.
 */
export function verifyReceived(
  kernel: Kernel,
  startAt: number,
  endAt: number,
  firstOffset: number,
  records: number[],
): number {
  let offset = firstOffset;
  for (let at = startAt; at < endAt; at += recordBytes(kernel, at)) {
    const leftBytes = endAt - at;
    if (leftBytes < RecordHeader.sizeBytes) return -1;
    if (recordBytes(kernel, at) > leftBytes || firstOffsetOf(kernel, at) !== offset) return -1;
    if (!verifyStored(kernel, at)) return -1;
    records.push(at);
    offset += recordSpan(kernel.view, at);
  }
  return offset;
}
