import { constants, deflateRawSync, inflateRawSync } from 'node:zlib';

/** Pieces, of which only the last says so, make one stream when they are joined. */
export function deflate(plain: Uint8Array, isLast = true): Buffer {
  return deflateRawSync(plain, {
    level: constants.Z_BEST_SPEED,
    finishFlush: isLast ? constants.Z_FINISH : constants.Z_SYNC_FLUSH,
  });
}

/** Undefined if the stream is bad, or holds more than `maxBytes`. */
export function inflate(deflated: Uint8Array, maxBytes: number): Buffer | undefined {
  try {
    // One chunk with a byte to spare takes it all, so nothing is joined afterwards.
    return inflateRawSync(deflated, {
      maxOutputLength: maxBytes,
      chunkSize: Math.max(constants.Z_MIN_CHUNK, maxBytes + 1),
    });
  } catch {
    return undefined;
  }
}
