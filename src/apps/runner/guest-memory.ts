import { AppError, MAX_BYTES, MAX_TEXT_BYTES } from '../abi.js';

export interface GuestExports {
  readonly memory: WebAssembly.Memory;
  galgo_alloc(bytes: number): number;
  galgo_failure?(): bigint;
  _initialize?(): void;
}

const MAX_FAILURE_BYTES = 1024;
const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** Every pointer and length here is the guest's word, and is checked. */
export class GuestMemory {
  readonly #exports: GuestExports;

  constructor(exports: GuestExports) {
    this.#exports = exports;
  }

  get sizeBytes(): number {
    return this.#exports.memory.buffer.byteLength;
  }

  /** Borrowed until the guest's code next runs. */
  bytes(at: number, length: number, maxBytes = MAX_BYTES): Uint8Array {
    if (length >>> 0 > maxBytes)
      throw new AppError('limit', `An argument of ${length >>> 0} bytes is over the limit of ${maxBytes}.`);
    if ((at >>> 0) + length > this.sizeBytes)
      throw new AppError('invalid', 'An argument lies outside the memory.');
    return new Uint8Array(this.#exports.memory.buffer, at >>> 0, length);
  }

  text(at: number, length: number): string {
    const bytes = this.bytes(at, length, MAX_TEXT_BYTES);
    try {
      return utf8.decode(bytes);
    } catch {
      throw new AppError('invalid', 'A text is not UTF-8.');
    }
  }

  /** Copies the pieces, one after another, to a place that the guest allocates. */
  give(pieces: readonly Uint8Array[]): { at: number; length: number } {
    const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
    const at = this.#exports.galgo_alloc(length) >>> 0;
    if (at + length > this.sizeBytes) throw new Error('galgo_alloc returned a place outside the memory');
    const memory = new Uint8Array(this.#exports.memory.buffer);
    let nextAt = at;
    for (const piece of pieces) {
      memory.set(piece, nextAt);
      nextAt += piece.length;
    }
    return { at, length };
  }

  /** What the guest said before it trapped, if anything. */
  lastWords(): string {
    try {
      const packed = this.#exports.galgo_failure?.() ?? 0n;
      const length = Math.min(Number(BigInt.asUintN(32, packed)), MAX_FAILURE_BYTES);
      return new TextDecoder().decode(this.bytes(Number(packed >> 32n), length));
    } catch {
      return '';
    }
  }
}
