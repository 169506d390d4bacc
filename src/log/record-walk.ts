import { readU64 } from '../base/integers.js';
import type { Kernel } from '../kernel/kernel.js';
import { RecordHeader } from '../kernel/layouts.js';
import type { PrivateKernel } from '../kernel/private-kernel.js';
import { isVersion2, MAX_RECORD_HEADER_BYTES, recordCount, recordSpan } from '../kernel/records.js';
import type { DiskFile } from './disk.js';
import { readFully } from './files.js';
import { UNKNOWN_TIME } from './index-format.js';
import type { LogStore } from './log-store.js';
import { MIN_STORED_MESSAGE_BYTES, verifyStored } from './packed-record.js';
import { statedProducerTime } from './producer-times.js';

/** The record flag with which a repair stands in for messages that it gave up. */
export const SET_ASIDE_FLAG = 0x8000;

const FIRST_READ_BYTES = 8 * 1024;
const MAX_READ_AHEAD_BYTES = 256 * 1024;

/** A record, or a run of bytes in which none can be found. */
export interface WalkStep {
  readonly state: 'good' | 'damaged' | 'setAside';
  readonly position: number;
  readonly bytes: number;
  readonly firstOffset: number;
  /** How many offsets it covers. Zero for damage that runs to the end, where nothing says how much it hides. */
  readonly span: number;
  /** Where the header is lost, every offset is taken to have held one. */
  readonly messageCount: number;
  /** The largest, or `UNKNOWN_TIME`. */
  readonly producerTime: number;
  /** These two are zero where the header is lost. */
  readonly timestamp: number;
  readonly syncedBytes: number;
  /** A good record lies here until the walk moves on. */
  readonly kernel: Kernel;
  readonly at: number;
}

export interface WalkRange {
  readonly position: number;
  /** That of the record at `position`. */
  readonly offset: number;
  readonly endPosition: number;
  /** Neither load nor verify the messages. */
  readonly headersOnly: boolean;
  /** Whether a few damaged bytes may have stood for any number of offsets. */
  readonly mayHaveGaps?: boolean;
}

/** Covers the range step by step, holding one record or one read-ahead in memory at a time. */
export function* walkRecords(store: LogStore, file: DiskFile, range: WalkRange): Generator<WalkStep> {
  const kernel = store.borrowKernel();
  try {
    const window = new FileWindow(kernel, file, range.endPosition);
    for (let { position, offset } = range; position < range.endPosition; ) {
      const step =
        window.recordAt(position, offset, range.headersOnly) ??
        window.damageAt(position, offset, range.mayHaveGaps === true);
      yield step;
      position += step.bytes;
      offset += step.span;
    }
  } finally {
    store.returnKernel(kernel);
  }
}

export function headerBelongsAt(kernel: Kernel, at: number, position: number): boolean {
  return kernel.view.getUint32(at + RecordHeader.positionAt, true) === position && kernel.headerIsValid(at);
}

class FileWindow {
  readonly #kernel: PrivateKernel;
  readonly #file: DiskFile;
  readonly #endPosition: number;
  #at = 0;
  #position = 0;
  #bytes = 0;
  #readAheadBytes = FIRST_READ_BYTES;

  constructor(kernel: PrivateKernel, file: DiskFile, endPosition: number) {
    this.#kernel = kernel;
    this.#file = file;
    this.#endPosition = endPosition;
  }

  recordAt(position: number, offset: number, headersOnly: boolean): WalkStep | undefined {
    const kernel = this.#kernel;
    let at = this.#header(position);
    if (at < 0 || readU64(kernel.view, at + RecordHeader.firstOffsetAt) !== offset) return undefined;
    const bytes = kernel.view.getUint32(at + RecordHeader.recordBytesAt, true);
    const span = recordSpan(kernel.view, at);
    const messageCount = recordCount(kernel.view, at);
    let producerTime = statedProducerTime(kernel.view, at);
    const timestamp = readU64(kernel.view, at + RecordHeader.timestampAt);
    const syncedBytes = kernel.view.getUint32(at + RecordHeader.syncedBytesAt, true);
    let state: WalkStep['state'] = 'good';
    if (kernel.view.getUint16(at + RecordHeader.flagsAt, true) === SET_ASIDE_FLAG) {
      state = 'setAside';
      producerTime = 0;
    } else if (position + bytes > this.#endPosition) {
      state = 'damaged';
    } else if (!headersOnly) {
      at = this.#load(position, bytes);
      if (at < 0 || !verifyStored(kernel, at)) state = 'damaged';
    } else if (bytes > FIRST_READ_BYTES) {
      this.#readAheadBytes = MAX_RECORD_HEADER_BYTES;
    }
    return {
      state,
      position,
      bytes,
      firstOffset: offset,
      span,
      messageCount,
      producerTime,
      timestamp,
      syncedBytes,
      kernel,
      at,
    };
  }

  /** Looks for the next header that names its own position and an offset that the gap could lead to. */
  damageAt(position: number, offset: number, mayHaveGaps: boolean): WalkStep {
    const kernel = this.#kernel;
    let next = position + 1;
    let span = 0;
    for (; next < this.#endPosition; next++) {
      const at = this.#header(next);
      if (at < 0) continue;
      const hidden = readU64(kernel.view, at + RecordHeader.firstOffsetAt) - offset;
      if (hidden > 0 && (mayHaveGaps || hidden * MIN_STORED_MESSAGE_BYTES < next - position)) {
        span = hidden;
        break;
      }
    }
    const bytes = next - position;
    return {
      state: 'damaged',
      position,
      bytes,
      firstOffset: offset,
      span,
      messageCount: span,
      producerTime: UNKNOWN_TIME,
      timestamp: 0,
      syncedBytes: 0,
      kernel,
      at: -1,
    };
  }

  #header(position: number): number {
    let at = this.#load(position, RecordHeader.sizeBytes);
    if (at >= 0 && isVersion2(this.#kernel.view, at)) at = this.#load(position, MAX_RECORD_HEADER_BYTES);
    return at >= 0 && headerBelongsAt(this.#kernel, at, position) ? at : -1;
  }

  /** Where the bytes lie in the kernel's memory, or -1 if they pass the end. */
  #load(position: number, bytes: number): number {
    if (position + bytes > this.#endPosition) return -1;
    if (position < this.#position || position + bytes > this.#position + this.#bytes) {
      this.#position = position;
      this.#bytes = Math.min(Math.max(bytes, this.#readAheadBytes), this.#endPosition - position);
      this.#readAheadBytes = Math.min(
        MAX_READ_AHEAD_BYTES,
        Math.max(FIRST_READ_BYTES, this.#readAheadBytes * 2),
      );
      this.#at = this.#kernel.reserve(this.#bytes);
      const read = readFully(this.#file, this.#kernel.bytes, this.#at, this.#bytes, position);
      this.#kernel.bytes.fill(0, this.#at + read, this.#at + this.#bytes);
    }
    return this.#at + position - this.#position;
  }
}
