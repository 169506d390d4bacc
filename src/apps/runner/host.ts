/** The guest's side of every host call. Its thread blocks in them, so it has no event loop to rely on. */
import { receiveMessageOnPort } from 'node:worker_threads';
import {
  AppError,
  type ArgumentsOf,
  badHandle,
  type CallName,
  HOST_CALLS,
  type HostCall,
  type LocalCallName,
  PAGE_BYTES,
  Status,
} from '../abi.js';
import { ChannelRing } from '../channel-ring.js';
import { Control, MAX_HANDLES, sharedWords } from '../control.js';
import type { GuestMemory } from './guest-memory.js';
import type { Answer, ChannelGrant, GuestEvent, GuestSetup } from './messages.js';
import { costOf, type Flood, Pace } from './pace.js';

const NEVER_RUNG = sharedWords(1);

export class Host {
  /** Set once the module has been instantiated. */
  memory: GuestMemory | undefined;
  readonly control: Control;
  readonly #setup: GuestSetup;
  readonly #pace: Pace;
  readonly #channels = new Map<number, { readonly ring: ChannelRing; readonly reader: number | undefined }>();
  #isAllocating = false;

  constructor(setup: GuestSetup, tell: (event: GuestEvent) => void) {
    this.#setup = setup;
    this.control = new Control(setup.bells, setup.seat, setup.words);
    this.#pace = new Pace((slowed) => tell({ slowed }));
    for (const grant of setup.channels) this.#adopt(grant);
  }

  /** Every call links, so that a module loads whatever it was granted. */
  imports(): Record<string, (...words: number[]) => number> {
    const { granted } = this.#setup;
    const link = (name: CallName, call: HostCall) => {
      const isGranted = call.needs.some((needed) => granted.includes(needed));
      const needed =
        call.needs.length > 2
          ? 'a capability that gives handles'
          : `the capability ${call.needs.join(' or ')}`;
      return (...words: number[]) => {
        if (this.memory === undefined || this.#isAllocating) {
          throw new Error(`it called ${name} from its start section or from galgo_alloc`);
        }
        this.control.set('memoryPages', this.memory.sizeBytes / PAGE_BYTES);
        try {
          if (!isGranted) throw new AppError('denied', `${name} needs ${needed}.`);
          return this.#run(name, call, this.#decode(call, words, this.memory));
        } catch (error) {
          if (!(error instanceof AppError)) throw error;
          this.#slowDown('refused calls', 1);
          this.#give([Buffer.from(error.message)]);
          return Status[error.status];
        }
      };
    };
    return Object.fromEntries(
      Object.entries(HOST_CALLS).map(([name, call]) => [name, link(name as CallName, call)]),
    );
  }

