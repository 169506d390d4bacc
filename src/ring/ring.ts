/**
 * A lock-free queue of messages from one thread to another. A message is a run of 64-bit floats, which
 * hold every safe integer. The counters count words and wrap at 2^32, so only their difference means anything.
 */
import assert from 'node:assert';

/** Indexes of 32-bit cells, two cache lines apart so that the threads do not share one. */
const Control = { tail: 0, head: 32, writerWaits: 64, sizeBytes: 384 } as const;
export const WORD_BYTES = 8;

/** `startCount` lets a test begin next to the counters' overflow. */
export function createRing(capacityWords: number, startCount = 0): SharedArrayBuffer {
  assert((capacityWords & (capacityWords - 1)) === 0, 'a ring holds a power of two of words');
  const buffer = new SharedArrayBuffer(Control.sizeBytes + capacityWords * WORD_BYTES);
  const control = new Int32Array(buffer);
  control[Control.tail] = startCount;
  control[Control.head] = startCount;
  return buffer;
}

/** The bytes that the writer has committed and the reader has not released. Any thread may ask. */
export function ringDepthBytes(buffer: SharedArrayBuffer): number {
  const control = new Int32Array(buffer, 0, Control.sizeBytes / 4);
  // The head first, as it never passes the tail.
  const head = Atomics.load(control, Control.head);
  return ((Atomics.load(control, Control.tail) - head) | 0) * WORD_BYTES;
}

// Each message follows a word that holds its length. A negative length pads to the ring's end.
export class RingWriter {
  readonly words: Float64Array;
  readonly #control: Int32Array;
  #tail: number;
  #knownHead: number;

  constructor(buffer: SharedArrayBuffer) {
    this.#control = new Int32Array(buffer, 0, Control.sizeBytes / 4);
    this.words = new Float64Array(buffer, Control.sizeBytes);
    this.#tail = Atomics.load(this.#control, Control.tail);
    this.#knownHead = Atomics.load(this.#control, Control.head);
  }

  /** Where to write a message of `length` words, or -1 if the ring is full. */
  claim(length: number): number {
    const capacity = this.words.length;
    // Above half, a message might fit on neither side of the tail even in an empty ring.
    if (length >= capacity / 2) assert.fail('a message is too long for its ring');
    const at = this.#tail & (capacity - 1);
    const padding = at + length + 1 > capacity ? capacity - at : 0;
    const tail = (this.#tail + padding + length + 1) | 0;
    if (((tail - this.#knownHead) | 0) > capacity) {
      this.#knownHead = Atomics.load(this.#control, Control.head);
      if (((tail - this.#knownHead) | 0) > capacity) return -1;
    }
    this.#tail = tail;
    if (padding === 0) {
      this.words[at] = length;
      return at + 1;
    }
    this.words[at] = -padding;
    this.words[0] = length;
    return 1;
  }

  /** Messages are written with plain stores. A reader that loads the new tail also sees all of them. */
  commit(): void {
    Atomics.store(this.#control, Control.tail, this.#tail);
  }

  /**
   * Asks to be woken when there is room. Claim once more afterwards: we store the flag and then load the
   * head, the reader stores the head and then loads the flag, so at least one sees the other's store.
   */
  askForRoom(): void {
    Atomics.store(this.#control, Control.writerWaits, 1);
  }
}

export class RingReader {
  readonly words: Float64Array;
  readonly #control: Int32Array;
  #head: number;
  #knownTail: number;

  constructor(buffer: SharedArrayBuffer) {
    this.#control = new Int32Array(buffer, 0, Control.sizeBytes / 4);
    this.words = new Float64Array(buffer, Control.sizeBytes);
    this.#head = Atomics.load(this.#control, Control.head);
    this.#knownTail = this.#head;
  }

  get isEmpty(): boolean {
    if (this.#head === this.#knownTail) this.#knownTail = Atomics.load(this.#control, Control.tail);
    return this.#head === this.#knownTail;
  }

  /** Where the next message starts, or -1. It stays valid until `release`. */
  next(): number {
    if (this.isEmpty) return -1;
    let at = this.#head & (this.words.length - 1);
    const first = this.words[at] as number;
    if (first < 0) {
      this.#head = (this.#head - first) | 0;
      at = 0;
    }
    this.#head = (this.#head + (this.words[at] as number) + 1) | 0;
    return at + 1;
  }

  /** Gives back the room of everything read. True if the writer asked to be woken for it. */
  release(): boolean {
    Atomics.store(this.#control, Control.head, this.#head);
    return (
      Atomics.load(this.#control, Control.writerWaits) === 1 &&
      Atomics.exchange(this.#control, Control.writerWaits, 0) === 1
    );
  }
}
