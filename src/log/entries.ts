import { readU64, writeU64 } from '../base/integers.js';
import type { Kernel } from '../kernel/kernel.js';
import { BatchedFrame, FrameFormat, RecordHeader } from '../kernel/layouts.js';
import type { PrivateKernel } from '../kernel/private-kernel.js';
import { LogError } from './errors.js';
import type { PartitionLog, RecordRun } from './partition-log.js';
import { recordBytes } from './record-writer.js';

/** A message without an id or headers. */
export interface Entry {
  readonly offset: number;
  /** Microseconds since the Unix epoch. */
  readonly timestamp: number;
  readonly payload: Buffer;
}

export interface RecordFields {
  readonly bytes: number;
  readonly firstOffset: number;
  readonly count: number;
  readonly timestamp: number;
}

/** Writes an unsealed header for batched frames. */
export function startRecord({ bytes, view }: Kernel, at: number, fields: RecordFields): void {
  bytes.fill(0, at, at + RecordHeader.sizeBytes);
  view.setUint8(at + RecordHeader.versionAt, RecordHeader.version);
  view.setUint8(at + RecordHeader.frameFormatAt, FrameFormat.batched);
  view.setUint32(at + RecordHeader.recordBytesAt, fields.bytes, true);
  writeU64(view, at + RecordHeader.firstOffsetAt, fields.firstOffset);
  view.setUint32(at + RecordHeader.spanAt, fields.count, true);
  writeU64(view, at + RecordHeader.timestampAt, fields.timestamp);
  writeU64(view, at + RecordHeader.originTimestampAt, fields.timestamp);
}

export function storedBytes(payloads: readonly Uint8Array[]): number {
  let bytes: number = RecordHeader.sizeBytes;
  for (const payload of payloads) bytes += BatchedFrame.sizeBytes + payload.length;
  return bytes;
}

/** Appends one record for each batch, all or none. No batch may be empty. */
export function appendEntries(
  log: PartitionLog,
  kernel: PrivateKernel,
  batches: readonly (readonly Uint8Array[])[],
): void {
  let at = kernel.reserve(batches.reduce((bytes, batch) => bytes + storedBytes(batch), 0));
  let firstOffset = log.nextOffset;
  const timestamp = log.nextTimestamp();
  const records = batches.map((batch) => {
    const recordAt = at;
    startRecord(kernel, recordAt, { bytes: storedBytes(batch), firstOffset, count: batch.length, timestamp });
    at += RecordHeader.sizeBytes;
    for (const payload of batch) {
      kernel.bytes.fill(0, at, at + BatchedFrame.sizeBytes);
      kernel.view.setUint32(at + BatchedFrame.payloadBytesAt, payload.length, true);
      kernel.bytes.set(payload, at + BatchedFrame.sizeBytes);
      at += BatchedFrame.sizeBytes + payload.length;
    }
    kernel.stampFrames(recordAt);
    firstOffset += batch.length;
    return recordAt;
  });
  log.append(kernel, records);
}

export interface SliceBounds {
  readonly count: number;
  /** Counts entries as they are stored. Only a lone first entry exceeds it. */
  readonly maxBytes: number;
}

/**
 * Copies of the entries from `offset` on. Damage ends the slice, and is thrown only if it comes first,
 * so that a reader gets everything in front of it. What a repair set aside is skipped.
 */
export function readEntries(
  log: PartitionLog,
  kernel: PrivateKernel,
  offset: number,
  bounds: SliceBounds,
): Entry[] {
  const slice = new Slice(offset, bounds);
  while (slice.countLeft > 0) {
    try {
      const span = log.locate(slice.nextOffset, slice.countLeft, slice.bytesLeft);
      if (span === undefined) break;
      const at = kernel.reserve(span.bytes);
      log.read(span, kernel.bytes, at);
      slice.add(log, kernel, log.checkSpan(kernel, span, at, slice.nextOffset));
    } catch (error) {
      if (!(error instanceof LogError)) throw error;
      const { isSetAside, nextGoodOffset } = error.details;
      if (isSetAside && nextGoodOffset !== undefined) slice.nextOffset = nextGoodOffset;
      else if (slice.entries.length > 0) break;
      else throw error;
    }
  }
  return slice.entries;
}

class Slice {
  readonly entries: Entry[] = [];
  nextOffset: number;
  countLeft: number;
  bytesLeft: number;

  constructor(offset: number, { count, maxBytes }: SliceBounds) {
    this.nextOffset = offset;
    this.countLeft = count;
    this.bytesLeft = maxBytes;
  }

  add(log: PartitionLog, kernel: Kernel, { startAt, endAt }: RecordRun): void {
    for (let at = startAt; at < endAt && this.countLeft > 0; at += recordBytes(kernel, at)) {
      if (kernel.view.getUint8(at + RecordHeader.frameFormatAt) !== FrameFormat.batched) {
        throw new LogError('FOREIGN', "The log holds a broker's messages, which only a broker can read.");
      }
      log.visitPlain(kernel, at, (plain, plainAt) => this.#addRecord(plain, plainAt));
    }
  }

  #addRecord(kernel: Kernel, recordAt: number): void {
    const { bytes, view } = kernel;
    const timestamp = readU64(view, recordAt + RecordHeader.timestampAt);
    const endAt = recordAt + recordBytes(kernel, recordAt);
    let offset = readU64(view, recordAt + RecordHeader.firstOffsetAt);
    for (let at = recordAt + RecordHeader.sizeBytes; at < endAt && this.countLeft > 0; offset++) {
      const payloadAt = at + BatchedFrame.sizeBytes;
      const payloadEndAt = payloadAt + view.getUint32(at + BatchedFrame.payloadBytesAt, true);
      const nextAt = payloadEndAt + view.getUint32(at + BatchedFrame.userHeadersBytesAt, true);
      if (offset >= this.nextOffset) {
        if (nextAt - at > this.bytesLeft && this.entries.length > 0) {
          this.countLeft = 0;
          return;
        }
        this.entries.push({
          offset,
          timestamp,
          payload: Buffer.from(bytes.subarray(payloadAt, payloadEndAt)),
        });
        this.nextOffset = offset + 1;
        this.countLeft -= 1;
        this.bytesLeft = Math.max(0, this.bytesLeft - (nextAt - at));
      }
      at = nextAt;
    }
  }
}
