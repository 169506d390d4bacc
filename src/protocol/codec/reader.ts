import { isUtf8 } from 'node:buffer';
import { readU64, viewOf } from '../../base/integers.js';
import { BrokerError } from '../errors.js';

const NO_BYTES = Buffer.alloc(0);

/** Names that requests repeat, by a hash of their bytes. Making a string costs more than comparing one. */
const recentNames: string[] = new Array(512).fill('');

export function malformed(message: string): BrokerError {
  return new BrokerError('invalidFormat', message);
}

/** A cursor over borrowed bytes. Reading past `end` throws a `BrokerError`. */
export class Reader {
  bytes: Buffer = NO_BYTES;
  view: DataView = viewOf(NO_BYTES);
  at = 0;
  end = 0;

  over(bytes: Buffer, at = 0, end = bytes.length): this {
    if (bytes !== this.bytes) {
      this.bytes = bytes;
      this.view = viewOf(bytes);
    }
    this.at = at;
    this.end = end;
    return this;
  }

  get remainingBytes(): number {
    return this.end - this.at;
  }

  /** Steps over `length` bytes and returns where they start. */
  skip(length: number): number {
    const at = this.at;
    if (length > this.end - at)
      throw malformed(`A field needs ${length} bytes, but ${this.end - at} are left.`);
    this.at = at + length;
    return at;
  }

  expectEnd(): void {
    if (this.at !== this.end) throw malformed(`${this.end - this.at} bytes follow the last field.`);
  }

  u8(): number {
    return this.view.getUint8(this.skip(1));
  }

  u16(): number {
    return this.view.getUint16(this.skip(2), true);
  }

  u32(): number {
    return this.view.getUint32(this.skip(4), true);
  }

  u64(): number {
    return readU64(this.view, this.skip(8));
  }

  flag(): boolean {
    const value = this.u8();
    if (value > 1) throw malformed(`A flag must be 0 or 1, not ${value}.`);
    return value === 1;
  }

  borrow(length: number): Buffer {
    const at = this.skip(length);
    return this.bytes.subarray(at, at + length);
  }

  copy(length: number): Uint8Array {
    return new Uint8Array(this.borrow(length));
  }

  text(length: number): string {
    const bytes = this.borrow(length);
    if (!isUtf8(bytes)) throw new BrokerError('invalidUtf8', 'A name or text is not valid UTF-8.');
    return bytes.toString();
  }

  /** As `text`, for what is often repeated and is no secret. */
  repeatedText(length: number): string {
    const view = this.view;
    const at = this.skip(length);
    let hash = 0;
    for (let index = 0; index < length; index++) hash = (Math.imul(hash, 31) + view.getUint8(at + index)) | 0;
    const slot = hash & (recentNames.length - 1);
    const known = recentNames[slot] as string;
    if (known.length === length) {
      let index = 0;
      while (index < length && known.charCodeAt(index) === view.getUint8(at + index)) index++;
      if (index === length) return known;
    }
    this.at = at;
    const text = this.text(length);
    // Only in ASCII is a character its byte.
    if (text.length === length) recentNames[slot] = text;
    return text;
  }
}
