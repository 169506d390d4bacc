/**
 * A channel's memory: frames from any number of writers, each kept until every reader has it. Writers take
 * a lock and readers none. The supervisor never takes it, since its holder may be a thread that was ended.
 */

import { MAX_GUESTS } from '../config/features/max-guests.js';
import { AppError } from './abi.js';
import { ringBell } from './control.js';

export const MAX_READERS = 32;
const WAITER_WORDS = MAX_GUESTS / 32;
const LENGTH_BYTES = 4;

/** Positions count bytes modulo 2^32. */
const Word = {
  /** The holder's seat plus one. */
  lock: 0,
  state: 1,
  dropsWhenFull: 2,
  /** Of the oldest frame that is kept. Used under the lock. */
  head: 3,
  tail: 4,
  /** A bit for each seat that sleeps until something here changes. */
  waiters: 8,
  /** For each reader, its seat plus one, or FREE or LEFT. */
  readers: 8 + WAITER_WORDS,
  positions: 8 + WAITER_WORDS + MAX_READERS,
  count: 8 + WAITER_WORDS + 2 * MAX_READERS,
} as const;
const FREE = 0;
const LEFT = -1;
export const ChannelState = { open: 0, draining: 1, deleted: 2 } as const;
export const CHANNEL_HEADER_BYTES = Word.count * 4;

const frameBytes = (payloadBytes: number) => (LENGTH_BYTES + payloadBytes + 3) & ~3;

export class ChannelRing {
  readonly memory: SharedArrayBuffer;
  readonly capacityBytes: number;
  readonly #words: Int32Array;
  readonly #data: Uint8Array;
  readonly #bells: Int32Array;

  /** After the header, `memory` holds a power of two of bytes. */
  constructor(memory: SharedArrayBuffer, bells: Int32Array) {
    this.memory = memory;
    this.#words = new Int32Array(memory);
    this.#data = new Uint8Array(memory, CHANNEL_HEADER_BYTES);
    this.capacityBytes = this.#data.length;
    this.#bells = bells;
  }

  /** Only while no guest has it. */
  reset(dropsWhenFull: boolean): void {
    this.#words.fill(0, 0, Word.count);
    this.#store(Word.dropsWhenFull, Number(dropsWhenFull));
  }

  get state(): number {
    return this.#load(Word.state);
  }

  get dropsWhenFull(): boolean {
    return this.#load(Word.dropsWhenFull) === 1;
  }

  end(state: 1 | 2): void {
    this.#store(Word.state, Math.max(state, this.state));
    this.#wake();
  }

