import type { FrameFormat } from '../kernel/layouts.js';

/** The messages of a send, still in the buffer that the request arrived in. */
export interface SentMessages {
  readonly format: FrameFormat;
  /** As the request's metadata states it; the kernel checks it against the bytes. */
  readonly count: number;
  /** Where the batch header (batched) or the index entries (classic, legacy) start. */
  readonly startAt: number;
  readonly endAt: number;
  /** Of the key that routed it, which ends four bytes before `startAt`, as on the wire. */
  readonly routingKeyBytes?: number;
}

/** Bytes in front of polled messages that the receiver may overwrite with its reply's headers. */
export const POLL_HEADROOM_BYTES = 320;

/** Polled messages in their wire form, borrowed from a shard until `release` is called, once. */
export interface PolledMessages {
  readonly count: number;
  /** The offset of the first message; meaningless when `count` is zero. */
  readonly firstOffset: number;
  /** Where the next poll continues: after the last message or, without one, after any gap that was passed. */
  readonly nextOffset: number;
  /** The partition's newest offset, or zero if it never held a message. */
  readonly currentOffset: number;
  readonly bytes: Buffer;
  /** At least `POLL_HEADROOM_BYTES` when `count` is not zero. */
  readonly startAt: number;
  readonly endAt: number;
  release(): void;
}
