import { readU64, writeU64 } from '../base/integers.js';
import { FrameCursor } from '../kernel/frame-cursor.js';
import type { Kernel } from '../kernel/kernel.js';
import {
  BatchedFrame,
  FrameFlag,
  FrameFormat,
  KeyedFrame,
  RecordHeader,
  RecordHeaderV2,
} from '../kernel/layouts.js';
import type { PrivateKernel } from '../kernel/private-kernel.js';
import { recordSpan } from '../kernel/records.js';
import { LogError } from './errors.js';
import type { PartitionLog, RecordRun } from './partition-log.js';
import { recordBytes } from './record-writer.js';

/** A message without an id or headers. */
export interface Entry {
  readonly offset: number;
  /** Microseconds since the Unix epoch. */
  readonly timestamp: number;
  /** Empty in a tombstone. */
  readonly payload: Buffer;
  /** Present if it was written with one. */
  readonly key?: Buffer;
  /** Present in a tombstone, which says that its key was deleted. */
  readonly deleted?: true;
}

/** A payload alone, or a key with its payload or, in a tombstone, with none. */
export type NewEntry = Uint8Array | { readonly key: Uint8Array; readonly payload: Uint8Array | undefined };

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

const isKeyed = (entry: NewEntry): entry is Exclude<NewEntry, Uint8Array> => !ArrayBuffer.isView(entry);

export function storedBytes(entries: readonly NewEntry[]): number {
  let bytes: number = entries.some(isKeyed) ? RecordHeaderV2.sizeBytes : RecordHeader.sizeBytes;
  for (const entry of entries)
    bytes +=
      BatchedFrame.sizeBytes +
      (isKeyed(entry) ? entry.key.length + (entry.payload?.length ?? 0) : entry.length);
  return bytes;
}

/** Returns where the frame ends. `stampFrames` does the rest. */
function writeFrame({ bytes, view }: Kernel, at: number, entry: NewEntry): number {
  const payload = isKeyed(entry) ? entry.payload : entry;
  let endAt = at + BatchedFrame.sizeBytes;
  bytes.fill(0, at, endAt);
  if (payload === undefined) {
    view.setUint32(at + KeyedFrame.flagsAt, FrameFlag.tombstone, true);
  } else {
    view.setUint32(at + BatchedFrame.payloadBytesAt, payload.length, true);
    bytes.set(payload, endAt);
    endAt += payload.length;
  }
  if (!isKeyed(entry)) return endAt;
  view.setUint32(at + KeyedFrame.keyBytesAt, entry.key.length, true);
  bytes.set(entry.key, endAt);
  return endAt + entry.key.length;
}

/** Appends one record for each batch, all or none. No batch may be empty. */
export function appendEntries(
  log: PartitionLog,
  kernel: PrivateKernel,
  batches: readonly (readonly NewEntry[])[],
): void {
  let at = kernel.reserve(batches.reduce((bytes, batch) => bytes + storedBytes(batch), 0));
  let firstOffset = log.nextOffset;
  const timestamp = log.nextTimestamp();
  const records = batches.map((batch) => {
    const recordAt = at;
    startRecord(kernel, recordAt, { bytes: storedBytes(batch), firstOffset, count: batch.length, timestamp });
    at += RecordHeader.sizeBytes;
    if (batch.some(isKeyed)) {
      kernel.view.setUint8(recordAt + RecordHeader.versionAt, RecordHeaderV2.version);
      kernel.view.setUint8(recordAt + RecordHeader.frameFormatAt, FrameFormat.keyed);
      kernel.bytes.fill(0, at, recordAt + RecordHeaderV2.sizeBytes);
      at = recordAt + RecordHeaderV2.sizeBytes;
    }
    for (const entry of batch) at = writeFrame(kernel, at, entry);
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
  const slice = new Slice(Math.max(offset, log.firstOffset), bounds);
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
      const format = kernel.view.getUint8(at + RecordHeader.frameFormatAt);
      if (format !== FrameFormat.batched && format !== FrameFormat.keyed) {
        throw new LogError('FOREIGN', "The log holds a broker's messages, which only a broker can read.");
      }
      log.visitPlain(kernel, at, (plain, plainAt) => this.#addRecord(plain, plainAt));
    }
  }

  #addRecord({ bytes, view }: Kernel, recordAt: number): void {
    const timestamp = readU64(view, recordAt + RecordHeader.timestampAt);
    for (const frame = new FrameCursor(view, recordAt); frame.next(); ) {
      const { offset, keyAt, keyBytes } = frame;
      if (offset < this.nextOffset) continue;
      const frameBytes = frame.endAt - frame.frameAt;
      if (frameBytes > this.bytesLeft && this.entries.length > 0) this.countLeft = 0;
      if (this.countLeft === 0) return;
      let entry: Entry = {
        offset,
        timestamp,
        payload: Buffer.from(bytes.subarray(frame.payloadAt, frame.payloadEndAt)),
      };
      if (keyBytes > 0) entry = { ...entry, key: Buffer.from(bytes.subarray(keyAt, keyAt + keyBytes)) };
      this.entries.push(frame.isTombstone ? { ...entry, deleted: true } : entry);
      this.countLeft -= 1;
      this.bytesLeft = Math.max(0, this.bytesLeft - frameBytes);
    }
    this.nextOffset = readU64(view, recordAt + RecordHeader.firstOffsetAt) + recordSpan(view, recordAt);
  }
}