  /** A waiter sets its bit and then looks; the others change something and then read the bits. */
  watch(seat: number): void {
    Atomics.or(this.#words, Word.waiters + (seat >> 5), 1 << seat);
  }

  /** False if it is full. */
  write(seat: number, payload: Uint8Array): boolean {
    const bytes = frameBytes(payload.length);
    if (bytes > this.capacityBytes) {
      throw new AppError(
        'limit',
        `A frame of this channel has at most ${this.capacityBytes - LENGTH_BYTES} bytes.`,
      );
    }
    this.#lock(seat);
    const tail = this.#load(Word.tail);
    const fitsAfter = (head: number) => ((tail - head) | 0) + bytes <= this.capacityBytes;
    const isOpen = this.state === ChannelState.open;
    const fits = isOpen && (fitsAfter(this.#load(Word.head)) || fitsAfter(this.#advanceHead()));
    if (fits) {
      this.#words[this.#lengthWord(tail)] = payload.length;
      const [first, second] = this.#spans(tail, payload.length);
      first.set(payload.subarray(0, first.length));
      second.set(payload.subarray(first.length));
      // Moved last, so that a writer which is ended halfway leaves no half frame.
      this.#store(Word.tail, tail + bytes);
    }
    this.#unlock(seat);
    if (!isOpen) throw this.#closed();
    if (fits) this.#wake();
    return fits;
  }

  /** The reader starts at the oldest frame that is kept. The supervisor has seen to it that there is a place. */
  addReader(seat: number): number {
    this.#lock(seat);
    const head = this.#advanceHead();
    let reader = 0;
    while (this.#load(Word.readers + reader) > FREE) reader++;
    this.#store(Word.positions + reader, head);
    this.#store(Word.readers + reader, seat + 1);
    this.#unlock(seat);
    return reader;
  }

  removeReader(reader: number): void {
    this.#store(Word.readers + reader, LEFT);
    this.#wake();
  }

  /** Takes back whatever a guest held when its thread ended. */
  abandon(seat: number): void {
    for (let reader = 0; reader < MAX_READERS; reader++) {
      Atomics.compareExchange(this.#words, Word.readers + reader, seat + 1, LEFT);
    }
    this.#unlock(seat);
    this.#wake();
  }

  isReadable(reader: number): boolean {
    return this.state !== ChannelState.open || this.#load(Word.tail) !== this.#load(Word.positions + reader);
  }

  /** For a reader that `isReadable`. The spans are borrowed until `take` returns. */
  read(seat: number, reader: number, take: (spans: readonly Uint8Array[]) => number): number {
    const position = this.#load(Word.positions + reader);
    if (this.state === ChannelState.draining) {
      // A writer that found it open may still be copying.
      this.#lock(seat);
      this.#unlock(seat);
    }
    if (this.state === ChannelState.deleted || position === this.#load(Word.tail)) throw this.#closed();
    const length = this.#words[this.#lengthWord(position)] as number;
    const result = take(this.#spans(position, length));
    this.#store(Word.positions + reader, position + frameBytes(length));
    this.#wake();
    return result;
  }

  #closed(): AppError {
    return new AppError(
      'closed',
      `The channel was ${this.state === ChannelState.deleted ? 'deleted' : 'drained'}.`,
    );
  }

  #lengthWord(position: number): number {
    return Word.count + ((position & (this.capacityBytes - 1)) >> 2);
  }

  /** The payload of the frame at `position`, before and after the ring's end. */
  #spans(position: number, length: number): [Uint8Array, Uint8Array] {
    const first = this.#data
      .subarray((position + LENGTH_BYTES) & (this.capacityBytes - 1))
      .subarray(0, length);
    return [first, this.#data.subarray(0, length - first.length)];
  }

  /** To the slowest reader. With none, it stays where the last ones left off, for the next. */
  #advanceHead(): number {
    const tail = this.#load(Word.tail);
    let mostUnread = -1;
    let mostLeft = -1;
    for (let reader = 0; reader < MAX_READERS; reader++) {
      const owner = this.#load(Word.readers + reader);
      if (owner === FREE) continue;
      const unread = (tail - this.#load(Word.positions + reader)) | 0;
      if (owner === LEFT) {
        mostLeft = Math.max(mostLeft, unread);
        this.#store(Word.readers + reader, FREE);
      } else mostUnread = Math.max(mostUnread, unread);
    }
    const kept = mostUnread >= 0 ? mostUnread : mostLeft;
    if (kept >= 0) this.#store(Word.head, tail - kept);
    return this.#load(Word.head);
  }

  #lock(seat: number): void {
    for (;;) {
      const holder = Atomics.compareExchange(this.#words, Word.lock, 0, seat + 1);
      if (holder === 0) return;
      Atomics.wait(this.#words, Word.lock, holder);
    }
  }

  #unlock(seat: number): void {
    Atomics.compareExchange(this.#words, Word.lock, seat + 1, 0);
    Atomics.notify(this.#words, Word.lock);
  }

  /** A guest may be ended between clearing a bit and ringing, so the supervisor then rings every bell. */
  #wake(): void {
    for (let word = 0; word < WAITER_WORDS; word++) {
      if (this.#load(Word.waiters + word) === 0) continue;
      for (let bits = Atomics.exchange(this.#words, Word.waiters + word, 0); bits !== 0; bits &= bits - 1) {
        ringBell(this.#bells, word * 32 + 31 - Math.clz32(bits & -bits));
      }
    }
  }

  #load(word: number): number {
    return Atomics.load(this.#words, word);
  }

  #store(word: number, value: number): void {
    Atomics.store(this.#words, word, value);
  }
}
