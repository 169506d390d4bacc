const FIRST_CHUNK_BYTES = 256;
const MAX_CHUNK_BYTES = 64 * 1024;
/** Copying less costs less than one more piece in a write. */
const BORROW_FROM_BYTES = 1024;
const SIZE_BYTES = 4;

/** Writes one frame, big-endian, as pieces: chunks of its own, and between them the bytes that it borrows. */
export class KafkaWriter {
  version = 0;
  isFlexible = false;
  readonly #pieces: Uint8Array[] = [];
  readonly #first = Buffer.allocUnsafe(FIRST_CHUNK_BYTES);
  #chunk = this.#first;
  #pieceAt = 0;
  #at = SIZE_BYTES;

  int(value: number, count: 1 | 2 | 4): void {
    this.#reserve(count);
    this.#at = this.#chunk.writeIntBE(value, this.#at, count);
  }

  /** What does not fit becomes the largest or the smallest that does. */
  int64(value: number): void {
    const high = Math.max(-(2 ** 31), Math.min(2 ** 31 - 1, Math.floor(value / 2 ** 32)));
    this.int(high, 4);
    this.int(value >= 2 ** 63 ? -1 : value | 0, 4);
  }

  varint(value: number): void {
    let rest = value;
    for (; rest >= 128; rest >>>= 7) this.int((rest & 0x7f) - 128, 1);
    this.int(rest, 1);
  }

  /** -1 for null. `fixedBytes` is its size in versions that are not flexible. */
  length(length: number, fixedBytes: 2 | 4): void {
    if (this.isFlexible) this.varint(length + 1);
    else this.int(length, fixedBytes);
  }

  text(text: string, bytes: number, encoding: 'utf8' | 'hex'): void {
    this.#reserve(bytes);
    this.#at += this.#chunk.write(text, this.#at, bytes, encoding);
  }

  /** They may be borrowed until the frame has been sent. */
  bytes(bytes: Uint8Array): void {
    if (bytes.length >= BORROW_FROM_BYTES) {
      this.#cut();
      this.#pieces.push(bytes);
      return;
    }
    this.#reserve(bytes.length);
    this.#chunk.set(bytes, this.#at);
    this.#at += bytes.length;
  }

  noTags(): void {
    if (this.isFlexible) this.int(0, 1);
  }

  /** The frame, with its size in front. No piece is empty. */
  finish(): Uint8Array[] {
    this.#cut();
    this.#first.writeInt32BE(this.#pieces.reduce((sum, { length }) => sum + length, -SIZE_BYTES));
    return this.#pieces;
  }

  #reserve(bytes: number): void {
    if (this.#at + bytes <= this.#chunk.length) return;
    this.#cut();
    this.#chunk = Buffer.allocUnsafe(Math.max(bytes, Math.min(MAX_CHUNK_BYTES, this.#chunk.length * 4)));
    this.#pieceAt = 0;
    this.#at = 0;
  }

  #cut(): void {
    if (this.#at > this.#pieceAt) this.#pieces.push(this.#chunk.subarray(this.#pieceAt, this.#at));
    this.#pieceAt = this.#at;
  }
}
