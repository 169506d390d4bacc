import type { MessagePort } from 'node:worker_threads';
import { lengthOf } from './pieces.js';
import { copyShared } from './shared-memory.js';

/** A port queues without limit, so each side counts the messages that the other has yet to consume. */
const MAX_UNCONSUMED = 8;
const MESSAGE_BYTES = 512 * 1024;

/** One end of a bounded byte stream between two threads. A message is bytes, or null for "one consumed". */
export class PortStream {
  readonly #port: MessagePort;
  readonly #waiting: { pieces: readonly Uint8Array[]; sentBytes: number; done: () => void }[] = [];
  #unconsumed = 0;

  constructor(port: MessagePort, onChunk: (chunk: Buffer) => void, onClose: () => void) {
    this.#port = port;
    port.on('close', onClose).on('message', (message: ArrayBuffer | null) => {
      if (message) return onChunk(Buffer.from(message));
      this.#unconsumed -= 1;
      this.#writeWaiting();
    });
  }

  /** Call it once for each chunk. */
  consumed(): void {
    this.#port.postMessage(null);
  }

  /** Sends what there is room for, after the first `skippedBytes`, and returns how far it got. */
  writeNow(pieces: readonly Uint8Array[], skippedBytes = 0): number {
    const totalBytes = lengthOf(pieces);
    let sentBytes = skippedBytes;
    for (; sentBytes < totalBytes && this.#unconsumed < MAX_UNCONSUMED; this.#unconsumed++) {
      const message = Buffer.allocUnsafeSlow(Math.min(MESSAGE_BYTES, totalBytes - sentBytes));
      let pieceAt = -sentBytes;
      for (const piece of pieces) {
        const from = Math.max(0, -pieceAt);
        const bytes = Math.min(piece.length, message.length - pieceAt) - from;
        if (bytes > 0) copyShared(message, pieceAt + from, piece, from, bytes);
        pieceAt += piece.length;
      }
      sentBytes += message.length;
      this.#port.postMessage(message.buffer, [message.buffer]);
    }
    return sentBytes;
  }

  /** The pieces are borrowed until `done`. */
  write(pieces: readonly Uint8Array[], done: () => void): void {
    this.#waiting.push({ pieces, sentBytes: 0, done });
    this.#writeWaiting();
  }

  close(): void {
    this.#waiting.length = 0;
    this.#port.close();
  }

  #writeWaiting(): void {
    for (let write = this.#waiting[0]; write; write = this.#waiting[0]) {
      write.sentBytes = this.writeNow(write.pieces, write.sentBytes);
      if (write.sentBytes < lengthOf(write.pieces)) return;
      this.#waiting.shift();
      process.nextTick(write.done);
    }
  }
}
