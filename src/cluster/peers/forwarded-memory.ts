import { Slabs, slabBytes } from '../../ring/slabs.js';
import { MAX_MESSAGE_BYTES } from './message-socket.js';

/** In front of a send, for the record's header and the keys that go with it. */
const HEADROOM_BYTES = 512;

/**
 * The part of the arena for sends that other nodes have forwarded. It is not the clients' part: two nodes whose clients
 * had filled theirs with sends for each other would wait for ever.
 */
export class ForwardedMemory {
  readonly #arena: Buffer;
  readonly #slabs: Slabs;
  readonly #limitAt: number;
  readonly #waiters = new Set<() => void>();

  /** The arena must have `MAX_MESSAGE_BYTES` and a page of addresses past the capacity. */
  constructor(arena: WebAssembly.Memory, startAt: number, capacityBytes: number) {
    this.#arena = Buffer.from(arena.buffer);
    this.#slabs = new Slabs(startAt, capacityBytes + slabBytes(HEADROOM_BYTES + MAX_MESSAGE_BYTES));
    this.#limitAt = startAt + capacityBytes;
  }

  /**
   * Undefined if there is no room, and then `retry` is called when its turn has come. A send that is larger than
   * the whole goes when it would be alone.
   */
  allocate(bytes: number, retry: () => void): Buffer | undefined {
    const [first = retry] = this.#waiters;
    const limitAt = this.#slabs.usedBytes === 0 ? undefined : this.#limitAt;
    const at = first === retry ? this.#slabs.allocate(HEADROOM_BYTES + bytes, limitAt) : -1;
    if (at < 0) {
      this.#waiters.add(retry);
      return undefined;
    }
    this.stopWaiting(retry);
    return this.#arena.subarray(at + HEADROOM_BYTES, at + HEADROOM_BYTES + bytes);
  }

  free({ byteOffset, length }: Buffer): void {
    this.#slabs.free(byteOffset - HEADROOM_BYTES, HEADROOM_BYTES + length);
    this.#wakeSoon();
  }

  stopWaiting(retry: () => void): void {
    if (this.#waiters.delete(retry)) this.#wakeSoon();
  }

  #wakeSoon(): void {
    if (this.#waiters.size > 0) queueMicrotask(() => this.#waiters.values().next().value?.());
  }
}