  #decode({ parameters }: HostCall, words: readonly number[], memory: GuestMemory): unknown[] {
    let index = 0;
    const next = () => words[index++] as number;
    return parameters.map((kind) =>
      kind === 'text' || kind === 'bytes' ? memory[kind](next(), next()) : next(),
    );
  }

  #run(name: CallName, { parameters }: HostCall, args: unknown[]): number {
    if (name in this.#local)
      return (this.#local[name as LocalCallName] as (...all: unknown[]) => number)(...args);
    const [handle, timeoutMs] = args as [number, number];
    if (name === 'handle_close') this.#forget(handle);
    if (parameters[1] !== 'timeout') return this.#ask(name, args);
    for (;;) {
      const waited = this.#waitForAny([handle], timeoutMs);
      if (waited < 0) return waited;
      try {
        return this.#ask(name, args);
      } catch (error) {
        // A caller may withdraw its request just as the guest comes to take it.
        if (!(error instanceof AppError && error.status === 'timeout')) throw error;
      }
    }
  }

  readonly #local: { [Name in LocalCallName]: (...args: ArgumentsOf<Name>) => number } = {
    time_now: () => {
      const times = BigUint64Array.of(
        BigInt(Date.now()) * 1000n,
        BigInt(Math.round(performance.now() * 1e6)),
      );
      return this.#give([new Uint8Array(times.buffer)]);
    },
    time_sleep: (timeoutMs) => (this.#waitForAny([], timeoutMs) === Status.timeout ? 0 : Status.stopping),
    handle_wait: (list, timeoutMs) => {
      if (list.length % 4 !== 0 || list.length > 4 * MAX_HANDLES) {
        throw new AppError('invalid', `handle_wait takes up to ${MAX_HANDLES} handles of 4 bytes each.`);
      }
      return this.#waitForAny([...new Int32Array(list.slice().buffer)], timeoutMs);
    },
    channel_read: (handle, timeoutMs) => {
      const { ring, reader } = this.#channels.get(handle) ?? {};
      if (ring === undefined || reader === undefined) throw badHandle(handle, "a channel's reader");
      const waited = this.#waitForAny([handle], timeoutMs);
      if (waited < 0) return waited;
      const length = ring.read(this.control.seat, reader, (spans) => this.#give(spans));
      this.control.progressed();
      return length;
    },
    channel_write: (handle, payload, timeoutMs) => {
      const { ring, reader } = this.#channels.get(handle) ?? {};
      if (ring === undefined || reader !== undefined) throw badHandle(handle, 'a channel');
      const write = () => (ring.write(this.control.seat, payload) ? 1 : undefined);
      const result = write() ?? (ring.dropsWhenFull ? 0 : this.#until(write, [ring], timeoutMs));
      if (result === 1) this.control.progressed();
      return result;
    },
  };

  /** The index of the first handle that is ready. */
  #waitForAny(handles: readonly number[], timeoutMs: number): number {
    const unknown = handles.find((handle) => !this.control.holds(handle));
    if (unknown !== undefined) throw badHandle(unknown, 'anything');
    const firstReady = () => {
      const index = handles.findIndex((handle) => {
        const channel = this.#channels.get(handle);
        return channel?.reader === undefined
          ? this.control.isReady(handle)
          : channel.ring.isReadable(channel.reader);
      });
      return index < 0 ? undefined : index;
    };
    if (this.control.get('stopping') === 1) return Status.stopping;
    const rings = () => handles.flatMap((handle) => this.#channels.get(handle)?.ring ?? []);
    return firstReady() ?? this.#until(firstReady, rings(), timeoutMs);
  }

  #until(attempt: () => number | undefined, rings: readonly ChannelRing[], timeoutMs: number): number {
    const { bells, seat } = this.control;
    const deadlineMs = timeoutMs < 0 ? Infinity : performance.now() + timeoutMs;
    for (;;) {
      const rung = Atomics.load(bells, seat);
      if (this.control.get('stopping') === 1) return Status.stopping;
      for (const ring of rings) ring.watch(seat);
      const result = attempt();
      if (result !== undefined) return result;
      const leftMs = deadlineMs - performance.now();
      if (leftMs <= 0) return Status.timeout;
      this.#parked(() => Atomics.wait(bells, seat, rung, leftMs));
    }
  }

  #parked(wait: () => unknown): void {
    this.control.set('parked', 1);
    wait();
    this.control.progressed();
    this.control.set('parked', 0);
  }

  #slowDown(flood: Flood, units: number): void {
    const sleepMs = this.#pace.spend(flood, units);
    // Not on the bell: being told to stop must not lift the limit.
    if (sleepMs > 0) this.#parked(() => Atomics.wait(NEVER_RUNG, 0, 0, sleepMs));
  }

  #ask(name: CallName, borrowed: readonly unknown[]): number {
    this.#slowDown(...costOf(name, borrowed));
    const args = borrowed.map((value) => (value instanceof Uint8Array ? value.slice() : value));
    const copies = args.flatMap((value) =>
      value instanceof Uint8Array ? (value.buffer as ArrayBuffer) : [],
    );
    const { port } = this.#setup;
    const answersBefore = this.control.get('answers');
    port.postMessage({ name, args }, copies);
    this.#parked(() => this.control.awaitAnswer(answersBefore));
    const answer: Answer = receiveMessageOnPort(port)?.message;
    if ('status' in answer) throw new AppError(answer.status, answer.message);
    const { result } = answer;
    if (typeof result === 'number') return result;
    return result instanceof Uint8Array ? this.#give([result]) : this.#adopt(result);
  }

  #adopt({ handle, memory, isReader }: ChannelGrant): number {
    const ring = new ChannelRing(memory, this.control.bells);
    this.#channels.set(handle, { ring, reader: isReader ? ring.addReader(this.control.seat) : undefined });
    return handle;
  }

  /** Before the supervisor hears of it, since it may then give the memory to another channel. */
  #forget(handle: number): void {
    const channel = this.#channels.get(handle);
    if (channel?.reader !== undefined) channel.ring.removeReader(channel.reader);
    this.#channels.delete(handle);
  }

  #give(pieces: readonly Uint8Array[]): number {
    this.#isAllocating = true;
    try {
      return (this.memory as GuestMemory).give(pieces).length;
    } finally {
      this.#isAllocating = false;
    }
  }
}
