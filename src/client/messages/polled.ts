import { readU64, viewOf } from '../../base/integers.js';
import { BatchedFrame, BatchHeader } from '../../kernel/layouts.js';
import type { PartitionContext } from '../../protocol/records.js';
import { brokenBatch, MessageCursor } from './cursor.js';
import { PolledMessage } from './polled-message.js';

export interface PolledHead {
  readonly partitionId: number;
  readonly currentOffset: number;
  readonly count: number;
  readonly context: PartitionContext;
  /** Stated only by a broker whose offsets may have gaps. */
  readonly nextOffset?: number | undefined;
}

/** Messages of one partition, still in the buffer that the socket filled. */
export class Polled implements Iterable<PolledMessage> {
  readonly partitionId: number;
  /** The partition's newest offset, or zero if it never held a message. */
  readonly currentOffset: number;
  readonly count: number;
  /** The offset after the last message. Undefined if `count` is zero. */
  readonly nextOffset: number | undefined;
  /** Where reading goes on: even with no messages, a poll may have passed a gap. Older brokers do not say. */
  resumeOffset: number | undefined;
  readonly context: PartitionContext;
  /** The messages in their wire form. */
  readonly bytes: Buffer;
  #release: (() => void) | undefined;

  /** @internal */
  constructor(head: PolledHead, bytes: Buffer, release: () => void) {
    this.partitionId = head.partitionId;
    this.currentOffset = head.currentOffset;
    this.count = head.count;
    const countedOffset = offsetAfter(bytes, head.count);
    this.resumeOffset = head.nextOffset ?? countedOffset;
    this.nextOffset = head.count === 0 ? undefined : this.resumeOffset;
    this.context = head.context;
    this.bytes = bytes;
    this.#release = release;
  }

  cursor(): MessageCursor {
    return new MessageCursor(this.bytes);
  }

  *[Symbol.iterator](): Iterator<PolledMessage> {
    for (const cursor = this.cursor(); cursor.next(); ) yield new PolledMessage(this.partitionId, cursor);
  }

  /** Optional. Lets a later reply overwrite these bytes, and so every message and payload taken from them. */
  release(): void {
    this.#release?.();
    this.#release = undefined;
  }
}

/** Right only where offsets have no gaps. It checks the batches' lengths and counts on the way. */
function offsetAfter(bytes: Buffer, count: number): number | undefined {
  const view = viewOf(bytes);
  let nextOffset: number | undefined;
  let uncounted = count;
  for (let at = 0; at < bytes.length; ) {
    const leastBytes = BatchHeader.sizeBytes + BatchedFrame.sizeBytes;
    const batchBytes = bytes.length - at < leastBytes ? 0 : readU64(view, at + BatchHeader.batchBytesAt);
    if (batchBytes < leastBytes || batchBytes > bytes.length - at) throw brokenBatch();
    const batchCount = view.getUint32(at + BatchHeader.countAt, true);
    const firstDelta = view.getUint32(at + BatchHeader.sizeBytes + BatchedFrame.offsetDeltaAt, true);
    nextOffset = readU64(view, at + BatchHeader.baseOffsetAt) + firstDelta + batchCount;
    uncounted -= batchCount;
    at += batchBytes;
  }
  if (uncounted !== 0) throw brokenBatch();
  return nextOffset;
}
