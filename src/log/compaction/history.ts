/** What a partition remembers of its compactions. Losing it delays work and tombstones, and loses no message. */

export const HISTORY_STEM = 'compaction';
const MAX_MARKS = 64;
/** The side file is a row of f64: these, and then an offset and a time for each mark. */
const Saved = { scannedBelow: 0, tombstoneHorizon: 1, youngSince: 2, tombstonesFrom: 3, marks: 4 } as const;

/** By `time`, every value that a tombstone below `offset` deletes was gone. */
interface Mark {
  readonly offset: number;
  readonly time: number;
}

/** Times are in microseconds. */
export class CompactionHistory {
  /** Where the last whole pass ended. */
  scannedBelow = 0;
  /** No tombstone at or above it has expired. A reader who stood below it may have missed one. */
  tombstoneHorizon = 0;
  /** The stamp of the oldest message that the last pass found too young. */
  youngSince = Infinity;
  /** The last pass kept no tombstone below it. */
  tombstonesFrom = Infinity;
  #marks: Mark[] = [];

  /** A time after `now` would come from a clock that has since been put right. */
  constructor(saved: Buffer | undefined, now: number) {
    if (saved === undefined) return;
    const numberAt = (index: number) => saved.readDoubleLE(index * 8);
    this.scannedBelow = numberAt(Saved.scannedBelow);
    this.tombstoneHorizon = numberAt(Saved.tombstoneHorizon);
    this.youngSince = numberAt(Saved.youngSince);
    this.tombstonesFrom = numberAt(Saved.tombstonesFrom);
    for (let index: number = Saved.marks; index < saved.length / 8; index += 2)
      this.#marks.push({ offset: numberAt(index), time: Math.min(now, numberAt(index + 1)) });
  }

  encode(): Buffer {
    const numbers = [this.scannedBelow, this.tombstoneHorizon, this.youngSince, this.tombstonesFrom];
    numbers.push(...this.#marks.flatMap(({ offset, time }) => [offset, time]));
    const bytes = Buffer.alloc(numbers.length * 8);
    for (const [index, number] of numbers.entries()) bytes.writeDoubleLE(number, index * 8);
    return bytes;
  }

  /** The tombstones below this offset had outlasted their values by `time`. */
  cleanedBelowAt(time: number): number {
    return this.#marks.findLast((mark) => mark.time <= time)?.offset ?? 0;
  }

  noteCleaned(offset: number, time: number): void {
    const marks = this.#marks;
    if (offset <= (marks.at(-1)?.offset ?? 0)) return;
    if (marks.push({ offset, time }) <= MAX_MARKS) return;
    // A mark's tombstones fall to the next one, so the mark goes that delays them least for its age.
    const losses = marks.slice(2).map((next, index) => {
      return (next.time - (marks[index] as Mark).time) / (time - next.time + 1);
    });
    marks.splice(1 + losses.indexOf(Math.min(...losses)), 1);
  }

  /** Other messages will get the offsets from `offset` on. True if it knew of any. */
  forgetFrom(offset: number): boolean {
    if (this.scannedBelow <= offset && this.tombstoneHorizon <= offset) return false;
    this.scannedBelow = Math.min(this.scannedBelow, offset);
    this.tombstoneHorizon = Math.min(this.tombstoneHorizon, offset);
    this.#marks = this.#marks.map((mark) => ({ ...mark, offset: Math.min(mark.offset, offset) }));
    return true;
  }
}
