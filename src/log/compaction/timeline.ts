const MAX_MARKS = 64;

interface Mark {
  readonly offset: number;
  readonly time: number;
}

/** When a rising offset got where, in bounded space. What it forgets only makes an offset seem to be reached later. */
export class Timeline {
  #marks: Mark[] = [];

  /** Takes what `numbers` gave. A time after `now` would come from a clock that has since been put right. */
  constructor(numbers: readonly number[], now: number) {
    for (let at = 0; at + 1 < numbers.length; at += 2)
      this.#marks.push({ offset: numbers[at] as number, time: Math.min(now, numbers[at + 1] as number) });
  }

  /** An offset and a time for each mark. */
  get numbers(): number[] {
    return this.#marks.flatMap(({ offset, time }) => [offset, time]);
  }

  get lastOffset(): number {
    return this.#marks.at(-1)?.offset ?? 0;
  }

  offsetAt(time: number): number {
    return this.#marks.findLast((mark) => mark.time <= time)?.offset ?? 0;
  }

  note(offset: number, time: number): void {
    const marks = this.#marks;
    if (offset <= this.lastOffset) return;
    if (marks.push({ offset, time }) <= MAX_MARKS) return;
    // A mark's offsets fall to the next one, so the mark goes that delays them least for its age.
    const losses = marks.slice(2).map((next, index) => {
      return (next.time - (marks[index] as Mark).time) / (time - next.time + 1);
    });
    marks.splice(1 + losses.indexOf(Math.min(...losses)), 1);
  }

  forgetFrom(offset: number): void {
    this.#marks = this.#marks.map((mark) => ({ ...mark, offset: Math.min(mark.offset, offset) }));
  }
}
