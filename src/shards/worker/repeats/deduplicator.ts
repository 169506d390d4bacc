import assert from 'node:assert';
import { readU64 } from '../../../base/integers.js';
import { FrameCursor } from '../../../kernel/frame-cursor.js';
import type { Kernel } from '../../../kernel/kernel.js';
import { BatchedFrame, RecordHeader } from '../../../kernel/layouts.js';
import { framesOf, isKafkaRecord } from '../../../kernel/records.js';
import type { StoredPartition } from '../../../log/stored-partition.js';
import { BrokerError } from '../../../protocol/errors.js';
import type { Duplicate } from '../../../protocol/records.js';
import { Checkpoint, type Derived } from './checkpoint.js';
import { IdWindow } from './id-window.js';
import type { Evictable, TableBudget } from './table-budget.js';

/** An id of zero means that the message has none. */
function hasId(view: DataView, at: number): boolean {
  return (view.getInt32(at) | view.getInt32(at + 4) | view.getInt32(at + 8) | view.getInt32(at + 12)) !== 0;
}

/**
 * Drops messages whose ids are among a partition's newest. Kafka's have none, so all of them stay. Evicted, it must
 * `reload` before it is used.
 */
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

  get isLoaded(): boolean {
    return this.#window !== undefined && this.#loading === undefined;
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
    if (isKafkaRecord(view, recordAt)) return [];
    const firstOffset = readU64(view, recordAt + RecordHeader.firstOffsetAt);
    let keptEndAt = framesOf(view, recordAt);
    let keptCount = 0;
    const duplicates: Duplicate[] = [];
    for (const frames = new FrameCursor(view, recordAt); frames.next(); ) {
      const { frameAt, endAt } = frames;
      const knownOffset = this.#add(view, frameAt, firstOffset + keptCount);
      if (knownOffset >= 0) {
        duplicates.push({ index: keptCount + duplicates.length, offset: knownOffset });
        continue;
      }
      if (keptEndAt !== frameAt) kernel.bytes.copyWithin(keptEndAt, frameAt, endAt);
      keptEndAt += endAt - frameAt;
      keptCount += 1;
    }
    this.#budget.use(this, this.#ids().sizeBytes);
    if (duplicates.length === 0) return duplicates;

    // First sequence plus span must still give an idempotent producer's next sequence.
    const sequenceAt = recordAt + RecordHeader.firstSequenceAt;
    view.setUint32(sequenceAt, view.getUint32(sequenceAt, true) + duplicates.length, true);
    view.setUint32(recordAt + RecordHeader.spanAt, keptCount, true);
    view.setUint32(recordAt + RecordHeader.recordBytesAt, keptEndAt - recordAt, true);
    if (keptCount > 0) kernel.stampFrames(recordAt);
    return duplicates;
  }

  /** What `filter` removed from a batch that is sent again, and whose other messages start at `firstOffset`. */
  removedFrom(kernel: Kernel, recordAt: number, firstOffset: number): Duplicate[] {
    if (isKafkaRecord(kernel.view, recordAt)) return [];
    const duplicates: Duplicate[] = [];
    let index = 0;
    for (const frames = new FrameCursor(kernel.view, recordAt); frames.next(); ) {
      const keptOffset = firstOffset + index - duplicates.length;
      const at = frames.frameAt + BatchedFrame.idAt;
      const offset = hasId(kernel.view, at) ? this.#ids().offsetOf(kernel.view, at) : keptOffset;
      if (offset < 0)
        throw new BrokerError(
          'requestAlreadyApplied',
          'The batch is stored, at offsets that are no longer known.',
        );
      if (offset !== keptOffset) duplicates.push({ index, offset });
      index += 1;
    }
    this.#budget.use(this, this.#ids().sizeBytes);
    return duplicates;
  }

  forgetFrom(offset: number): void {
    const entries = this.#ids().encode();
    this.#window = new IdWindow(this.#windowCount);
    this.#window.decode(entries, offset);
  }

  note(kernel: Kernel, recordAt: number): void {
    if (isKafkaRecord(kernel.view, recordAt)) return;
    for (const frames = new FrameCursor(kernel.view, recordAt); frames.next(); ) {
      this.#add(kernel.view, frames.frameAt, frames.offset);
    }
  }

  /** Counts what `note` has added against the budget. */
  account(): void {
    this.#budget.use(this, this.#ids().sizeBytes);
  }

  encode(): Uint8Array {
    this.account();
    return this.#ids().encode();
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
