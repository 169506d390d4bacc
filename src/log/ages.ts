/**
 * Retention goes by a steady clock, which starts at the wall clock's time and then follows no jump of it.
 * Only a segment of an earlier run has to be dated by its timestamps.
 */

/** A stamp that is this far ahead of the clock shows that one of the two is wrong. */
export const FALSE_TIME_MICROSECONDS = 60_000_000;
export const SIGHTINGS_STEM = 'sightings';
const MAX_SIGHTINGS = 64;
const SIGHTING_BYTES = 16;

/** In microseconds. */
export function steadyClock(startedAt: number, monotonicMs: () => number): () => number {
  const origin = startedAt - monotonicMs() * 1000;
  return () => origin + monotonicMs() * 1000;
}

/** Every message below `nextOffset` was there at `time`, whatever its stamp says. */
export interface Sighting {
  readonly nextOffset: number;
  readonly time: number;
}

/** What dates the segments that a partition had when it was opened. */
export class Ages {
  readonly #openedAt: number;
  #sightings: readonly Sighting[] = [];

  constructor(openedAt: number) {
    this.#openedAt = openedAt;
  }

  /** When a message below `nextOffset` with this stamp was written, at the latest. */
  writtenAt(timestamp: number, nextOffset: number): number {
    // A sighting may come from a clock that ran behind, so it counts only against a stamp that cannot be true.
    if (timestamp <= this.#openedAt + FALSE_TIME_MICROSECONDS) return Math.min(timestamp, this.#openedAt);
    const seenAt = this.#sightings.find((sighting) => sighting.nextOffset >= nextOffset)?.time;
    return Math.min(seenAt ?? Infinity, this.#openedAt);
  }

  /** Takes up what earlier openings saved, and adds this one's. Returns what to save for the next. */
  sight(saved: Buffer | undefined, firstOffset: number, nextOffset: number): Buffer {
    const sightings: Sighting[] = [];
    for (let at = 0; saved !== undefined && at + SIGHTING_BYTES <= saved.length; at += SIGHTING_BYTES) {
      const seenNext = Math.min(saved.readDoubleLE(at), nextOffset);
      if (seenNext > firstOffset) sightings.push({ nextOffset: seenNext, time: saved.readDoubleLE(at + 8) });
    }
    if (sightings.at(-1)?.nextOffset !== nextOffset) {
      // The oldest are the next to be needed. Without one, its messages are only kept longer.
      sightings.length = Math.min(sightings.length, MAX_SIGHTINGS - 1);
      sightings.push({ nextOffset, time: this.#openedAt });
    }
    this.#sightings = sightings;
    const bytes = Buffer.alloc(sightings.length * SIGHTING_BYTES);
    for (const [index, { nextOffset, time }] of sightings.entries()) {
      bytes.writeDoubleLE(nextOffset, index * SIGHTING_BYTES);
      bytes.writeDoubleLE(time, index * SIGHTING_BYTES + 8);
    }
    return bytes;
  }
}
