import { readU64, writeU64 } from '../../base/integers.js';
import type { Kernel } from '../../kernel/kernel.js';
import { BatchHeader, FrameFormat, RecordHeader } from '../../kernel/layouts.js';
import { isVersion2, recordSpan } from '../../kernel/records.js';
import { recordBytes } from '../../log/record-writer.js';
import type { Scheduler } from '../../ring/scheduler.js';

/** Below this, reading and verifying a record costs less than the calls that would save it. */
export const MIN_FRESH_BYTES = 32 * 1024;
/** How long a check holds. */
const FRESH_MS = 60_000;
/** A batch of smaller frames would pay as much for its reply's checksum on the way in as it saved on the way out. */
const MIN_BATCHED_FRAME_BYTES = 512;

const Entry = {
  headerChecksumAt: 0, // u64
  batchChecksumAt: 8, // u64
  checkedAtMsAt: 16, // f64
  partitionAt: 24, // u32
  sizeBytes: 32,
} as const;
const ENTRY_COUNT = 1 << 15;

/**
 * The large records that a shard has checked on their way in within the last minute, by their header's checksum, which
 * covers that of the frames. Such a record can be a reply as it lies in its file. A later one may take its entry.
 */
export class FreshRecords {
  readonly #clock: Pick<Scheduler, 'nowMs'>;
  #entries: DataView | undefined;

  constructor(clock: Pick<Scheduler, 'nowMs'>) {
    this.#clock = clock;
  }

  /** Takes a record that has just been written, and says whether it is listed. */
  add(source: Kernel, at: number, partitionId: number): boolean {
    const { view } = source;
    const isBatched = source.bytes[at + RecordHeader.frameFormatAt] === FrameFormat.batched;
    if (isBatched && recordBytes(source, at) < recordSpan(view, at) * MIN_BATCHED_FRAME_BYTES) return false;
    // A record that was stored packed has only its copy's header sealed.
    if (isVersion2(view, at) || !source.headerIsValid(at)) return false;

    this.#entries ??= new DataView(new ArrayBuffer(ENTRY_COUNT * Entry.sizeBytes));
    const entries = this.#entries;
    const entryAt = entryOf(view, at);
    entries.setBigUint64(entryAt + Entry.headerChecksumAt, view.getBigUint64(at, true), true);
    if (isBatched) {
      entries.setBigInt64(entryAt + Entry.batchChecksumAt, source.replyChecksum(at, partitionId), true);
    }
    entries.setFloat64(entryAt + Entry.checkedAtMsAt, this.#clock.nowMs(), true);
    entries.setUint32(entryAt + Entry.partitionAt, partitionId, true);
    return true;
  }

  /** `at` holds a header as it was read from its file. */
  has(kernel: Kernel, at: number, partitionId: number): boolean {
    const entries = this.#entries;
    const entryAt = entryOf(kernel.view, at);
    return (
      entries !== undefined &&
      entries.getBigUint64(entryAt + Entry.headerChecksumAt, true) === kernel.view.getBigUint64(at, true) &&
      entries.getUint32(entryAt + Entry.partitionAt, true) === partitionId &&
      this.#clock.nowMs() - entries.getFloat64(entryAt + Entry.checkedAtMsAt, true) < FRESH_MS &&
      kernel.headerIsValid(at)
    );
  }

  /** Puts the wire's header in place of a listed record's own, so that it ends where that did. Returns its start. */
  writeBatchHeader({ bytes, view }: Kernel, at: number, partitionId: number): number {
    const entries = this.#entries as DataView;
    const batchAt = at + RecordHeader.sizeBytes - BatchHeader.sizeBytes;
    const frameBytes = view.getUint32(at + RecordHeader.recordBytesAt, true) - RecordHeader.sizeBytes;
    bytes.fill(0, batchAt, at);
    writeU64(view, batchAt + BatchHeader.partitionAt, partitionId);
    writeU64(view, batchAt + BatchHeader.baseOffsetAt, readU64(view, at + RecordHeader.firstOffsetAt));
    writeU64(view, batchAt + BatchHeader.baseTimestampAt, readU64(view, at + RecordHeader.timestampAt));
    const origin = view.getBigUint64(at + RecordHeader.originTimestampAt, true);
    view.setBigUint64(batchAt + BatchHeader.originTimestampAt, origin, true);
    writeU64(view, batchAt + BatchHeader.batchBytesAt, BatchHeader.sizeBytes + frameBytes);
    const checksum = entries.getBigUint64(entryOf(view, at) + Entry.batchChecksumAt, true);
    view.setBigUint64(batchAt + BatchHeader.checksumAt, checksum, true);
    view.setUint32(batchAt + BatchHeader.countAt, recordSpan(view, at), true);
    bytes.fill(0, at, at + RecordHeader.sizeBytes);
    return batchAt;
  }
}

function entryOf(view: DataView, recordAt: number): number {
  return (view.getUint32(recordAt + RecordHeader.headerChecksumAt, true) % ENTRY_COUNT) * Entry.sizeBytes;
}
