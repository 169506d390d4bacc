import { createSharedMemory } from '../base/shared-memory.js';
import { Kernel, scratchOfThread } from '../kernel/kernel.js';
import { Arena, largestSlabBytes } from '../ring/arena.js';

/** What one read takes before the frame's size is known. The rest of a longer frame goes straight to its slab. */
export const LANDING_BYTES = 32 * 1024;
/** In front of the landing, for the start of a frame that an earlier read cut short. */
const LEAD_BYTES = 256;
/** In front of each frame, for the record header that a classic send has no room for. */
export const FRAME_HEADROOM_BYTES = 128;

/** The memory that the acceptor shares with every shard: the kernels' scratch, a landing for reads, the arena. */
export class RequestMemory {
  readonly memory: WebAssembly.Memory;
  readonly kernel: Kernel;
  readonly arena: Arena;
  /** One for all sockets, so its bytes last only until a read's callback returns. */
  readonly landing: Uint8Array;
  readonly landingAt: number;
  readonly largestFrameBytes: number;

  constructor(arenaBytes: number, shardCount: number) {
    this.landingAt = scratchOfThread(shardCount + 1) + LEAD_BYTES;
    const arenaAt = this.landingAt + LANDING_BYTES;
    this.memory = createSharedMemory(arenaAt + arenaBytes);
    this.kernel = new Kernel(this.memory, scratchOfThread(0));
    this.arena = new Arena(arenaAt, arenaBytes);
    this.landing = new Uint8Array(this.memory.buffer, this.landingAt, LANDING_BYTES);
    this.largestFrameBytes = largestSlabBytes(arenaBytes) - FRAME_HEADROOM_BYTES;
  }

  /** Where a frame of this size can go, or -1. */
  allocateFrame(frameBytes: number): number {
    const slabAt = this.arena.allocate(FRAME_HEADROOM_BYTES + frameBytes);
    return slabAt < 0 ? -1 : slabAt + FRAME_HEADROOM_BYTES;
  }

  freeFrame(frameAt: number, frameBytes: number): void {
    this.arena.free(frameAt - FRAME_HEADROOM_BYTES, FRAME_HEADROOM_BYTES + frameBytes);
  }
}
