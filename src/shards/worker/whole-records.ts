import { readU64 } from '../../base/integers.js';
import type { Kernel } from '../../kernel/kernel.js';
import { BatchHeader, FrameFormat, RecordHeader } from '../../kernel/layouts.js';
import { recordSpan } from '../../kernel/records.js';
import { diskError } from '../../log/errors.js';
import { readFully } from '../../log/files.js';
import type { PartitionLog, Span } from '../../log/partition-log.js';
import { recordBytes } from '../../log/record-writer.js';
import { POLL_HEADROOM_BYTES } from '../../protocol/message-data.js';
import type { Rendered } from '../messages.js';
import { MIN_FRESH_BYTES } from './fresh-records.js';
import type { ReadMemory } from './read-memory.js';

const RECORD_AT = POLL_HEADROOM_BYTES + BatchHeader.sizeBytes;

/** Answers a poll for exactly one of a partition's fresh records without verifying its frames again. */
export class WholeRecords {
  readonly #memory: ReadMemory;
  readonly #log: PartitionLog;
  readonly #partitionId: number;
  /** These spare most other polls the search: where listed records end, and the fewest messages in one. */
  #endOffset = 0;
  #minCount = Infinity;

  constructor(memory: ReadMemory, log: PartitionLog, partitionId: number) {
    this.#memory = memory;
    this.#log = log;
    this.#partitionId = partitionId;
  }

  noteAppended(source: Kernel, at: number, firstOffset: number): void {
    if (recordBytes(source, at) < MIN_FRESH_BYTES) return;
    if (!this.#memory.fresh.add(source, at, this.#partitionId)) return;
    const count = recordSpan(source.view, at);
    this.#endOffset = firstOffset + count;
    this.#minCount = Math.min(this.#minCount, count);
  }

  mayHave(offset: number, count: number): boolean {
    return offset + count <= this.#endOffset && count >= this.#minCount && offset >= this.#log.firstOffset;
  }

  /** Undefined if those messages are anything but one fresh record that suits `format`, or there is no memory. */
  reply(format: FrameFormat, offset: number, count: number, maxBytes: number): Rendered | undefined {
    if (format === FrameFormat.kafka) return undefined;
    const { kernel, pool, fresh } = this.#memory;
    const { segment, position, bytes, firstOffset } = this.#log.locate(offset, count, 0) as Span;
    const isBatched = format === FrameFormat.batched || format === FrameFormat.keyed;
    const frameBytes = bytes - RecordHeader.sizeBytes;
    const replyBytes = frameBytes + (isBatched ? BatchHeader.sizeBytes : 0);
    if (firstOffset !== offset || bytes < MIN_FRESH_BYTES || replyBytes > maxBytes) return undefined;
    const slabAt = pool.allocate(RECORD_AT + bytes, false);
    if (slabAt < 0) return undefined;

    const at = slabAt + RECORD_AT;
    let isWhole = false;
    try {
      this.#log.read({ segment, position, bytes: RecordHeader.sizeBytes, firstOffset }, kernel.bytes, at);
      isWhole =
        recordSpan(kernel.view, at) === count &&
        recordBytes(kernel, at) === bytes &&
        readU64(kernel.view, at + RecordHeader.firstOffsetAt) === offset &&
        kernel.bytes[at + RecordHeader.frameFormatAt] === (isBatched ? FrameFormat.batched : format) &&
        fresh.has(kernel, at, this.#partitionId) &&
        readFully(
          segment.file,
          kernel.bytes,
          at + RecordHeader.sizeBytes,
          frameBytes,
          position + RecordHeader.sizeBytes,
        ) === frameBytes;
    } catch (error) {
      throw diskError(error, 'read', segment.file.path);
    } finally {
      if (!isWhole) pool.release(slabAt);
    }
    if (!isWhole) return undefined;
    return {
      count,
      firstOffset: offset,
      nextOffset: offset + count,
      slabAt,
      startAt: isBatched
        ? fresh.writeBatchHeader(kernel, at, this.#partitionId)
        : at + RecordHeader.sizeBytes,
      endAt: at + bytes,
    };
  }
}
