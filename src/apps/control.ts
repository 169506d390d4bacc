/** The memory that a guest's thread shares with the supervisor's. */

export const MAX_HANDLES = 256;

const Word = {
  stopping: 0,
  /** While it is 1, the guest's own code is not running. */
  parked: 1,
  progress: 2,
  memoryPages: 3,
  /** Counts the supervisor's answers. */
  answers: 4,
  /** For each slot, its handle, or 0. */
  handles: 8,
  /** For each slot, 1 if a read of it would not wait. */
  ready: 8 + MAX_HANDLES,
} as const;

export const sharedWords = (count: number) => new Int32Array(new SharedArrayBuffer(count * 4));
export const slotOf = (handle: number) => handle & (MAX_HANDLES - 1);

/** Every guest sleeps on one word of `bells`, whatever it waits for. */
export function ringBell(bells: Int32Array, seat: number): void {
  Atomics.add(bells, seat, 1);
  Atomics.notify(bells, seat);
}

export class Control {
  readonly words: Int32Array;
  readonly bells: Int32Array;
  /** Unique among running guests. */
  readonly seat: number;

  constructor(bells: Int32Array, seat: number, words: Int32Array = sharedWords(Word.ready + MAX_HANDLES)) {
    this.bells = bells;
    this.seat = seat;
    this.words = words;
  }

  get(word: keyof typeof Word): number {
    return Atomics.load(this.words, Word[word]);
  }

  set(word: keyof typeof Word, value: number): void {
    Atomics.store(this.words, Word[word], value);
  }

  progressed(): void {
    Atomics.add(this.words, Word.progress, 1);
  }

  stop(): void {
    this.set('stopping', 1);
    ringBell(this.bells, this.seat);
  }

  /** Call it after posting the answer: the guest takes it from the port as soon as this word moves. */
  answered(): void {
    ringBell(this.words, Word.answers);
  }

  awaitAnswer(answersBefore: number): void {
    while (this.get('answers') === answersBefore) Atomics.wait(this.words, Word.answers, answersBefore);
  }

  holds(handle: number): boolean {
    return handle > 0 && Atomics.load(this.words, Word.handles + slotOf(handle)) === handle;
  }

  setHeld(handle: number, isHeld: boolean): void {
    Atomics.store(this.words, Word.handles + slotOf(handle), isHeld ? handle : 0);
  }

  isReady(handle: number): boolean {
    return Atomics.load(this.words, Word.ready + slotOf(handle)) === 1;
  }

  /** The guest reads its bell, then the flag, then sleeps on the bell. Ringing last means it misses neither. */
  setReady(handle: number, isReady: boolean): void {
    const before = Atomics.exchange(this.words, Word.ready + slotOf(handle), Number(isReady));
    if (isReady && before === 0) ringBell(this.bells, this.seat);
  }
}
