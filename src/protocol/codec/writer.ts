import { viewOf, writeU64 } from '../../base/integers.js';
import { malformed } from './reader.js';

function checked(value: number, max: number): number {
  if (value >>> 0 !== value || value > max) {
    throw malformed(`Expected a whole number from 0 to ${max}, not ${String(value)}.`);
  }
  return value;
}

/** Appends to a buffer that grows. A value that its field cannot hold throws a `BrokerError`. */
export class Writer {
  bytes: Buffer;
  view: DataView;
  at = 0;

  constructor(capacityBytes = 512) {
    this.bytes = Buffer.allocUnsafe(capacityBytes);
    this.view = viewOf(this.bytes);
  }

  /** Claims dirty bytes and returns where they start. It may replace `bytes` and `view`. */
  reserve(length: number): number {
    const at = this.at;
    if (at + length > this.bytes.length) {
      const larger = Buffer.allocUnsafe(Math.max(at + length, this.bytes.length * 2));
      this.bytes.copy(larger, 0, 0, at);
      this.bytes = larger;
      this.view = viewOf(larger);
    }
    this.at = at + length;
    return at;
  }

  zeros(length: number): number {
    const at = this.reserve(length);
    this.bytes.fill(0, at, at + length);
    return at;
  }

  u8(value: number): void {
    const at = this.reserve(1);
    this.view.setUint8(at, checked(value, 0xff));
  }

  u16(value: number): void {
    const at = this.reserve(2);
    this.view.setUint16(at, checked(value, 0xffff), true);
  }

  u32(value: number): void {
    const at = this.reserve(4);
    this.view.setUint32(at, checked(value, 0xffff_ffff), true);
  }

  u64(value: number): void {
    if (typeof value !== 'number' || !(value >= 0)) {
      throw malformed(`Expected a number that is not negative, not ${String(value)}.`);
    }
    const at = this.reserve(8);
    writeU64(this.view, at, value);
  }

  flag(value: boolean): void {
    this.u8(value ? 1 : 0);
  }

  raw(value: Uint8Array): void {
    const at = this.reserve(value.length);
    this.bytes.set(value, at);
  }

  /** `length` is the text's size in UTF-8. */
  text(value: string, length: number): void {
    const at = this.reserve(length);
    this.bytes.write(value, at, length);
  }

  /** Fills in the u32 reserved at `at` with the number of bytes written after it. */
  closeLength(at: number): void {
    this.view.setUint32(at, this.at - at - 4, true);
  }

  written(): Buffer {
    return this.bytes.subarray(0, this.at);
  }
}
