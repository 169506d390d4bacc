/** Large replies take turns in a few buffers. New memory costs a page fault for each 4 KiB, more than its JSON does. */
import { free } from '../base/owned-bytes.js';
import { SMALL_SHARE_BYTES } from '../net/buffer-budget.js';

const MAX_SPARE_BYTES = 8 * 1024 * 1024;
/** Replies share a buffer only if their sizes round up alike, so the budget's account of them stays about right. */
const STEP_BYTES = 64 * 1024;

const reusable = new WeakSet<ArrayBufferLike>();
/** Oldest first. */
const spares: ArrayBufferLike[] = [];
let spareBytes = 0;

function takeSpare(index: number): ArrayBufferLike {
  const [spare] = spares.splice(index, 1) as [ArrayBufferLike];
  spareBytes -= spare.byteLength;
  return spare;
}

export function copyForReply(bytes: Buffer): Buffer {
  if (bytes.length <= SMALL_SHARE_BYTES) return Buffer.concat([bytes]);
  const roomBytes = Math.ceil(bytes.length / STEP_BYTES) * STEP_BYTES;
  const index = spares.findLastIndex(({ byteLength }) => byteLength === roomBytes);
  const buffer = index >= 0 ? takeSpare(index) : Buffer.allocUnsafeSlow(roomBytes).buffer;
  reusable.add(buffer);
  const copy = Buffer.from(buffer, 0, bytes.length);
  copy.set(bytes);
  return copy;
}

/** For any reply that has been written in full. Nothing may use its bytes afterwards. */
export function retireReply(bytes: Uint8Array): void {
  if (!reusable.delete(bytes.buffer)) {
    free(bytes);
    return;
  }
  spares.push(bytes.buffer);
  spareBytes += bytes.buffer.byteLength;
  while (spareBytes > MAX_SPARE_BYTES) free(new Uint8Array(takeSpare(0)));
}
