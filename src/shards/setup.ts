/** What shards and ports are given when they start, and how the memory that they share is laid out. */
import { KERNEL_RESERVED_BYTES, scratchOfThread } from '../kernel/kernel.js';
import type { Compactor } from '../log/compaction/compactor.js';
import type { Disk } from '../log/disk.js';
import type { Scheduler } from '../ring/scheduler.js';
import { FRAME_MEMORY_BYTES, type ReplicationLimits } from './replication.js';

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
  /** Set on a node of a cluster, whose partitions then wait for their roles. */
  readonly replication?: ReplicationLimits | undefined;
}

/** What a shard shares with every port. */
export interface ShardMemory {
  /** Laid out as `shardMemoryLayout` says. */
  readonly memory: WebAssembly.Memory;
  readonly shardBell: SharedArrayBuffer;
  /** See `ShardStatus`. */
  readonly status: SharedArrayBuffer;
}

/** What a port shares with every shard. */
export interface PortMemory {
  readonly portBell: SharedArrayBuffer;
  /** See `socket-loans.ts`. */
  readonly loans: SharedArrayBuffer;
}

/** What lies between one port and one shard. */
export interface LinkMemory {
  readonly requests: SharedArrayBuffer;
  readonly replies: SharedArrayBuffer;
  /** The cells of the `Meter` on which the port counts for this shard. */
  readonly linkMeter: SharedArrayBuffer;
  /** See `CallCount`. */
  readonly callCounts: SharedArrayBuffer;
}

interface CommonSetup {
  readonly index: number;
  readonly limits: ShardLimits;
  /** Where requests lie. Each port has its own range of it. */
  readonly arena: WebAssembly.Memory;
  /** One `Stat` row for each partition. */
  readonly stats: SharedArrayBuffer;
}

export interface ShardSetup extends CommonSetup, ShardMemory {
  readonly ports: readonly (PortMemory & LinkMemory)[];
  /** `off` means that archiving was on once, so purges must still be recorded. */
  readonly archiving: 'on' | 'off' | 'never';
  /** See `progress.ts`. */
  readonly progress: SharedArrayBuffer;
  /** The cells of the shard's `Meter`, if it counts. */
  readonly meter: SharedArrayBuffer | undefined;
}

/** It can be cloned to the thread that runs the port. */
export interface PortSetup extends CommonSetup, PortMemory {
  readonly portCount: number;
  readonly shards: readonly (ShardMemory & LinkMemory)[];
  /** A 32-bit cell for each shard: the bytes of its windows that all ports together hold. */
  readonly windowBytes: SharedArrayBuffer;
}

/** A shard knows a call by its port's number for it, with the port in this many low bits. */
export const PORT_BITS = 8;
export const MAX_PORTS = 1 << PORT_BITS;

/** Indexes of 32-bit cells. The shard writes its `Pressure`; the pool sets `hasEnded` once the thread is gone. */
export const ShardStatus = { pressure: 0, hasEnded: 1, sizeBytes: 128 } as const;

/** Indexes of 32-bit cells that the port writes: calls under way, and those of them that may wait for long. */
export const CallCount = { all: 0, held: 1, sizeBytes: 128 } as const;

/** What a shard shares with the thread that compresses for it. */
export interface CompressorSetup {
  /** Where records lie that are being written. */
  readonly arena: WebAssembly.Memory;
  /** The shard's own, where records lie that are being read. */
  readonly memory: WebAssembly.Memory;
  /** Where deflated bytes are handed back. */
  readonly results: SharedArrayBuffer;
  /** A job is its kind, the position and length of its input, and the position and greatest length of its output. */
  readonly jobs: SharedArrayBuffer;
  /** For each job, in order, the length of its output, or `FAILED`. */
  readonly outcomes: SharedArrayBuffer;
  readonly bell: SharedArrayBuffer;
  readonly shardBell: SharedArrayBuffer;
}

/** All that a shard knows of the world, besides its rings. */
export interface ShardSystem {
  readonly disk: Disk;
  readonly scheduler: Scheduler;
  /** The wall clock, in microseconds since the Unix epoch. */
  now(): number;
  /** As `Math.random`. */
  random(): number;
  /** Without it, compaction runs on the shard's own thread and disk, a step at a time. */
  loadCompactor?(keys: readonly Uint8Array[] | undefined): Promise<Compactor>;
  /** Runs `serveCompression` on a new thread, which ends with the shard's. Its failure is the shard's. */
  startCompressor(setup: CompressorSetup): void;
}

/** How much a shard wants its reply memory back. */
export const Pressure = {
  none: 0,
  /** A poll waits for a release, so each must wake the shard. */
  waiting: 1,
  /** As `waiting`, and clients that do not read should be dropped. */
  pressed: 2,
} as const;

/** Written by the owning shard before it publishes the reply that they belong to. */
export const Stat = {
  firstOffset: 0,
  nextOffset: 1,
  sizeBytes: 2,
  segmentCount: 3,
  /** Offsets between the first and the next that hold no message. */
  gapCount: 4,
  /** Rises when the log is cut, compacted or closed, and never falls, even when the row goes to another partition. */
  closeCount: 5,
  /** The ordinal of the current epoch. In a cluster it is zero unless the shard takes clients' calls. */
  leaderEpoch: 6,
  rowLength: 7,
} as const;

/** Where the ports, each in its own part, build the replies that they make from windows. */
const WINDOW_REPLIES_BYTES = 1 << 20;
/** A bigger reply is worth a trip to the shard, and worth reading from disk by itself. */
export const MAX_WINDOW_REPLY_BYTES = 32 * 1024;
/** Room past the budget for one stored record and its reply, so that a lowered budget hides no message. */
export const OVERFLOW_BYTES = 640 << 20;

/** The shard's kernel has the first scratch, and the ports' follow it. */
export function shardMemoryLayout({ cacheBytes, replyBytes, replication }: ShardLimits, portCount: number) {
  const windowRepliesAt = Math.max(KERNEL_RESERVED_BYTES, scratchOfThread(portCount + 1));
  const windowRepliesBytes = Math.floor(WINDOW_REPLIES_BYTES / portCount / 64) * 64;
  const frameBytes = replication ? FRAME_MEMORY_BYTES : 0;
  const inboundAt = windowRepliesAt + WINDOW_REPLIES_BYTES;
  const outboundAt = inboundAt + frameBytes;
  const cacheAt = outboundAt + frameBytes;
  const repliesAt = cacheAt + Math.ceil(cacheBytes / 64) * 64;
  const endAt = repliesAt + replyBytes + OVERFLOW_BYTES;
  return { windowRepliesAt, windowRepliesBytes, inboundAt, outboundAt, cacheAt, repliesAt, endAt };
}
