/** Each becomes an object, so their number bounds what one request can make the thread allocate. */
export const MAX_ELEMENTS = 131_072;

/**
 * Reads one request, big-endian. After the first fault every read gives zero or nothing, so that what was read
 * until then can be named in the refusal.
 */
export class KafkaReader {
  readonly bytes: Buffer;
  at: number;
  version = 0;
  /** Lengths are varints, and each structure ends in tagged fields. */
  isFlexible = false;
  fault: string | undefined;
  readonly #endAt: number;
  #elementCount = 0;

  constructor(bytes: Buffer, at: number, endAt: number) {
    this.bytes = bytes;
    this.at = at;
    this.#endAt = endAt;
  }

  fail(fault: string): void {
    this.fault ??= fault;
    this.at = this.#endAt;
  }

  /** Steps over `count` bytes and returns where they start, or -1. */
  take(count: number): number {
    if (this.fault !== undefined || count > this.#endAt - this.at) {
      this.fail('The request ends within a field.');
      return -1;
    }
    this.at += count;
    return this.at - count;
  }

  int(count: 1 | 2 | 4): number {
    const at = this.take(count);
    return at < 0 ? 0 : this.bytes.readIntBE(at, count);
  }

  /** Exact up to 2^53. */
  int64(): number {
    return this.int(4) * 2 ** 32 + (this.int(4) >>> 0);
  }

  varint(): number {
    let value = 0;
    for (let scale = 1; scale < 2 ** 35; scale *= 128) {
      const byte = this.int(1);
      value += (byte & 0x7f) * scale;
      if (byte >= 0) return value;
    }
    this.fail('The request has a varint of more than five bytes.');
    return 0;
  }

  /** Negative for null. `fixedBytes` is its size in versions that are not flexible. */
  length(fixedBytes: 2 | 4): number {
    const length = this.isFlexible ? this.varint() - 1 : this.int(fixedBytes);
    return this.fault === undefined ? length : 0;
  }

  /** Whether one more element of an array may be read. */
  nextElement(): boolean {
    if (++this.#elementCount > MAX_ELEMENTS) this.fail(`A request may list ${MAX_ELEMENTS} things at most.`);
    return this.fault === undefined;
  }

  /** No tagged field changes what a request means here. */
  skipTags(): void {
    if (!this.isFlexible) return;
    for (let count = this.varint(); count > 0 && this.nextElement(); count--) {
      this.varint();
      this.take(this.varint());
    }
  }
}
