import type { Actor, Plan, Role } from './plan.js';

const Signal = { startAt: 0, readyAt: 1, stoppedAt: 2, producersLeftAt: 3, sizeBytes: 16 } as const;
const ROLES: readonly Role[] = ['producer', 'consumer', 'producing-consumer'];

/** What the actors of one phase share across threads: a starting gun and running counts of messages. */
export class Board {
  readonly buffer: SharedArrayBuffer;
  readonly #signals: Int32Array;
  /** One for each role, then what each stream has been sent, then what each reader has read. */
  readonly #counts: BigInt64Array;
  readonly #readersAt: number;

  constructor({ streams, consumers }: Plan, buffer?: SharedArrayBuffer) {
    this.#readersAt = ROLES.length + streams;
    this.buffer =
      buffer ??
      new SharedArrayBuffer(Signal.sizeBytes + 8 * (this.#readersAt + Math.max(streams, consumers)));
    this.#signals = new Int32Array(this.buffer, 0, Signal.sizeBytes / 4);
    this.#counts = new BigInt64Array(this.buffer, Signal.sizeBytes);
  }

  /** Blocks a thread whose actors have logged in until all have, so that logins are not measured. */
  awaitStart(): void {
    Atomics.add(this.#signals, Signal.readyAt, 1);
    Atomics.wait(this.#signals, Signal.startAt, 0);
  }

  get readyThreads(): number {
    return Atomics.load(this.#signals, Signal.readyAt);
  }

  start(): void {
    Atomics.store(this.#signals, Signal.startAt, 1);
    Atomics.notify(this.#signals, Signal.startAt);
  }

  stop(): void {
    Atomics.store(this.#signals, Signal.stoppedAt, 1);
    this.start();
  }

  get isStopped(): boolean {
    return Atomics.load(this.#signals, Signal.stoppedAt) === 1;
  }

  addProducers(count: number): void {
    Atomics.add(this.#signals, Signal.producersLeftAt, count);
  }

  /** A producer counts its last batch before it leaves, so `written` is final once this is false. */
  get isProducing(): boolean {
    return Atomics.load(this.#signals, Signal.producersLeftAt) > 0;
  }

  count(actor: Actor, messages: number): void {
    const amount = BigInt(messages);
    Atomics.add(this.#counts, ROLES.indexOf(actor.role), amount);
    if (actor.role === 'consumer') Atomics.add(this.#counts, this.#readersAt + actor.reader, amount);
    else this.addWritten(actor.stream, messages);
  }

  addWritten(stream: number, messages: number): void {
    Atomics.add(this.#counts, ROLES.length + stream, BigInt(messages));
  }

  moved(role: Role): number {
    return Number(Atomics.load(this.#counts, ROLES.indexOf(role)));
  }

  written(stream: number): number {
    return Number(Atomics.load(this.#counts, ROLES.length + stream));
  }

  read(reader: number): number {
    return Number(Atomics.load(this.#counts, this.#readersAt + reader));
  }
}
