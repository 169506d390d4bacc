import type { RequestMemory } from './request-memory.js';

/** A shorter remainder is read to the landing, where the next frames can come with it. */
const READ_DIRECTLY_FROM_BYTES = 8 * 1024;

export interface FrameSink {
  /** While true, no new frame is started. */
  readonly isBlocked: boolean;
  /** The size of the frame at `at`; zero if more bytes are needed, or after `skip`; negative if the sink takes no more. */
  frameBytes(at: number, available: number): number;
  /** The sink now owns the frame's slab. `isLast` says that no byte has been read behind it. */
  frame(at: number, bytes: number, isLast: boolean): void;
}

/** Why bytes that have been read are being kept back. The socket must stay paused meanwhile. */
export type Holdup = 'sink' | 'memory' | undefined;

/** Cuts a connection's bytes into frames, each in a slab of its own. */
export class FrameAssembler {
  holdup: Holdup;
  readonly #memory: RequestMemory;
  readonly #sink: FrameSink;
  /** Read but not used: the first bytes of a frame, or anything up to a landing's length in a holdup. */
  #kept: Uint8Array | undefined;
  #frameAt = 0;
  #frameBytes = 0;
  #filledBytes = 0;
  #unwantedBytes = 0;
  #isReadingDirectly = false;
  #isDiscarding = false;

  constructor(memory: RequestMemory, sink: FrameSink) {
    this.#memory = memory;
    this.#sink = sink;
  }

  /** Whether the client owes the rest of a frame. */
  get isMidFrame(): boolean {
    if (this.#isDiscarding || this.holdup !== undefined) return false;
    return this.holdsSlab || this.#kept !== undefined || this.#unwantedBytes > 0;
  }

  get holdsSlab(): boolean {
    return this.#frameAt !== 0;
  }

  /** The memory that is set aside for the frame under way. */
  get reservedBytes(): number {
    return this.holdsSlab ? this.#frameBytes : 0;
  }

  readTarget(): Uint8Array {
    const missingBytes = this.#frameBytes - this.#filledBytes;
    this.#isReadingDirectly =
      !this.#isDiscarding && this.holdsSlab && missingBytes >= READ_DIRECTLY_FROM_BYTES;
    if (!this.#isReadingDirectly) return this.#memory.landing;
    return new Uint8Array(this.#memory.landing.buffer, this.#frameAt + this.#filledBytes, missingBytes);
  }

  /** With zero bytes, it goes on after a holdup. Never call it from another connection's read. */
  received(bytes: number): void {
    if (this.#isDiscarding) return;
    if (this.#isReadingDirectly) {
      this.#filled(bytes, true);
      return;
    }
    const { kernel, landingAt } = this.#memory;
    let at = landingAt;
    let endAt = landingAt + bytes;
    const kept = this.#kept;
    if (kept !== undefined) {
      // A holdup keeps at most a landing and what led it, so this stays within both.
      if (bytes === 0) endAt += this.#memory.landing.length;
      at = endAt - bytes - kept.length;
      kernel.bytes.set(kept, at);
      this.#kept = undefined;
    }
    this.holdup = undefined;
    at = this.#cut(at, endAt);
    if (at === endAt || this.#isDiscarding) return;
    this.#kept =
      kept !== undefined && bytes === 0
        ? kept.subarray(at - endAt)
        : Uint8Array.prototype.slice.call(kernel.bytes, at, endAt);
  }

  /** For the sink, in `frameBytes`: the frame is dropped as it arrives, and takes no memory. */
  skip(frameBytes: number): void {
    this.#unwantedBytes = frameBytes;
  }

  /** From now on, whatever arrives is dropped. */
  discard(): void {
    this.#isDiscarding = true;
    this.#kept = undefined;
    this.holdup = undefined;
  }

  /** Only once the channel has closed: until then it may be reading into the slab. */
  close(): void {
    this.discard();
    if (this.holdsSlab) this.#memory.freeFrame(this.#frameAt, this.#frameBytes);
    this.#frameAt = 0;
  }

  /** Returns where it stopped. */
  #cut(startAt: number, endAt: number): number {
    let at = startAt;
    while (at < endAt && !this.#isDiscarding) {
      if (!this.holdsSlab && (this.#unwantedBytes > 0 || !this.#startFrame(at, endAt - at))) {
        const skippedBytes = Math.min(endAt - at, this.#unwantedBytes);
        if (skippedBytes === 0) break;
        this.#unwantedBytes -= skippedBytes;
        at += skippedBytes;
        continue;
      }
      const bytes = Math.min(endAt - at, this.#frameBytes - this.#filledBytes);
      this.#memory.kernel.copy(this.#frameAt + this.#filledBytes, at, bytes);
      at += bytes;
      this.#filled(bytes, at === endAt);
    }
    return at;
  }

  #startFrame(at: number, available: number): boolean {
    if (this.#sink.isBlocked) {
      this.holdup = 'sink';
      return false;
    }
    const frameBytes = this.#sink.frameBytes(at, available);
    if (frameBytes <= 0) return false;
    const frameAt = this.#memory.allocateFrame(frameBytes);
    if (frameAt < 0) {
      this.holdup = 'memory';
      return false;
    }
    this.#frameAt = frameAt;
    this.#frameBytes = frameBytes;
    this.#filledBytes = 0;
    return true;
  }

  #filled(bytes: number, isLast: boolean): void {
    this.#filledBytes += bytes;
    if (this.#filledBytes < this.#frameBytes) return;
    const frameAt = this.#frameAt;
    this.#frameAt = 0;
    this.#sink.frame(frameAt, this.#frameBytes, isLast);
  }
}
