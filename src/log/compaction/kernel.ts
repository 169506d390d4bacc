import { KERNEL_RESERVED_BYTES } from '../../kernel/kernel.js';
import { KeyRouting, RecordHeader } from '../../kernel/layouts.js';
import { PrivateKernel } from '../../kernel/private-kernel.js';

const { listBytes, bucketCount, slotBytes } = KeyRouting;
/** Keys are read a word at a time, which may pass their end. */
const SLACK_BYTES = 64;
const MIN_SLOT_COUNT = 4;

const LIST_AT = KERNEL_RESERVED_BYTES;
const DEALT_AT = LIST_AT + listBytes + SLACK_BYTES;
/** No entry of the list is shorter than its route. */
const ROUTES_AT = DEALT_AT + listBytes;
const BUCKET_ENDS_AT = ROUTES_AT + listBytes;
const SLOTS_AT = BUCKET_ENDS_AT + bucketCount * 4;

interface CompactionExports {
  clearKeyTable(listAt: number, at: number, slots: number, endAt: number, seed: number, bits: number): void;
  extendList(bytes: number): number;
  listKeys(recordAt: number, frameAt: number): number;
  routeKeys(routesAt: number, dealtAt: number, endsAt: number): number;
  settleRoutes(routesAt: number, count: number): void;
  dropFrames(recordAt: number, fatesAt: number): void;
}

/** A list of keys, a table of them, and room for records. Bytes that a call returns last until the next call. */
export class CompactionKernel extends PrivateKernel {
  /** From here on the memory is the caller's, as far as it has called `reach`. */
  recordsAt = 0;
  readonly #exports = this.exports as CompactionExports;
  #maxSlotCount = 0;

  /** The table always has room for one key, however long. */
  layOut(maxSlotCount: number, keysBytes: number): void {
    this.#maxSlotCount = 2 ** Math.floor(Math.log2(Math.max(MIN_SLOT_COUNT, maxSlotCount)));
    const tableBytes = this.#maxSlotCount * slotBytes + Math.max(listBytes, Math.floor(keysBytes / 8) * 8);
    this.recordsAt = SLOTS_AT + tableBytes + SLACK_BYTES;
    this.reach(this.recordsAt);
  }

  /** Makes the memory that long. As with `reserve`, `bytes` and `view` may be replaced. */
  reach(endAt: number): void {
    if (endAt > this.bytes.length) this.reserve(endAt - KERNEL_RESERVED_BYTES);
  }

  /** Empties the list too. */
  clearTable(maxKeyCount: number, seed: number, hashBits: number): void {
    const wantedCount = 2 ** Math.ceil(Math.log2(Math.max(MIN_SLOT_COUNT, 2 * maxKeyCount)));
    const slotCount = Math.min(this.#maxSlotCount, wantedCount);
    this.#exports.clearKeyTable(LIST_AT, SLOTS_AT, slotCount, this.recordsAt - SLACK_BYTES, seed, hashBits);
  }

  /** Lists the keys of a plain record from `frameAt` on. Returns the frame for which there was no room, or its end. */
  listKeys(recordAt: number, frameAt: number): number {
    return this.#exports.listKeys(recordAt, frameAt);
  }

  /** Takes what `bucket` gave. False if the list has no room for it. */
  addToList(entries: Uint8Array): boolean {
    const at = this.#exports.extendList(entries.length);
    if (at !== 0) this.bytes.set(entries, at);
    return at !== 0;
  }

  /** Moves the list's keys to the table or to buckets, and returns their routes. */
  routeKeys(): Uint8Array {
    return this.bytes.subarray(ROUTES_AT, this.#exports.routeKeys(ROUTES_AT, DEALT_AT, BUCKET_ENDS_AT));
  }

  /** What the last `routeKeys` dealt to it. */
  bucket(index: number): Uint8Array | undefined {
    const startAt = index === 0 ? DEALT_AT : this.view.getUint32(BUCKET_ENDS_AT + (index - 1) * 4, true);
    const endAt = this.view.getUint32(BUCKET_ENDS_AT + index * 4, true);
    return endAt > startAt ? this.bytes.subarray(startAt, endAt) : undefined;
  }

  /** Takes all routes once more, in order, and gives a `Verdict` for each. */
  settleRoutes(routes: Uint8Array): Uint8Array {
    this.bytes.set(routes, ROUTES_AT);
    this.#exports.settleRoutes(ROUTES_AT, routes.length / 4);
    return this.bytes.subarray(ROUTES_AT, ROUTES_AT + routes.length / 4);
  }

  /** Removes the messages whose fate is not zero from a plain record, which must be the last in memory. */
  dropFrames(recordAt: number, fates: Uint8Array): void {
    const fatesAt = recordAt + this.view.getUint32(recordAt + RecordHeader.recordBytesAt, true);
    this.reach(fatesAt + fates.length);
    this.bytes.set(fates, fatesAt);
    this.#exports.dropFrames(recordAt, fatesAt);
  }
}
