import { createSharedMemory } from '../base/shared-memory.js';
import { Kernel, scratchOfThread } from '../kernel/kernel.js';
import { Arena, largestSlabBytes } from '../ring/arena.js';
import { createPageTable, PAGE_BYTES, SharedPages } from '../ring/shared-pages.js';

/** What one read takes before the frame's size is known. The rest of a longer frame goes straight to its slab. */
export const LANDING_BYTES = 32 * 1024;
/** In front of the landing, for the start of a frame that an earlier read cut short. */
const LEAD_BYTES = 256;
/** In front of each frame, for the record header that a classic send has no room for. */
export const FRAME_HEADROOM_BYTES = 128;
/** Addresses past the bound on forwarded sends, for one that is larger than it. */
const FORWARDED_OVERFLOW_BYTES = 258 << 20;

/** It can be cloned to another thread. */
export interface RequestMemorySetup {
  readonly memory: WebAssembly.Memory;
  readonly shardCount: number;
  readonly threadCount: number;
  readonly arenaBytes: number;
  /** Each thread's own part of the arena. */
  readonly rangeBytes: number;
  /** Of the rest, which they share. One thread has the whole arena, and no pages. */
  readonly pageTable: SharedArrayBuffer | undefined;
  /** Where sends go that other nodes have forwarded. */
  readonly forwardedAt: number;
}

/** The memory holds every kernel's scratch, then a landing and a range for each thread, the shared pages, and forwarded sends. */
function leadAt(
  setup: Pick<RequestMemorySetup, 'shardCount' | 'threadCount' | 'rangeBytes'>,
  index: number,
): number {
  const { shardCount, threadCount, rangeBytes } = setup;
  return scratchOfThread(shardCount + threadCount) + index * (LEAD_BYTES + LANDING_BYTES + rangeBytes);
}

/** The shared pages hold the largest frame, so it is as large as with one thread. */
export function createRequestMemory(
  arenaBytes: number,
  shardCount: number,
  threadCount: number,
  forwardedBytes = 0,
): RequestMemorySetup {
  const pageCount = threadCount === 1 ? 0 : Math.ceil(largestSlabBytes(arenaBytes) / PAGE_BYTES);
  const rangeBytes = Math.floor((arenaBytes - pageCount * PAGE_BYTES) / threadCount) & -64;
  const layout = { shardCount, threadCount, arenaBytes, rangeBytes };
  const forwardedAt = leadAt(layout, threadCount) + pageCount * PAGE_BYTES;
  return {
    ...layout,
    forwardedAt,
    memory: createSharedMemory(forwardedAt + (forwardedBytes && forwardedBytes + FORWARDED_OVERFLOW_BYTES)),
    pageTable: pageCount > 0 ? createPageTable(pageCount) : undefined,
  };
}

/** One acceptor's part of the memory that it shares with every shard: a kernel, a landing for reads, the arena. */
export class RequestMemory {
  readonly memory: WebAssembly.Memory;
  readonly kernel: Kernel;
  readonly arena: Arena;
  /** One for all sockets, so its bytes last only until a read's callback returns. */
  readonly landing: Uint8Array;
  readonly landingAt: number;
  readonly largestFrameBytes: number;

  /** The main thread is 0. */
  constructor(setup: RequestMemorySetup, threadIndex: number) {
    const { memory, shardCount, threadCount, arenaBytes, rangeBytes, pageTable } = setup;
    const pages = pageTable && new SharedPages(pageTable, leadAt(setup, threadCount));
    this.landingAt = leadAt(setup, threadIndex) + LEAD_BYTES;
    this.memory = memory;
    // The shards' scratch lies between the main thread's and the others'.
    this.kernel = new Kernel(memory, scratchOfThread(threadIndex === 0 ? 0 : shardCount + threadIndex));
    this.arena = new Arena(this.landingAt + LANDING_BYTES, rangeBytes, pages);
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
