import { copyShared } from '../shared-memory.js';

export interface SocketOwner {
  /** Where the next read should land. It is asked at the start and after each read. */
  readTarget(): Uint8Array;
  /** The first `bytes` of the last target have been filled. */
  received(bytes: number): void;
  /** The client will send nothing more, but may still be reading. */
  ended(): void;
  /** A channel that gave its descriptor must not close it until this returns true. */
  recallSocket?(): boolean;
  /** The last call. The channel touches no target or piece afterwards. */
  closed(): void;
}

/** Gives the owner as much of `chunk`, from `at` on, as its target takes, and returns how much that was. */
export function copyToOwner(owner: SocketOwner, chunk: Buffer, at: number): number {
  const target = owner.readTarget();
  const bytes = Math.min(target.length, chunk.length - at);
  copyShared(Buffer.from(target.buffer, target.byteOffset, bytes), 0, chunk, at, bytes);
  owner.received(bytes);
  return bytes;
}
