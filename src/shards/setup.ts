/** What a shard is given when it starts, and how the memory that it shares is laid out. */
import { KERNEL_RESERVED_BYTES } from '../kernel/kernel.js';
import type { Disk } from '../log/disk.js';
import type { Scheduler } from '../ring/scheduler.js';

export interface ShardLimits {
  readonly dataPath: string;
  /** The encryption keys, if any. */
  readonly keys?: readonly Uint8Array[];
  readonly cacheBytes: number;
  /** For replies that wait for their socket, and for records read from disk. */
  readonly replyBytes: number;
  /** For index pages, producers' sequences and deduplication windows together. */
  readonly tableBytes: number;
  /** How much of what a shard wrote last is taken to be in the page cache still. */
  readonly warmBytes: number;
  readonly maxPollBytes: number;
  readonly maxOpenFiles: number;
  readonly maxStoredOffsets: number;
  readonly deduplicationWindow: number;
  readonly syncIntervalMs: number;
  readonly retentionIntervalMs: number;
  /** False leaves every meter at zero. */
  readonly isCounting?: boolean;
  /** Whether the process may use more than one CPU. Without a second, spinning only keeps the other thread waiting. */
  readonly hasSpareCore?: boolean;
}

export interface ShardSetup {
  readonly index: number;
  readonly limits: ShardLimits;
  readonly arena: WebAssembly.Memory;
  /** Laid out as `shardMemoryLayout` says. */
  readonly memory: WebAssembly.Memory;
  readonly requests: SharedArrayBuffer;
  readonly replies: SharedArrayBuffer;
  readonly shardBell: SharedArrayBuffer;
  readonly acceptorBell: SharedArrayBuffer;
  /** One `Figure` row for each partition handle. */
  readonly figures: SharedArrayBuffer;
  /** See `socket-loans.ts`. */
  readonly loans: SharedArrayBuffer;
  /** One 32-bit cell, which holds a `Hunger`. */
  readonly hunger: SharedArrayBuffer;
  /** See `progress.ts`. */
  readonly progress: SharedArrayBuffer;
  /** The cells of the shard's `Meter`, if it counts. */
  readonly meter: SharedArrayBuffer | undefined;
}

/** All that a shard knows of the world, besides its rings. */
export interface ShardSystem {
  readonly disk: Disk;
  readonly scheduler: Scheduler;
  /** The wall clock, in microseconds since the Unix epoch. */
  now(): number;
  /** As `Math.random`. */
  random(): number;
}

/** How much a shard wants its reply memory back. */
export const Hunger = {
  none: 0,
  /** A poll waits for a release, so each must wake the shard. */
  waiting: 1,
  /** As `waiting`, and clients that do not read should be dropped. */
  pressed: 2,
} as const;

/** Written by the owning shard before it publishes the reply that they belong to. */
export const Figure = { firstOffset: 0, nextOffset: 1, sizeBytes: 2, segmentCount: 3, rowLength: 4 } as const;

/** Where the acceptor builds the replies that it makes from a lent window. */
export const ACCEPTOR_REPLY_BYTES = 1 << 20;
/** A bigger reply is worth a trip to the shard, and worth reading from disk by itself. */
export const MAX_WINDOW_REPLY_BYTES = 32 * 1024;
/** Room past the budget for one stored record and its reply, so that a lowered budget hides no message. */
export const OVERFLOW_BYTES = 640 << 20;

export function shardMemoryLayout({ cacheBytes, replyBytes }: ShardLimits) {
  const acceptorAt = KERNEL_RESERVED_BYTES;
  const cacheAt = acceptorAt + ACCEPTOR_REPLY_BYTES;
  const repliesAt = cacheAt + Math.ceil(cacheBytes / 64) * 64;
  return { acceptorAt, cacheAt, repliesAt, endAt: repliesAt + replyBytes + OVERFLOW_BYTES };
}
