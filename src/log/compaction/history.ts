/** What a partition remembers of its compactions. Losing it delays work and tombstones, and loses no message. */
import { Timeline } from './timeline.js';

export const HISTORY_STEM = 'compaction';
/** The side file is a row of f64: these, and then the timelines `cleaned` and `seen`, with `DIVIDER` between them. */
const Saved = { scannedBelow: 0, tombstoneHorizon: 1, youngSince: 2, tombstonesFrom: 3, cleaned: 4 } as const;
const DIVIDER = -1;

/** Times are in microseconds, by the steady clock. */
export class CompactionHistory {
  /** Where the last whole pass ended, or the first segment that it could not read. */
  scannedBelow: number;
  /** No tombstone at or above it has expired. A reader who stood below it may have missed one. */
  tombstoneHorizon: number;
  /** When the oldest message that the last pass found too young was written, at the latest. */
  youngSince: number;
  /** The last pass kept no tombstone below it. */
  tombstonesFrom: number;
  /** Every value that a tombstone below its offset deletes was gone. */
  readonly cleaned: Timeline;
  /** Every message below its offset had been written, whatever its stamp says. */
  readonly seen: Timeline;

  /** `unsavedHorizon` holds if nothing was saved. */
  constructor(saved: Buffer | undefined, now: number, unsavedHorizon = 0) {
    const numbers: number[] = [];
    for (let at = 0; saved !== undefined && at < saved.length; at += 8) numbers.push(saved.readDoubleLE(at));
    this.scannedBelow = numbers[Saved.scannedBelow] ?? 0;
    this.tombstoneHorizon = numbers[Saved.tombstoneHorizon] ?? unsavedHorizon;
    this.youngSince = numbers[Saved.youngSince] ?? Infinity;
    if (this.youngSince < Infinity) this.youngSince = Math.min(this.youngSince, now);
    this.tombstonesFrom = numbers[Saved.tombstonesFrom] ?? Infinity;
    const dividerAt = numbers.includes(DIVIDER) ? numbers.indexOf(DIVIDER) : numbers.length;
    this.cleaned = new Timeline(numbers.slice(Saved.cleaned, dividerAt), now);
    this.seen = new Timeline(numbers.slice(dividerAt + 1), now);
  }

  encode(): Buffer {
    const numbers = [this.scannedBelow, this.tombstoneHorizon, this.youngSince, this.tombstonesFrom];
    numbers.push(...this.cleaned.numbers, DIVIDER, ...this.seen.numbers);
    const bytes = Buffer.alloc(numbers.length * 8);
    for (const [index, number] of numbers.entries()) bytes.writeDoubleLE(number, index * 8);
    return bytes;
  }

  /** Other messages will get the offsets from `offset` on. True if it knew of any. */
  forgetFrom(offset: number): boolean {
    const offsets = [this.scannedBelow, this.tombstoneHorizon, this.cleaned.lastOffset, this.seen.lastOffset];
    if (Math.max(...offsets) <= offset) return false;
    this.seen.forgetFrom(offset);
    this.scannedBelow = Math.min(this.scannedBelow, offset);
    this.tombstoneHorizon = Math.min(this.tombstoneHorizon, offset);
    this.cleaned.forgetFrom(offset);
    return true;
  }
}
