/** Offsets that a read has found to hold no message. They never will. */
export interface Gap {
  readonly firstOffset: number;
  readonly nextOffset: number;
}

export function offsetPast(gap: Gap | undefined, offset: number): number {
  return gap !== undefined && offset >= gap.firstOffset && offset < gap.nextOffset ? gap.nextOffset : offset;
}

/** `gap`, widened by `earlier` if the two touch. */
export function joined(earlier: Gap | undefined, gap: Gap): Gap {
  if (earlier === undefined || earlier.nextOffset < gap.firstOffset || earlier.firstOffset > gap.nextOffset)
    return gap;
  return {
    firstOffset: Math.min(earlier.firstOffset, gap.firstOffset),
    nextOffset: Math.max(earlier.nextOffset, gap.nextOffset),
  };
}
