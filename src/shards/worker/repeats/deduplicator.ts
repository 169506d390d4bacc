import assert from 'node:assert';
import { readU64 } from '../../../base/integers.js';
import type { Kernel } from '../../../kernel/kernel.js';
import { BatchedFrame, FRAME_HEADERS, type FrameFormat, RecordHeader } from '../../../kernel/layouts.js';
import type { StoredPartition } from '../../../log/stored-partition.js';
import { BrokerError } from '../../../protocol/errors.js';
import type { Duplicate } from '../../../protocol/records.js';
import { Checkpoint, type Derived } from './checkpoint.js';
import { IdWindow } from './id-window.js';
import type { Evictable, TableBudget } from './table-budget.js';

/** Calls `visit` with each frame of a verified record. It may overwrite that frame and earlier ones. */
function forEachFrame(
  { view }: Kernel,
  recordAt: number,
  visit: (frameAt: number, endAt: number) => void,
): void {
  const { userHeadersBytesAt, payloadBytesAt, sizeBytes } =
    FRAME_HEADERS[view.getUint8(recordAt + RecordHeader.frameFormatAt) as FrameFormat];
  const recordEndAt = recordAt + view.getUint32(recordAt + RecordHeader.recordBytesAt, true);
  for (let at = recordAt + RecordHeader.sizeBytes; at < recordEndAt; ) {
    const endAt =
      at +
      sizeBytes +
      view.getUint32(at + userHeadersBytesAt, true) +
      view.getUint32(at + payloadBytesAt, true);
    visit(at, endAt);
    at = endAt;
  }
}

/** An id of zero means that the message has none. */
function hasId(view: DataView, at: number): boolean {
  return (view.getInt32(at) | view.getInt32(at + 4) | view.getInt32(at + 8) | view.getInt32(at + 12)) !== 0;
}

/** Drops messages whose ids are among a partition's newest. Evicted, it must `reload` before it is used. */
export class Deduplicator implements Derived, Evictable {
  readonly name = 'message-ids';
  readonly headersOnly = false;
  readonly checkpoint: Checkpoint;
  readonly #budget: TableBudget;
  readonly #windowCount: number;
  #window: IdWindow | undefined;
  #loading: Promise<void> | undefined;

  /** `isNew` ignores ids that were saved before deduplication was last switched off. */
  constructor(stored: StoredPartition, budget: TableBudget, windowCount: number, isNew: boolean) {
    this.checkpoint = new Checkpoint(stored, this);
    this.#budget = budget;
    this.#windowCount = windowCount;
    if (isNew) this.#window = new IdWindow(windowCount);
  }

  /** Undefined if it is ready for use. */
  reload(): Promise<void> | undefined {
    if (this.#window !== undefined) return this.#loading;
    const loaded = () => {
      this.#loading = undefined;
      this.#budget.use(this, this.#ids().sizeBytes);
    };
    const failed = (error: unknown) => {
      this.#loading = undefined;
      this.evict();
      throw error;
    };
    this.#window = new IdWindow(this.#windowCount);
    this.#loading = this.checkpoint.restore().then(loaded, failed);
    return this.#loading;
  }

  /**
   * Removes known messages from an admitted record, and learns the others; `evict` if it is then not written.
   * Returns those that it removed.
   */
  filter(kernel: Kernel, recordAt: number): Duplicate[] {
    const { view } = kernel;
    const firstOffset = readU64(view, recordAt + RecordHeader.firstOffsetAt);
    let keptEndAt = recordAt + RecordHeader.sizeBytes;
    let keptCount = 0;
    const duplicates: Duplicate[] = [];
    forEachFrame(kernel, recordAt, (frameAt, endAt) => {
      const knownOffset = this.#add(view, frameAt, firstOffset + keptCount);
      if (knownOffset >= 0) {
        duplicates.push({ index: keptCount + duplicates.length, offset: knownOffset });
        return;
      }
      if (keptEndAt !== frameAt) kernel.bytes.copyWithin(keptEndAt, frameAt, endAt);
      keptEndAt += endAt - frameAt;
      keptCount += 1;
    });
    this.#budget.use(this, this.#ids().sizeBytes);
    if (duplicates.length === 0) return duplicates;

    // First sequence plus count must still give an idempotent producer's next sequence.
    const sequenceAt = recordAt + RecordHeader.firstSequenceAt;
    view.setUint32(sequenceAt, view.getUint32(sequenceAt, true) + duplicates.length, true);
    view.setUint32(recordAt + RecordHeader.countAt, keptCount, true);
    view.setUint32(recordAt + RecordHeader.recordBytesAt, keptEndAt - recordAt, true);
    if (keptCount > 0) kernel.stampFrames(recordAt);
    return duplicates;
  }

  /** What `filter` removed from a batch that is sent again, and whose other messages start at `firstOffset`. */
  removedFrom(kernel: Kernel, recordAt: number, firstOffset: number): Duplicate[] {
    const duplicates: Duplicate[] = [];
    let index = 0;
    forEachFrame(kernel, recordAt, (frameAt) => {
      const keptOffset = firstOffset + index - duplicates.length;
      const at = frameAt + BatchedFrame.idAt;
      const offset = hasId(kernel.view, at) ? this.#ids().offsetOf(kernel.view, at) : keptOffset;
      if (offset < 0)
        throw new BrokerError(
          'requestAlreadyApplied',
          'The batch is stored, at offsets that are no longer known.',
        );
      if (offset !== keptOffset) duplicates.push({ index, offset });
      index += 1;
    });
    this.#budget.use(this, this.#ids().sizeBytes);
    return duplicates;
  }

  forgetFrom(offset: number): void {
    const entries = this.#ids().encode();
    this.#window = new IdWindow(this.#windowCount);
    this.#window.decode(entries, offset);
  }

  note(kernel: Kernel, recordAt: number): void {
    let offset = readU64(kernel.view, recordAt + RecordHeader.firstOffsetAt);
    forEachFrame(kernel, recordAt, (frameAt) => this.#add(kernel.view, frameAt, offset++));
  }

  encode(): Uint8Array {
    const ids = this.#ids();
    this.#budget.use(this, ids.sizeBytes);
    return ids.encode();
  }

  decode(bytes: Buffer): void {
    this.#ids().decode(bytes);
  }

  evict(): void {
    this.#budget.forget(this);
    if (this.#loading === undefined) this.#window = undefined;
  }

  #add(view: DataView, frameAt: number, offset: number): number {
    const at = frameAt + BatchedFrame.idAt;
    return hasId(view, at) ? this.#ids().add(view, at, offset) : -1;
  }

  #ids(): IdWindow {
    return this.#window ?? assert.fail('evicted ids were used');
  }
}
