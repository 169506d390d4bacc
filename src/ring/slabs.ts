/** Slabs start on a cache line, so two threads never write to the same one. */
const ALIGNMENT_BYTES = 64;

export function slabBytes(bytes: number): number {
  return (bytes + ALIGNMENT_BYTES - 1) & -ALIGNMENT_BYTES;
}

/**
 * Hands out ranges of a memory, for one thread. It takes the lowest range that fits, so the same few pages
 * are used again and stay warm, and the rest never become resident.
 */
export class Slabs {
  readonly capacityBytes: number;
  usedBytes = 0;
  /** Start and end of each free range, in order. */
  readonly #free: number[];

  constructor(startAt: number, capacityBytes: number) {
    this.capacityBytes = capacityBytes;
    this.#free = [startAt, startAt + capacityBytes];
  }

  /** A position, or -1 if no range that ends by `limitAt` is long enough. */
  allocate(bytes: number, limitAt = 0x7fff_ffff): number {
    const size = slabBytes(bytes);
    const free = this.#free;
    for (let index = 0; index < free.length; index += 2) {
      const at = free[index] as number;
      const room = (free[index + 1] as number) - at;
      if (room < size) continue;
      if (at + size > limitAt) break;
      if (room === size) this.#removeAt(index);
      else free[index] = at + size;
      this.usedBytes += size;
      return at;
    }
    return -1;
  }

  /** `bytes` is what was asked for. */
  free(at: number, bytes: number): void {
    const endAt = at + slabBytes(bytes);
    const free = this.#free;
    const index = this.#firstRangeAfter(at);
    const joinsBefore = index > 0 && free[index - 1] === at;
    const joinsAfter = index < free.length && free[index] === endAt;
    if (joinsBefore && joinsAfter) this.#removeAt(index - 1);
    else if (joinsBefore) free[index - 1] = endAt;
    else if (joinsAfter) free[index] = at;
    else this.#insertAt(index, at, endAt);
    this.usedBytes -= endAt - at;
  }

  #firstRangeAfter(at: number): number {
    let low = 0;
    let high = this.#free.length / 2;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.#free[middle * 2] as number) < at) low = middle + 1;
      else high = middle;
    }
    return low * 2;
  }

  // `splice` would allocate its result on every call.
  #removeAt(index: number): void {
    const free = this.#free;
    for (let to = index; to < free.length - 2; to++) free[to] = free[to + 2] as number;
    free.pop();
    free.pop();
  }

  #insertAt(index: number, startAt: number, endAt: number): void {
    const free = this.#free;
    free.push(0, 0);
    for (let to = free.length - 1; to >= index + 2; to--) free[to] = free[to - 2] as number;
    free[index] = startAt;
    free[index + 1] = endAt;
  }
}
