/** Writes and reads the messages of a ring, a number at a time. */
import { deserialize, serialize } from 'node:v8';
import { RingReader, RingWriter, WORD_BYTES } from './ring.js';

/** In place of the length of a serialized value. */
const Scalar = { nothing: -1, number: -2, boolean: -3 } as const;

/**
 * Never refuses a message: what a full ring cannot take waits here, in order. That is bounded because the
 * owner takes no new work while `isCongested`.
 */
export class Outbox {
  readonly #ring: RingWriter;
  #spilled: Float64Array[] = [];
  #words: Float64Array;
  #at = 0;

  constructor(buffer: SharedArrayBuffer) {
    this.#ring = new RingWriter(buffer);
    this.#words = this.#ring.words;
  }

  get isCongested(): boolean {
    return this.#spilled.length > 0;
  }

  /** Starts a message of exactly `length` numbers. */
  begin(length: number): this {
    this.#at = this.isCongested ? -1 : this.#ring.claim(length);
    if (this.#at >= 0) {
      this.#words = this.#ring.words;
    } else {
      this.#words = new Float64Array(length);
      this.#at = 0;
      this.#spilled.push(this.#words);
    }
    return this;
  }

  put(value: number): this {
    this.#words[this.#at++] = value;
    return this;
  }

  /** A whole message of two numbers and any value that can be cloned. Only `undefined`, numbers and booleans are cheap. */
  putWithValue(first: number, second: number, value: unknown): void {
    if (value === undefined || typeof value === 'number' || typeof value === 'boolean') {
      const scalar =
        value === undefined ? Scalar.nothing : typeof value === 'number' ? Scalar.number : Scalar.boolean;
      this.begin(4).put(first).put(second).put(scalar).put(Number(value));
      return;
    }
    const bytes = serialize(value);
    this.begin(3 + Math.ceil(bytes.length / WORD_BYTES))
      .put(first)
      .put(second)
      .put(bytes.length);
    new Uint8Array(this.#words.buffer, this.#words.byteOffset + this.#at * WORD_BYTES).set(bytes);
  }

  /** Lets the reader see every message that fits. The caller rings its doorbell. */
  publish(): void {
    if (this.isCongested) this.#moveSpilled();
    this.#ring.commit();
  }

  #moveSpilled(): void {
    this.#ring.askForRoom();
    let moved = 0;
    for (const message of this.#spilled) {
      const at = this.#ring.claim(message.length);
      if (at < 0) break;
      // Between arrays of one type this copies bits, so serialized bytes that look like NaN survive.
      this.#ring.words.set(message, at);
      moved += 1;
    }
    if (moved > 0) this.#spilled = this.#spilled.slice(moved);
  }
}

export class Inbox {
  readonly #ring: RingReader;
  #at = 0;

  constructor(buffer: SharedArrayBuffer) {
    this.#ring = new RingReader(buffer);
  }

  get isEmpty(): boolean {
    return this.#ring.isEmpty;
  }

  /** Moves to the next message; false if there is none. */
  next(): boolean {
    this.#at = this.#ring.next();
    return this.#at >= 0;
  }

  take(): number {
    return this.#ring.words[this.#at++] as number;
  }

  /** The third part of `putWithValue`. */
  takeValue(): unknown {
    const length = this.take();
    if (length === Scalar.nothing) return undefined;
    if (length === Scalar.number) return this.take();
    if (length === Scalar.boolean) return this.take() === 1;
    const { buffer, byteOffset } = this.#ring.words;
    return deserialize(new Uint8Array(buffer, byteOffset + this.#at * WORD_BYTES, length).slice());
  }

  /** True if the writer's doorbell must be rung. */
  release(): boolean {
    return this.#ring.release();
  }
}
