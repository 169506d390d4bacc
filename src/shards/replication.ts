/** Replication as the main thread sees it, and the header of the frames that pass between nodes' shards. */
import type { CopyLag, CopyReport, LogEnd, NodeId, PartitionIds, RoleChange } from './roles.js';

export interface ReplicationLimits {
  /** A copy that holds up a write for this long is reported as lagging. */
  readonly lagMs: number;
  /** A write that has waited this long fails: with `outcomeUnknown` if it was stored, or else with `tooFewCopies`. */
  readonly writeTimeoutMs: number;
  /** What one shard sends to copies that are out of sync, beyond what their partitions are being sent. */
  readonly refillBytesPerSecond: number;
  /** What one shard may have sent to one node and not had confirmed. One write may exceed it. */
  readonly windowBytes: number;
}

export const DEFAULT_REPLICATION_LIMITS: ReplicationLimits = {
  lagMs: 2000,
  writeTimeoutMs: 10_000,
  refillBytesPerSecond: 64 << 20,
  windowBytes: 8 << 20,
};

/** The connection to another node, which delivers bytes in order until it ends. */
export interface FrameSocket {
  /** Whole frames. The bytes last only until it returns, so it copies what the socket does not take at once. */
  write(pieces: readonly Uint8Array[]): void;
  /** The shards have no room for more. Bytes that were read already may still be handed over. */
  pause(): void;
  resume(): void;
}

/** The shards' end of one such connection. */
export interface FrameStream {
  /** Takes any part of the stream, and copies it. It throws if that is not frames; end the connection then. */
  receive(bytes: Uint8Array): void;
  /** Where the rest of a long frame belongs, if one is under way. Reading straight into it saves the copy. */
  target(): Uint8Array | undefined;
  /** In place of `receive`: so many bytes were read to the start of `target()`. */
  filled(bytes: number): void;
  /** Call it once nothing more can be read into a target. */
  close(): void;
}

/** A node's shards. It knows the partitions that have been opened and not destroyed, and passes over others. */
export interface Replication {
  /** Each takes effect in order with this thread's calls on its partition. */
  assign(changes: readonly RoleChange[]): void;
  /** As of the roles assigned so far. Undefined for a copy that cannot be opened. */
  logEnds(partitions: readonly PartitionIds[]): Promise<(LogEnd | undefined)[]>;
  /** Of the partitions that this node leads. */
  lags(): Promise<CopyLag[]>;
  onReports: (reports: CopyReport[]) => void;
  /** One connection serves both directions, and takes the place of any earlier one to that node. */
  connect(node: NodeId, incarnation: number, socket: FrameSocket): FrameStream;
}

/** Little-endian. What the last four mean depends on the kind. */
export const FrameHeader = {
  bodyBytesAt: 0, // u32
  kindAt: 4, // u16
  flagsAt: 6, // u16
  streamIdAt: 8, // u32
  topicIdAt: 12, // u32
  partitionIdAt: 16, // u32
  epochAt: 20, // u32, the leader's
  incarnationAt: 24, // f64, the partition's
  sessionAt: 32, // f64
  offsetAt: 40, // f64
  committedAt: 48, // f64
  sentBytesAt: 56, // f64
  changeCountAt: 64, // f64
  sizeBytes: 72,
} as const;

/** A longer body goes in several frames. */
export const MAX_FRAME_BODY_BYTES = 2 << 20;
/** Of a shard's memory, for frames on their way in, and as much for those on their way out. */
export const FRAME_MEMORY_BYTES = 8 << 20;
