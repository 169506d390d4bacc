/** Large buffers are moved and freed by hand. V8 lets tens of megabytes of dead ones gather before it looks. */
import { MessageChannel } from 'node:worker_threads';

/** A smaller one may be a part of Node's pool, and is not worth the trouble. */
const MIN_BYTES = Math.max(16 * 1024, Buffer.poolSize);

const { port1: nowhere } = new MessageChannel();
nowhere.close();

/** The memory behind `bytes`, if it is large enough to be theirs alone. */
export function transferable(bytes: Uint8Array): ArrayBuffer[] {
  const { buffer } = bytes;
  return bytes.byteOffset === 0 && bytes.length >= MIN_BYTES && buffer instanceof ArrayBuffer ? [buffer] : [];
}

/** Nothing may use the bytes, or others in their buffer, afterwards. */
export function free(bytes: Uint8Array): void {
  freeAll([bytes]);
}

/** As `free`, and as cheap for many as for one. */
export function freeAll(pieces: readonly Uint8Array[]): void {
  const buffers = pieces.flatMap(transferable);
  // A closed port detaches what it is sent, and drops it. Node 20 has no `ArrayBuffer.prototype.transfer`.
  if (buffers.length > 0) nowhere.postMessage(undefined, buffers);
}
